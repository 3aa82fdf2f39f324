"""The pieces in which ranks agree on a model. Each is of one slice, and only the ranks that hold it have a say."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.shards import is_sharded, local, shard_cut
from ...support.memory import in_pieces


class Piece(NamedTuple):
    place: int
    starts_with_x: bool
    tensors: list[Tensor]  # On the meta device where they are of another rank's slice, so that a write does nothing.


class Pieces:
    """`lengths` are those of x's slices, of which this rank keeps the one at `place`. Place 0 has all that is whole.

    Attributes:
        others: this rank's part of the buffers, and then of the untrained parameters.
    """

    def __init__(
        self, lengths: Sequence[int], place: int, buffers: Sequence[Tensor], untrained: Sequence[Tensor]
    ) -> None:
        self._lengths, self._place, self._buffers = lengths, place, len(buffers)
        self._given = [*buffers, *untrained]
        self.others = list(map(local, self._given))

    def cut(self, tensors: Sequence[Tensor], joined: Tensor | None = None) -> list[Piece]:
        """`tensors` are a slice of x, and a start of `others`. x's other slices come from `joined`, if it is given."""
        x, *others = tensors
        if joined is None:
            slices = [x if place == self._place else _absent(x, n) for place, n in enumerate(self._lengths)]
        else:
            slices = list(joined.split(list(self._lengths)))
        pairs, found = list(zip(self._given, others, strict=False)), []
        for place, part in enumerate(slices):
            pieces = in_pieces([part, *self._of(place, pairs[: self._buffers])])
            starts = itertools.accumulate((piece[0].numel() for piece in pieces), initial=0)
            found += [Piece(place, start < len(part), piece) for start, piece in zip(starts, pieces, strict=False)]
        for place in range(len(slices)):
            found += [Piece(place, False, piece) for piece in in_pieces(self._of(place, pairs[self._buffers :]))]
        return found

    def _of(self, place: int, pairs: Sequence[tuple[Tensor, Tensor]]) -> list[Tensor]:
        parts = []
        for given, own in pairs:
            if len(self._lengths) > 1 and is_sharded(given):
                parts.append(own if place == self._place else shard_cut(given, place).of(_absent(own, *given.shape)))
            elif place == 0:
                parts.append(own)
        return parts


def _absent(like: Tensor, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=like.dtype, device="meta")
