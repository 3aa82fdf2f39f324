"""Launching the passes: once for all slots whose tensors are of one kind, however many they are.

Each function returns False, with nothing done, if there is a tensor that it cannot reach.
"""

import array
import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...method.rule import Heard
from ...support.memory import upload
from ...topology import SELF_WEIGHT
from .. import fused
from ..operands import Run, Slot, Sums, Terms, Vectors, is_plain
from . import passes
from .slots import CHUNK, DTYPES, IN_ORDER, ROW, axes_of

_ROW, _ABSENT = struct.Struct("7q" + 3 * f"Q{len(IN_ORDER)}s"), (0, IN_ORDER)
_Arguments = Callable[[int, Tensor, Tensor], Sequence[Any]]  # Given the chunks before, the numbers and the stretches.
_Kind = tuple[torch.dtype, torch.dtype, bool]  # Of the values and of the gradient, and whether any has strides.


def inspect(flaws: Tensor, slots: Sequence[Slot]) -> bool:
    if is_reached := (table := _Table(passes.inspect, flaws)).add(slots):
        table.launch(lambda *_: (flaws,))
    return is_reached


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
    table, sampled = _Table(kernel, x), 0 if samples is None else samples.shape[1]
    if not all(table.add(slots, at * width, terms.clip) for at, (slots, terms) in enumerate(runs)):
        return False
    partials = x.new_empty(table.chunks, len(Sums._fields))
    table.launch(
        lambda first, numbers, stretches: (
            numbers,
            partials[first:],
            samples,
            vectors.every,
            sampled,
            *rest(stretches),
        ),
        [end for neighbor in heard for end in neighbor.mixed_ends(len(x))],
        [number for _, terms in runs for number in _numbers(terms, heard)],
    )
    vectors.sums.add_(partials.sum(0))
    return True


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

    def __init__(self, kernel: Any, like: Tensor) -> None:
        self._kernel, self._like, self._device = kernel, like, like.device
        self._rows, self._chunks = defaultdict[_Kind, list[bytes]](list), defaultdict[_Kind, int](int)

    @property
    def chunks(self) -> int:
        return sum(self._chunks.values())

    def add(self, slots: Sequence[Slot], terms: int = 0, clip: Tensor | None = None) -> bool:
        """`terms` is their place among the numbers. Only the tensors that the kernel reads are looked at."""
        takes_values, takes_gradient = (
            self._kernel in (passes.advance, passes.settle),
            self._kernel is not passes.settle,
        )
        device, bounds, chunk = self._device, 0 if clip is None else clip.data_ptr(), CHUNK.value
        for where, values, gradient, target, is_trained, place in slots:
            if not (count := where.stop - where.start):
                continue
            own = moved = _locate(values, count, device) if takes_values else _ABSENT
            if takes_values and target is not values:
                moved = _locate(target, count, device)
            theirs = _locate(gradient, count, device) if takes_gradient and gradient is not None else _ABSENT
            if own is None or moved is None or theirs is None:
                return False
            is_strided = not own[1] is moved[1] is theirs[1] is IN_ORDER
            kind = values.dtype, (values if theirs is _ABSENT or gradient is None else gradient).dtype, is_strided
            numbers = (first := self._chunks[kind]), where.start, count, is_trained, place, terms, bounds
            self._rows[kind].append(_ROW.pack(*numbers, *own, *theirs, *moved))
            self._chunks[kind] = first - (-count // chunk)
        return True

    def launch(self, arguments: _Arguments, ends: Sequence[int] = (), numbers: Sequence[float] = ()) -> None:
        words = b"".join(map(b"".join, self._rows.values())) + array.array("q", [*ends, 0]).tobytes()
        floats = array.array("f" if self._like.dtype == torch.float32 else "d", numbers)
        both = upload(words + floats.tobytes(), self._device)
        table, on_device = both[: len(words)].view(torch.int64), both[len(words) :].view(self._like.dtype)
        stretches, at, first = table[-1 - len(ends) :], 0, 0
        for (values, gradient, is_strided), rows in self._rows.items():
            kind, chunks = (DTYPES[values], DTYPES[gradient], is_strided), self._chunks[values, gradient, is_strided]
            others = arguments(first, on_device, stretches)
            fused.launch(self._kernel, chunks, self._device, table[at:], len(rows), *others, *kind)
            at, first = at + len(rows) * ROW.value, first + chunks


def _locate(tensor: Tensor, count: int, device: torch.device) -> tuple[int, bytes] | None:
    if not (is_plain(tensor) and tensor.dtype in DTYPES and tensor.numel() == count and tensor.device == device):
        return None
    axes = IN_ORDER if tensor.is_contiguous() else axes_of(tensor.shape, tensor.stride())
    return None if axes is None else (tensor.data_ptr(), axes)
