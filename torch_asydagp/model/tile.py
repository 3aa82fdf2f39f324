"""A cache-sized stretch of the flat state, and copying between it and the parameters."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..method.rule import Heard, State
from .layout import Piece, absorb
from .wrapped import Wrapped


class Tile:
    """`work` is the tile's own part of a whole vector or, like `scratch`, a short one that tiles share."""

    def __init__(self, pieces: list[Piece], state: State, work: Tensor, scratch: Tensor) -> None:
        self._where = slice(pieces[0].where.start, pieces[-1].where.stop)
        self.group = pieces[0].entry.group
        self.state = state.part(self._where)
        length = len(self.state.x)
        self._is_whole = length == len(state.x)
        self.work = work[self._where] if len(work) == len(state.x) else work[:length]
        self.scratch = scratch[:length]
        self._shapes = [piece.of(piece.entry.param).shape for piece in pieces]
        self._parts = list(zip(pieces, *map(self._split, (self.state.x, self.state.g, self.work)), strict=True))

    def select(self, heard: Sequence[Heard]) -> Sequence[Heard]:
        return heard if self._is_whole else [Heard(a[self._where], b[self._where], w, q) for a, b, w, q in heard]

    def load(self, *, maximize: bool) -> Tensor:
        """Read the parameters into x, and return `work` set to grad - g."""
        for piece, x, g, error in self._parts:
            param = piece.entry.param
            absorb(x, piece.of(param))
            if (gradient := param.grad) is None or not param.requires_grad:
                torch.neg(g, out=error)
            elif maximize:
                torch.add(piece.of(gradient), g, out=error).neg_()
            else:
                torch.sub(piece.of(gradient), g, out=error)
        return self.work

    def with_decay(self, wrapped: Wrapped) -> Tensor:
        """Return `work` plus the gradient that the wrapped optimizer's weight decay amounts to."""
        total = self.work.clone()
        for (piece, x, _, _), into in zip(self._parts, self._split(total), strict=True):
            wrapped.add_decay(piece, x, into)
        return total

    def load_move(self, wrapped: Wrapped) -> None:
        """Set `work` to the move that the wrapped optimizer has just made."""
        for piece, x, _, move in self._parts:
            torch.sub(wrapped.result(piece), x, out=move)

    def store(self) -> None:
        for piece, x, _, _ in self._parts:
            if piece.entry.param.requires_grad:
                piece.of(piece.entry.param).copy_(x)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
