"""The hospitals' records, their loss, and what a solver finds if it is given them."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

FEATURES, RIDGE = 14, 0.005
_KINDS = {"chest_pain": (2, 3, 4), "resting_ecg": (1, 2)}  # These columns become indicators.


class Patients(NamedTuple):
    features: Tensor
    signs: Tensor  # 1 for the sick, and -1 for the others.

    @property
    def sick(self) -> Tensor:
        return self.features[self.signs > 0]


class Hospital(NamedTuple):
    name: str
    train: Patients
    test: Patients


def hospitals() -> list[Hospital]:
    """Each standardises the features by its own training rows, and appends a 1."""
    with (Path(__file__).parent / "data" / "heart.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    return [_hospital([row for row in rows if row["site"] == name]) for name in dict.fromkeys(r["site"] for r in rows)]


def loss(scores: Tensor, signs: Tensor, weights: Tensor) -> Tensor:
    return softplus(-signs * scores).mean() + RIDGE * weights.square().sum()


def miss_bound(scores_of_the_sick: Tensor) -> Tensor:
    """Their logistic loss in bits. Unlike the miss rate it is smooth and convex, and it is never less."""
    return softplus(-scores_of_the_sick).mean() / math.log(2)


def pool(sites: Iterable[Patients]) -> Patients:
    return Patients(*map(torch.cat, zip(*sites, strict=True)))


def solve(patients: Patients) -> Tensor:
    """Return the weights that are best for these rows, by Newton's method."""
    weights = torch.zeros(FEATURES, dtype=torch.float64)

    def objective(weights: Tensor) -> Tensor:
        return loss(patients.features @ weights, patients.signs, weights)

    for _ in range(20):
        curvature = torch.autograd.functional.hessian(objective, weights)
        weights -= torch.linalg.solve(curvature, torch.autograd.functional.jacobian(objective, weights))
    return weights


def _hospital(rows: Sequence[dict[str, str]]) -> Hospital:
    columns = [name for name in rows[0] if name not in ("site", "split", "disease", *_KINDS)]
    values = [
        [float(row[name]) for name in columns] + [float(row[name]) == kind for name in _KINDS for kind in _KINDS[name]]
        for row in rows
    ]
    features, is_train = torch.tensor(values, dtype=torch.float64), torch.tensor([r["split"] == "train" for r in rows])
    features = (features - features[is_train].mean(0)) / features[is_train].std(0)
    features = torch.nn.functional.pad(features.nan_to_num(0, 0, 0), (0, 1), value=1.0)  # A constant column becomes 0.
    signs = torch.tensor([2 * float(row["disease"]) - 1 for row in rows], dtype=torch.float64)
    return Hospital(rows[0]["site"], *(Patients(features[part], signs[part]) for part in (is_train, ~is_train)))
