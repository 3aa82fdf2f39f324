"""Launching the passes: once for all slots whose tensors are of one kind, however many they are.

Each function returns False, with nothing done, if there is a tensor that it cannot reach.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...method.rule import Heard
from ...support.memory import upload
from ...topology import SELF_WEIGHT
from .. import fused
from ..operands import Run, Slot, Sums, Terms, Vectors, is_plain
from . import passes
from .slots import CHUNK, DTYPES, IN_ORDER, ROW, axes_of

_ABSENT = 0, *IN_ORDER
_Kind = tuple[torch.dtype, torch.dtype, bool]  # Of the values and of the gradient, and whether any has strides.


def inspect(flaws: Tensor, slots: Sequence[Slot]) -> bool:
    if (table := _Table.of([(slots, 0, None)], flaws)) is not None:
        table.launch(passes.inspect, lambda _: (flaws,))
    return table is not None


def gauge(vectors: Vectors, runs: Sequence[Run], heard: Sequence[Heard]) -> bool:
    b = tuple(neighbor.b for neighbor in heard)
    return _run(passes.gauge, vectors, runs, heard, lambda _: (vectors.state.g, vectors.state.p, b))


def advance(vectors: Vectors, runs: Sequence[Run], heard: Sequence[Heard]) -> bool:
    (x, g, h, p, n), a, b = vectors.state, tuple(each.a for each in heard), tuple(each.b for each in heard)
    own = x, n, vectors.move, vectors.velocity, g, h, p, a, b
    wraps = any(terms.wraps for _, terms in runs)
    return _run(passes.advance, vectors, runs, heard, lambda stretches: (*own, stretches, vectors.flaws, wraps))


def settle(vectors: Vectors, runs: Sequence[Run]) -> bool:
    own = vectors.state.x, vectors.state.n, vectors.move, vectors.velocity
    return _run(passes.settle, vectors, runs, (), lambda _: own)


def _run(
    kernel: Any, vectors: Vectors, runs: Sequence[Run], heard: Sequence[Heard], rest: Callable[[Tensor], Sequence[Any]]
) -> bool:
    x, samples, width = vectors.state.x, vectors.samples, passes.NEIGHBORS.value + 2 * len(heard)
    numbers = [_numbers(terms, heard) for _, terms in runs]
    ends = [end for neighbor in heard for end in neighbor.mixed_ends(len(x))]
    table = _Table.of([(run.slots, at * width, run.terms.clip) for at, run in enumerate(runs)], x, ends, numbers)
    if table is not None and table.chunks:
        partials = x.new_empty(table.chunks, len(Sums._fields))
        others = samples, vectors.every, 0 if samples is None else samples.shape[1], *rest(table.stretches)
        table.launch(kernel, lambda first: (table.numbers, partials[first:], *others))
        vectors.sums.add_(partials.sum(0))
    return table is not None


def _numbers(terms: Terms, heard: Sequence[Heard]) -> list[float]:
    """In the order of the names in `passes`. A w is that of a running mean, as in `rule.mix`."""
    (rho, alpha, gamma, eta, theta, rate, lead, drain), (ahead, *momenta) = terms.gains, terms.momenta
    row: list[Any] = [terms.sign, terms.sign * terms.weight, terms.ridge, terms.lr, terms.mu, terms.idle]
    row += terms.stores, terms.measures, theta, rho, alpha, (kept := 1 - gamma), lead, -SELF_WEIGHT * rate / kept
    row += eta * kept * (1 - theta), eta * kept * theta, (eta * theta + drain) * kept
    row += *terms.was_ahead, *ahead, *momenta
    total = 1 - sum(neighbor.w for neighbor in heard if neighbor.mixed is None)
    for _, _, w, q, mixed in heard:
        total += w * (mixed is None)
        row += w if mixed is not None or not w else min(1.0, w / total), q * rate / kept
    return row


class _Table:
    """The slots' rows, and what else a pass looks up. All of it reaches the device in one copy."""

    def __init__(self, kinds: dict[_Kind, list[int]], like: Tensor, ends: list[int], numbers: Sequence[Any]) -> None:
        self._device, self._launches, self.chunks = like.device, list[tuple[_Kind, int, int, int, int]](), 0
        words = np.array([*(word for rows in kinds.values() for word in rows), *ends, 0], np.int64)
        at = 0
        for kind, rows in kinds.items():
            own = words[at : at + len(rows)].reshape(-1, ROW.value)
            counts = own[:, 0].cumsum()  # Until now, each slot's own count of chunks.
            own[:, 0] = counts - own[:, 0]
            self._launches.append((kind, at, len(own), self.chunks, int(counts[-1])))
            at, self.chunks = at + len(rows), self.chunks + int(counts[-1])
        floats = np.array(numbers, f"f{like.element_size()}")
        both = upload(words.tobytes() + floats.tobytes(), like.device)
        self._words, self.numbers = both[: words.nbytes].view(torch.int64), both[words.nbytes :].view(like.dtype)
        self.stretches = self._words[at:]

    @classmethod
    def of(
        cls,
        runs: Sequence[tuple[Sequence[Slot], int, Tensor | None]],
        like: Tensor,
        ends: Sequence[int] = (),
        numbers: Sequence[Any] = (),
    ) -> "_Table | None":
        """A run here is its slots, the place of its terms among the `numbers`, and its clip."""
        kinds, device, chunk = defaultdict[_Kind, list[int]](list), like.device, CHUNK.value
        for slots, terms, clip in runs:
            bounds = 0 if clip is None else clip.data_ptr()
            for where, values, gradient, target, is_trained, place in slots:
                if not (count := where.stop - where.start):
                    continue
                own = _locate(values, count, device)
                moved = own if target is values else _locate(target, count, device)
                theirs = _ABSENT if gradient is None else _locate(gradient, count, device)
                if own is None or moved is None or theirs is None:
                    return None
                is_strided = not own[1:] == moved[1:] == theirs[1:] == IN_ORDER
                rows = kinds[values.dtype, (values if gradient is None else gradient).dtype, is_strided]
                rows += -(-count // chunk), where.start, count, is_trained, place, terms, bounds, *own, *theirs, *moved
        return cls(kinds, like, list(ends), numbers)

    def launch(self, kernel: Any, arguments: Callable[[int], Sequence[Any]]) -> None:
        """`arguments` is given the number of chunks in the launches before."""
        for (values, gradient, is_strided), at, slots, first, chunks in self._launches:
            kind = DTYPES[values], DTYPES[gradient], is_strided
            fused.launch(kernel, chunks, self._device, self._words[at:], slots, *arguments(first), *kind)


def _locate(tensor: Tensor, count: int, device: torch.device) -> tuple[int, ...] | None:
    if not (is_plain(tensor) and tensor.dtype in DTYPES and tensor.numel() == count and tensor.device == device):
        return None
    return None if (axes := axes_of(tensor)) is None else (tensor.data_ptr(), *axes)
