"""A step in plain torch, a tile at a time. The launches go by the number of tiles, and not by that of the tensors."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..method import rule
from ..method.extrapolation import Ahead, Momenta
from ..method.matching import Sample
from ..method.rule import Heard
from ..support.memory import copy_all, upload
from .operands import DIVERGED_NORM, Run, Slot, Sums, Terms, Vectors

# On the CPU a tile stays in the cache from one operation to the next. A device prefers few large kernels.
_CPU_TILE, _DEVICE_TILE = 1 << 17, 1 << 24


def inspect(flaws: Tensor, slots: Sequence[Slot]) -> None:
    for flaw, tensors in zip(flaws, zip(*((slot.gradient, slot.values) for slot in slots), strict=True), strict=False):
        pairs = [(slot.place + 1, each) for slot, each in zip(slots, tensors, strict=True) if each is not None]
        if pairs := [pair for pair in pairs if pair[1].numel()]:
            places = upload(np.array([place for place, _ in pairs], np.int32).tobytes(), flaws.device)
            largest = torch.stack(torch._foreach_norm([each for _, each in pairs], math.inf))
            flaw.copy_((places.view(torch.int32) * ~largest.isfinite()).max())


def gauge(vectors: Vectors, run: Run, heard: Sequence[Heard]) -> None:
    for tile in _tiles(vectors, run.slots):
        tile.gauge([neighbor.part(tile.where) for neighbor in heard], run.terms)


def advance(vectors: Vectors, run: Run, heard: Sequence[Heard]) -> None:
    for tile in _tiles(vectors, run.slots):
        tile.advance([neighbor.part(tile.where) for neighbor in heard], run.terms)


def settle(vectors: Vectors, run: Run) -> None:
    for tile in _tiles(vectors, run.slots):
        tile.settle(run.terms)


def store(x: Tensor, slots: Iterable[Slot]) -> None:
    copy_all((slot.values, x[slot.where].view(slot.values.shape)) for slot in slots if slot.is_trained)


class _Tile:
    def __init__(self, vectors: Vectors, slots: list[Slot]) -> None:
        self.where, self._vectors, self._slots = slice(slots[0].where.start, slots[-1].where.stop), vectors, slots
        self._state = vectors.state.part(self.where)
        self._move, self._velocity = (None if each is None else each[self.where] for each in vectors[1:3])

    def gauge(self, heard: Sequence[Heard], terms: Terms) -> None:
        error, scratch = torch.empty_like(self._state.x), torch.empty_like(self._state.x)
        self._load_gradient(error, terms)
        error.sub_(rule.correction(self._state, heard, terms.gains, scratch))
        self._add_up("norm", error, error)
        self._sample("fed", error)

    def advance(self, heard: Sequence[Heard], terms: Terms) -> None:
        state, move = self._state, self._move
        x, error, scratch = state.x, torch.empty_like(state.x), torch.empty_like(state.x)
        self._load_x(scratch, terms.was_ahead)
        self._load_gradient(error, terms)
        is_zero = error == 0 if terms.gains.drain else None
        if terms.clip is not None:
            correction, (factor, limit) = rule.correction(state, heard, terms.gains, scratch), terms.clip
            error.sub_(correction).mul_(factor).clamp_(-limit, limit).add_(correction)
        if (flaws := self._vectors.flaws) is not None:
            is_refused = flaws[0] != 0
            torch.where(is_refused, rule.correction(state, heard, terms.gains, scratch), error, out=error)
            is_zero = None if is_zero is None else is_zero & ~is_refused
        if terms.ridge:
            error.add_(x, alpha=terms.ridge)
        if terms.measures:
            self._measure(error, heard, terms, scratch)
        self._sample("gradient", error)
        self._sample("b", *(neighbor.b for neighbor in heard))
        if state.g is not None:
            error.sub_(state.g)
        is_idle = state.p == 0 if terms.idle else None
        if heard:
            rule.track(state, error, heard, terms.gains, scratch)
            if is_zero is not None:
                rule.drain(state.p, error, is_zero, terms.gains)
        if is_idle is not None:
            is_idle &= error == 0
            torch.mul(x, terms.idle, out=scratch)
        if state.n is not None:
            self._add_up("product", error, state.n)
            error.add_(state.n)
        self._sample("fed", error)
        if terms.ridge:  # The optimizer adds it again.
            error.sub_(x, alpha=terms.ridge)
        self._mix(heard, terms.momenta)
        if is_idle is not None:
            torch.where(is_idle, scratch, x, out=x)
        if terms.wraps:
            pairs = self._with_views(x)
            copy_all((slot.target, own) for slot, own in pairs if slot.is_trained or slot.values.dtype != x.dtype)
            if move is not None:  # `settle` takes this from the moved x.
                copy_all((own, slot.target) for slot, own in self._with_views(move))
            torch.mul(error, terms.sign, out=x)
        else:
            self._land(error, terms)

    def settle(self, terms: Terms) -> None:
        x = self._state.x
        copy_all((own, slot.target) for slot, own in self._with_views(x))
        if self._move is not None:
            torch.sub(x, self._move, out=self._move)
            self._sample("move", self._move)
        self._land(None, terms)

    def _mix(self, heard: Sequence[Heard], momenta: Momenta) -> None:
        x, move, velocity = self._state.x, self._move, self._velocity
        start = None if velocity is None or move is None else x.sub(move, alpha=float(momenta.outer > 0))
        rule.mix(x, heard)
        if move is not None and momenta.repeat:
            x.add_(move, alpha=momenta.repeat)
        if velocity is not None and start is not None:
            x.add_(velocity, alpha=momenta.outer)
            velocity.lerp_(torch.sub(x, start, out=start), momenta.follow)

    def _load_gradient(self, gradient: Tensor, terms: Terms) -> None:
        if any(slot.gradient is None for slot in self._slots):
            gradient.zero_()
        copy_all((own, slot.gradient) for slot, own in self._with_views(gradient) if slot.gradient is not None)
        if terms.sign * terms.weight != 1:
            gradient.mul_(terms.sign * terms.weight)

    def _load_x(self, scratch: Tensor, ahead: Ahead) -> None:
        """Read it from the parameters. It keeps its extra digits where the user changed nothing."""
        x, narrow = self._state.x, {slot.values.dtype for slot in self._slots} - {self._state.x.dtype}
        may_keep = narrow or self._vectors.flaws is not None
        copy_all((own, slot.values) for slot, own in self._with_views(scratch if may_keep else x))
        if may_keep:
            stored = self._ahead_of(x, ahead)
            reasons = [stored.to(dtype) == scratch for dtype in narrow]
            reasons += [] if self._vectors.flaws is None else [~scratch.isfinite()]
            torch.where(functools.reduce(torch.logical_or, reasons), stored, scratch, out=x)
        for vector, times in self._offsets(ahead):
            x.sub_(vector, alpha=times)

    def _ahead_of(self, x: Tensor, ahead: Ahead) -> Tensor:
        for vector, times in self._offsets(ahead):
            x = x.add(vector, alpha=times)
        return x

    def _offsets(self, ahead: Ahead) -> list[tuple[Tensor, float]]:
        pairs = zip((self._move, self._velocity), ahead, strict=True)
        return [(vector, times) for vector, times in pairs if vector is not None and times]

    def _land(self, direction: Tensor | None, terms: Terms) -> None:
        x = self._state.x
        rule.move(self._state, direction, -terms.lr, terms.mu)
        square = self._add_up("norm", x, x)
        # Asking a device would make the host wait, so there a divergence shows only at the next step.
        if terms.stores and (not x.is_cpu or square < DIVERGED_NORM**2):
            y = self._ahead_of(x, terms.momenta.ahead)
            copy_all((slot.values, own) for slot, own in self._with_views(y) if slot.is_trained)

    def _measure(self, gradient: Tensor, heard: Sequence[Heard], terms: Terms, gap: Tensor) -> None:
        state = self._state
        torch.sub(gradient, rule.inflow(state.p, heard, terms.gains, gap), out=gap)
        if state.n is not None:
            gap.add_(state.n)
        self._add_up("stationarity", gap, gap)
        gap.copy_(heard[0].a if heard else state.x)
        for count, neighbor in enumerate(heard[1:], 2):
            gap.lerp_(neighbor.a, 1 / count)
        self._add_up("disagreement", gap.sub_(state.x), gap)

    def _add_up(self, name: str, one: Tensor, other: Tensor) -> Tensor:
        self._vectors.sums[Sums._fields.index(name)].add_(product := torch.dot(one, other))
        return product

    def _sample(self, name: str, *terms: Tensor) -> None:
        """Note some values of the sum of `terms`."""
        if (samples := self._vectors.samples) is not None:
            every = self._vectors.every
            row = samples[Sample._fields.index(name), -(-self.where.start // every) : -(-self.where.stop // every)]
            row.zero_()
            for term in terms:
                row.add_(term[-self.where.start % every :: every])

    def _with_views(self, flat: Tensor) -> Iterator[tuple[Slot, Tensor]]:
        parts = flat.split([slot.where.stop - slot.where.start for slot in self._slots])
        return ((slot, part.view(slot.values.shape)) for slot, part in zip(self._slots, parts, strict=True))


def _tiles(vectors: Vectors, slots: Sequence[Slot]) -> Iterator[_Tile]:
    most, run = _CPU_TILE if vectors.state.x.is_cpu else _DEVICE_TILE, list[Slot]()
    for piece in (piece for slot in slots for piece in _pieces(slot, most)):
        if run and piece.where.stop - run[0].where.start > most:
            yield _Tile(vectors, run)
            run = []
        run.append(piece)
    yield _Tile(vectors, run)


def _pieces(slot: Slot, most: int) -> Iterator[Slot]:
    """Cut a large parameter between its rows."""
    where, values, gradient, target, is_trained, place = slot
    if values.numel() <= most:
        yield slot
        return
    width = values.numel() // len(values)
    for top in range(0, len(values), height := max(1, most // width)):
        rows, start = slice(top, top + height), where.start + top * width
        part = slice(start, min(where.stop, start + height * width))
        yield Slot(part, values[rows], None if gradient is None else gradient[rows], target[rows], is_trained, place)
