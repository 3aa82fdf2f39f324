"""What the sites train, and the conditions, which are the same for every method."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.harness import tasks
from examples.hospitals import heart
from examples.mnist import digits

LATENCY, STEP, SLOWNESS = 0.05, 0.02, 5  # Seconds each way, and in a step. The last site's steps are so much longer.
VICTIM, DOWN_FOR = 1, 1.0
_BATCH, _FIRST_SECONDS = 32, 0.1

Note = Callable[[np.ndarray | None], None]  # It records a host's bytes so far, and its model if it is given one.


class Score(NamedTuple):
    loss: float
    accuracy: float


class Problem(NamedTuple):
    """`loss` is that of a site's next batch. The hospitals' score has the training loss, over the optimum's."""

    rows: list[int]
    seconds: float
    killed_at: float  # Before any method has reached pooled quality.
    make_model: Callable[[], nn.Module]
    loss: Callable[[nn.Module, int], Tensor]
    score: Callable[[nn.Module], Score]


class Run(NamedTuple):
    problem: str
    method: str
    setting: dict[str, Any]
    seed: int

    def model(self, site: int = 0) -> nn.Module:
        """All sites get one model, and each its own batches after that."""
        torch.manual_seed(self.seed)
        model = load(self.problem).make_model()
        torch.manual_seed(1000 * (1 + self.seed) + site)
        return model

    def step_seconds(self, site: int) -> float:
        return STEP * (SLOWNESS if site == len(load(self.problem).rows) - 1 else 1)

    def lr(self, seconds: float) -> float:
        """It rises for `warm_up` seconds, and falls in a straight line by `decay` in the whole run."""
        rise = (seconds + _FIRST_SECONDS) / (self.setting["warm_up"] + _FIRST_SECONDS)
        share = seconds / load(self.problem).seconds
        return self.setting["lr"] * min(1, rise) * (1 - self.setting["decay"] * min(1, share))


def sleep_until(moment: float) -> None:
    time.sleep(max(0.0, moment - time.monotonic()))


def _hospitals() -> Problem:
    sites = heart.hospitals()
    train, test = heart.pool(site.train for site in sites), heart.pool(site.test for site in sites)
    best = heart.solve(train)
    least = heart.loss(train.features @ best, train.signs, best).item()

    def loss(model: Any, patients: heart.Patients) -> Tensor:
        return heart.loss(model(patients.features)[:, 0], patients.signs, model.weight)

    def score(model: nn.Module) -> Score:
        is_right = model(test.features)[:, 0] * test.signs > 0
        return Score(loss(model, train).item() - least, is_right.double().mean().item())

    return Problem(
        [len(site.train.signs) for site in sites],
        15.0,
        1.0,
        lambda: nn.Linear(heart.FEATURES, 1, bias=False, dtype=torch.float64),
        lambda model, site: loss(model, sites[site].train),
        score,
    )


def _mnist() -> Problem:
    task, (_, (images, labels)) = tasks.load("perceptron"), digits.hold_out(*digits.bundled())
    shards = [task.shard(site, 8, "sorted", 0) for site in range(8)]

    def score(model: nn.Module) -> Score:
        scores = model(images / 255)
        return Score(
            nn.functional.cross_entropy(scores, labels).item(), (scores.argmax(1) == labels).double().mean().item()
        )

    return Problem(
        list(map(len, shards)),
        30.0,
        3.0,
        task.make_model,
        lambda model, site: task.loss(model, shards[site][torch.randint(len(shards[site]), (_BATCH,))]),
        score,
    )


@functools.cache
def load(name: str) -> Problem:
    return {"hospitals": _hospitals, "MNIST": _mnist}[name]()
