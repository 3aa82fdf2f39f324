"""DiLoCo and SparseLoCo in one process. Ranks take `period` steps alone, and then one outer step moves the model.

Each is called with the ranks' pseudo-gradients, a row each: the shared model less that rank's.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_CHUNK = 4096


def all_reduce_bytes(values: int, ranks: int) -> float:
    """What each rank sends in a ring all-reduce of float32 values."""
    return 2 * (1 - 1 / ranks) * 4 * values


def outer_sgd(params: Iterable[Tensor], lr: float, momentum: float) -> torch.optim.SGD:
    return torch.optim.SGD(params, lr, momentum, nesterov=bool(momentum))


class DiLoCo:
    """SGD with Nesterov's momentum on the mean pseudo-gradient, by Douillard and others."""

    def __init__(self, model: Tensor, ranks: int, outer_lr: float, momentum: float) -> None:
        self._model, self._sgd = model, outer_sgd([model], outer_lr, momentum)
        self.bytes_a_round = all_reduce_bytes(len(model), ranks)

    def __call__(self, pseudo_gradients: Tensor) -> None:
        self._model.grad = pseudo_gradients.mean(0)
        self._sgd.step()


class SparseLoCo:
    """Top-k with error feedback, by Sarfi and others. The error that is kept takes the place of momentum:

    error  = decay error + pseudo-gradient
    sent   = the largest `density` of each chunk of the error, in 2 bits
    error -= sent
    model -= outer_lr mean(sent)
    """

    def __init__(self, model: Tensor, ranks: int, outer_lr: float, decay: float, density: float) -> None:
        self._model, self._outer_lr, self._decay, self._density = model, outer_lr, decay, density
        self._errors = torch.zeros(ranks, len(model))
        self.bytes_a_round = sparse_bytes(len(model), ranks, density)

    def __call__(self, pseudo_gradients: Tensor) -> None:
        self._errors.mul_(self._decay).add_(pseudo_gradients)
        sent = torch.cat([self._compress(chunk) for chunk in self._errors.split(_CHUNK, 1)], 1)
        self._errors -= sent
        self._model -= self._outer_lr * sent.mean(0)

    def _compress(self, chunk: Tensor) -> Tensor:
        """One bit is the sign, and the other picks the mean of the larger or of the smaller sizes."""
        sizes, places = chunk.abs().topk(_kept(chunk.shape[1], self._density))
        is_large = sizes >= sizes.mean(1, keepdim=True)
        large, small = ((sizes * side).sum(1, True) / side.sum(1, True).clamp_min(1) for side in (is_large, ~is_large))
        return torch.zeros_like(chunk).scatter_(
            1, places, chunk.gather(1, places).sign() * large.where(is_large, small)
        )


def sparse_bytes(values: int, ranks: int, density: float) -> float:
    """What each rank sends in SparseLoCo's all-gather. The places cost only their entropy, and headers nothing."""
    bits = 0.0
    for start in range(0, values, _CHUNK):
        kept = _kept(length := min(_CHUNK, values - start), density)
        bits += math.log2(math.comb(length, kept)) + 2 * kept + 2 * 16
    return (ranks - 1) * bits / 8


def _kept(length: int, density: float) -> int:
    return max(1, round(density * length))
