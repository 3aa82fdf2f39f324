"""The two training tasks, on shards sorted by label unless stated."""

import functools

import torch
from torch import Tensor, nn

from benchmarks.contenders import MakeOptimizer
from examples.mnist import digits, network, reference
from torch_asydagp import constraints


class Flagship:
    """The error is the relative distance from the optimum, and rates are in units of 1 / L."""

    target = 1e-3
    snapshot_every = 1
    split = "sorted"
    sets: tuple[constraints.ConvexSet, ...] = ()

    def __init__(self, rank: int, size: int, seed: int) -> None:
        features, labels, self._optimum = _flagship(self.sets)
        mine = digits.shard(labels, rank, size, self.split, seed)
        self._x, self._y = features[mine], labels[mine]
        self._smoothness, self._radius = reference.smoothness(features), self._optimum.norm().item()
        self.model = nn.Linear(785, 1, bias=False, dtype=torch.float64)
        nn.init.zeros_(self.model.weight)

    def optimizer(self, rate: float, momentum: float = 0.0) -> MakeOptimizer:
        return functools.partial(torch.optim.SGD, lr=rate / self._smoothness, momentum=momentum)

    def loss(self, module: nn.Module) -> Tensor:
        misfit = -nn.functional.logsigmoid(self._y * module(self._x).squeeze(1)).mean()
        return misfit + self.model.weight.square().sum() / 2000

    def snapshot(self) -> float:
        return torch.dist(self.model.weight.detach(), self._optimum).item() / self._radius

    def error(self, snapshot: float) -> float:
        return snapshot


class ShuffledFlagship(Flagship):
    split = "shuffled"


class ConstrainedFlagship(Flagship):
    sets = tuple(map(reference.rank_set, range(4)))


class Network:
    """The error is the share of held-out images that are misread. It is computed after the clock stops."""

    target = 0.07
    snapshot_every = 10
    sets = ()

    def __init__(self, rank: int, size: int, seed: int) -> None:
        (images, labels), self._held_out = digits.hold_out(*digits.bundled())
        mine = digits.shard(labels, rank, size, "sorted")
        self._shard = images[mine], labels[mine]
        torch.manual_seed(seed * size + rank)
        self.model, self._judge = network.make_model(), network.make_model()

    def optimizer(self, rate: float, momentum: float = 0.0) -> MakeOptimizer:
        return functools.partial(torch.optim.Adam, lr=rate)

    def loss(self, module: nn.Module) -> Tensor:
        return network.batch_loss(module, *self._shard)

    def snapshot(self) -> Tensor:
        return nn.utils.parameters_to_vector(self.model.parameters()).detach()

    def error(self, snapshot: Tensor) -> float:
        nn.utils.vector_to_parameters(snapshot, self._judge.parameters())
        return 1 - network.accuracy(self._judge, *self._held_out)


@functools.cache
def _flagship(sets: tuple[constraints.ConvexSet, ...]) -> tuple[Tensor, Tensor, Tensor]:
    features, labels = digits.two_digits(*digits.bundled(), (2, 6))
    return features, labels, reference.solve(features, labels, sets)
