"""A cache-sized stretch of the flat state, and copying between it and the parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..method.rule import Heard, State, mix
from .layout import Piece, absorb
from .wrapped import Wrapped

_DRIFT_SMOOTHING = 0.6


class Tile:
    """`work` and `scratch` are short vectors that tiles share.

    The parameters may stand ahead of x, by `reach` times the drift that mixing has lately given it.
    """

    def __init__(self, pieces: list[Piece], state: State, work: Tensor, scratch: Tensor) -> None:
        self._where = slice(pieces[0].where.start, pieces[-1].where.stop)
        self.group = pieces[0].entry.group
        self.state = state.part(self._where)
        length = len(self.state.x)
        self._is_whole = length == len(state.x)
        self.work, self.scratch = work[:length], scratch[:length]
        self._drift: Tensor | None = None
        self._pace: Tensor | None = None  # This rank's own move in a usual step.
        self._reach = self._memory = 0.0
        self._shapes = [piece.of(piece.entry.param).shape for piece in pieces]
        self._pieces = pieces
        self._xs, self._gs, self._works = map(self._split, (self.state.x, self.state.g, self.work))
        # Many small parameters are copied in one call, since each call costs more than their values do.
        self._is_batched = len(pieces) > 2 and all(piece.entry.param.dtype == state.x.dtype for piece in pieces)

    def select(self, heard: Sequence[Heard]) -> Sequence[Heard]:
        return heard if self._is_whole else [neighbor.part(self._where) for neighbor in heard]

    def load(self, *, maximize: bool) -> Tensor:
        """Read the parameters into x, and return `work` set to grad - g."""
        self._shift(self._reach)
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
        self._shift(self._reach)
        if moved:
            torch._foreach_copy_([wrapped.target(piece) for piece, _ in moved], [own for _, own in moved])
        x.copy_(self.work)

    def take_back(self, wrapped: Wrapped) -> bool:
        """Undo `hand_over`, and return whether the parameters hold the result already."""
        torch._foreach_copy_(self._xs, [wrapped.target(piece) for piece in self._pieces])
        self._shift(-self._reach)
        if self._pace is not None:
            self._pace.add_(self.state.x, alpha=1 / self._memory)
        return not any(map(wrapped.stands_in, self._pieces))

    def mix(self, heard: Sequence[Heard], reach: float) -> None:
        """Mix x with the neighbours', and set how far ahead `store` is to put the parameters."""
        self._shift(-self._reach)
        self._reach = reach
        if not reach:
            self._drift = None
            mix(self.state.x, heard)
            return
        drift = self._drift = torch.zeros_like(self.state.x) if self._drift is None else self._drift
        before = self.scratch.copy_(self.state.x)
        mix(self.state.x, heard)
        drift.lerp_(torch.sub(self.state.x, before, out=before), _DRIFT_SMOOTHING)

    def store(self) -> None:
        if self._drift is not None:
            torch.add(self.state.x, self._drift, alpha=self._reach, out=self.work)
        trained = [index for index, piece in enumerate(self._pieces) if piece.entry.param.requires_grad]
        values = self._xs if self._drift is None else self._works
        if trained:
            params = [self._pieces[index].of(self._pieces[index].entry.param) for index in trained]
            torch._foreach_copy_(params, [values[index] for index in trained])

    def stop_looking_ahead(self) -> None:
        self._drift, self._reach = None, 0.0

    def _shift(self, reach: float) -> None:
        if self._drift is not None:
            self.state.x.add_(self._drift, alpha=reach)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _gradient(piece: Piece) -> Tensor | None:
    param = piece.entry.param
    return piece.of(gradient) if (gradient := param.grad) is not None and param.requires_grad else None


def _is_moved(piece: Piece, wrapped: Wrapped) -> bool:
    return piece.entry.param.requires_grad or wrapped.stands_in(piece)
