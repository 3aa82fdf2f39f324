"""A cache-sized stretch of the flat state, and copying between it and the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..method.rule import Heard, State, mix
from .layout import Piece, absorb
from .wrapped import Wrapped

_DRIFT_SMOOTHING = 0.6


class Standoff(NamedTuple):
    """Where a step leaves the parameters, if not at x.

    That is ahead by `reach` times the drift that mixing has lately given x, or back by the share `held_back` of the
    wrapped optimizer's move, or with `stays` just where they were.
    """

    reach: float = 0.0
    held_back: float = 0.0
    stays: bool = False


class Tile:
    """`work` and `scratch` are short vectors that tiles share."""

    def __init__(self, pieces: list[Piece], state: State, work: Tensor, scratch: Tensor) -> None:
        self._where = slice(pieces[0].where.start, pieces[-1].where.stop)
        self.group = pieces[0].entry.group
        self.state = state.part(self._where)
        length = len(self.state.x)
        self._is_whole = length == len(state.x)
        self.work, self.scratch = work[:length], scratch[:length]
        self._offset: Tensor | None = None  # From x to the parameters.
        self._kept: Tensor | None = None  # The parameters, during a step in which they stay.
        self._pace: Tensor | None = None  # This rank's own move in a usual step.
        self._standoff, self._memory = Standoff(), 0.0
        self._shapes = [piece.of(piece.entry.param).shape for piece in pieces]
        self._pieces = pieces
        self._xs, self._gs, self._works = map(self._split, (self.state.x, self.state.g, self.work))
        # Many small parameters are copied in one call, since each call costs more than their values do.
        self._is_batched = len(pieces) > 2 and all(piece.entry.param.dtype == state.x.dtype for piece in pieces)

    def select(self, heard: Sequence[Heard]) -> Sequence[Heard]:
        return heard if self._is_whole else [neighbor.part(self._where) for neighbor in heard]

    def load(self, *, maximize: bool) -> Tensor:
        """Read the parameters into x, and return `work` set to grad - g."""
        self._shift(1)
        params = [piece.of(piece.entry.param) for piece in self._pieces]
        gradients = [_gradient(piece) for piece in self._pieces]
        if self._is_batched and not maximize and all(gradient is not None for gradient in gradients):
            torch._foreach_copy_([*self._xs, *self._works], [*params, *gradients])  # type: ignore[list-item]
            return self.work.sub_(self.state.g)
        for param, gradient, x, g, error in zip(params, gradients, self._xs, self._gs, self._works, strict=True):
            absorb(x, param)
            if gradient is None:
                torch.neg(g, out=error)
            elif maximize:
                torch.add(gradient, g, out=error).neg_()
            else:
                torch.sub(gradient, g, out=error)
        return self.work

    def fingerprint(self) -> tuple[float, float]:
        """Return the gradient's length, and its product with a fixed random vector: clipping fixes the length."""
        for piece, values in zip(self._pieces, self._works, strict=True):
            values.zero_() if (gradient := _gradient(piece)) is None else values.copy_(gradient)
        direction = torch.randn(len(self.work), generator=torch.Generator().manual_seed(0), device="cpu").to(self.work)
        return self.work.norm().item(), torch.dot(self.work, direction).item()

    def hand_over(self, wrapped: Wrapped, heard: Sequence[Heard], memory: float) -> None:
        """Put the mixed x where the wrapped optimizer will move it, and `work` in its place.

        With a `memory`, first add the moves that the neighbours' x lacked, and keep their average over that long.
        """
        x = self.state.x
        if not memory:
            self._pace = None
        elif self._pace is None:
            self._pace = torch.zeros_like(x)
        else:
            for neighbor in heard:
                for where in ([slice(None)] if neighbor.mixed is None else neighbor.mixed) if neighbor.moves else ():
                    x[where].add_(self._pace[where], alpha=neighbor.w * neighbor.moves)
        if self._pace is not None:
            self._memory = memory
            self._pace.mul_(1 - 1 / memory).sub_(x, alpha=1 / memory)
        moved = [(piece, own) for piece, own in zip(self._pieces, self._xs, strict=True) if _is_moved(piece, wrapped)]
        reach, held_back, _ = self._standoff
        if reach:
            self._shift(1)
        elif held_back:  # The move is what `take_back` finds, less this x.
            self._offset = x * held_back
        if moved:
            torch._foreach_copy_([wrapped.target(piece) for piece, _ in moved], [own for _, own in moved])
        x.copy_(self.work)

    def take_back(self, wrapped: Wrapped) -> bool:
        """Undo `hand_over`, and return whether the parameters hold the result already."""
        torch._foreach_copy_(self._xs, [wrapped.target(piece) for piece in self._pieces])
        reach, held_back, stays = self._standoff
        if reach:
            self._shift(-1)
        elif self._offset is not None:
            self._offset.sub_(self.state.x, alpha=held_back)
        if self._pace is not None:
            self._pace.add_(self.state.x, alpha=1 / self._memory)
        return not (held_back or stays or any(map(wrapped.stands_in, self._pieces)))

    def mix(self, heard: Sequence[Heard], standoff: Standoff) -> None:
        """Mix x with the neighbours', and set where `store` is to put the parameters."""
        self._standoff = Standoff(stays=True) if standoff.stays else standoff
        self._kept = self.state.x.clone() if standoff.stays else None
        self._shift(-1)
        if not (reach := self._standoff.reach):
            self._offset = None
            mix(self.state.x, heard)
            return
        offset = self._offset = torch.zeros_like(self.state.x) if self._offset is None else self._offset
        before = self.scratch.copy_(self.state.x)
        mix(self.state.x, heard)
        drift = torch.sub(self.state.x, before, out=before)
        offset.mul_(1 - _DRIFT_SMOOTHING).add_(drift, alpha=reach * _DRIFT_SMOOTHING)

    def store(self) -> None:
        if self._kept is not None:
            self.work.copy_(self._kept)
            self._offset, self._kept = self._kept.sub_(self.state.x), None
        elif self._offset is not None:
            torch.add(self.state.x, self._offset, out=self.work)
        trained = [index for index, piece in enumerate(self._pieces) if piece.entry.param.requires_grad]
        values = self._xs if self._offset is None else self._works
        if trained:
            params = [self._pieces[index].of(self._pieces[index].entry.param) for index in trained]
            torch._foreach_copy_(params, [values[index] for index in trained])

    def stop_looking_ahead(self) -> None:
        self._offset = None

    def _shift(self, sign: int) -> None:
        if self._offset is not None:
            self.state.x.add_(self._offset, alpha=sign)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _gradient(piece: Piece) -> Tensor | None:
    param = piece.entry.param
    return piece.of(gradient) if (gradient := param.grad) is not None and param.requires_grad else None


def _is_moved(piece: Piece, wrapped: Wrapped) -> bool:
    return piece.entry.param.requires_grad or wrapped.stands_in(piece)
