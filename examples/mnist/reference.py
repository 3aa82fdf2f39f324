"""The flagship's objective and sets, and its optimum computed centrally, to judge a run by."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_asydagp import constraints


def rank_set(rank: int) -> constraints.ConvexSet:
    """The four sets, held by rank modulo 4. For digits 2 and 6 all are active at the optimum."""
    return [
        constraints.L2Ball(9.0),
        constraints.Box(-1.0, 1.0),
        constraints.HalfSpace(torch.ones(785), 0.0),
        constraints.L1Ball(115.0),
    ][rank % 4]


def summed_loss(w: Tensor, features: Tensor, labels: Tensor, ridge: float = 1.0) -> float:
    """The summed logistic loss plus ridge / 2 * ||w||^2. Over the number of samples, this is F."""
    return (ridge * (w @ w) / 2 - torch.nn.functional.logsigmoid(labels * (features @ w)).sum()).item()


def accuracy(w: Tensor, features: Tensor, labels: Tensor) -> float:
    return (labels * (features @ w) > 0).double().mean().item()


def smoothness(features: Tensor) -> float:
    """L: a quarter of the largest eigenvalue of the features' second moment, plus the ridge."""
    vector = features.mean(0)
    for _ in range(30):
        vector = features.T @ (features @ (vector / vector.norm()))
    return (vector.norm().item() / 4 + 1) / len(features)


def solve(features: Tensor, labels: Tensor, sets: Sequence[constraints.ConvexSet] = (), ridge: float = 1.0) -> Tensor:
    """Minimise `summed_loss` over the sets, by accelerated projected gradient."""
    signed = features * labels[:, None]
    corrections = [torch.zeros(features.shape[1], dtype=features.dtype) for _ in sets]
    curvature = smoothness(features) * len(labels) + ridge
    w = ahead = torch.zeros(features.shape[1], dtype=features.dtype)
    streak = 0
    for _ in range(20_000):
        new = ahead - (ridge * ahead - torch.sigmoid(-(signed @ ahead)) @ signed) / curvature
        # Dykstra's projection onto all the sets, resumed from where the last step left it.
        new, unrest = new - sum(corrections), 0.0
        for member, correction in 3 * list(zip(sets, corrections, strict=True)):
            change = member.project(new + correction) - new
            new, unrest = new + change, unrest + change.norm()
            correction -= change
        if (new - ahead).norm() + unrest < 1e-10:
            return new
        streak = 0 if (ahead - new) @ (new - w) > 0 else streak + 1
        w, ahead = new, new + streak / (streak + 3) * (new - w)
    raise RuntimeError("the central solver did not converge")
