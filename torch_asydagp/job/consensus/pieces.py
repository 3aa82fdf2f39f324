"""The pieces in which ranks agree on a model. Each is of one slice, and only the ranks that hold it have a say."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.shards import is_sharded, local, shard_cut
from ...model.shared import Lasting
from ...support.memory import in_pieces


class Piece(NamedTuple):
    place: int
    starts_with_x: bool
    are_means: list[bool]  # Whether each tensor is averaged.
    tensors: list[Tensor]  # On the meta device where they are of another rank's slice, so that a write does nothing.


class Pieces:
    """`lengths` are those of x's slices, of which this rank keeps the one at `place`. Place 0 has all that is whole.

    Attributes:
        others: this rank's part of the buffers, and then of the untrained parameters.
    """

    def __init__(self, lengths: Sequence[int], place: int, lasting: Lasting) -> None:
        self._lengths, self._place, self._buffers, self._means = lengths, place, len(lasting.buffers), lasting.means
        self._given = [*lasting.buffers, *lasting.untrained]
        self.others = list(map(local, self._given))

    def cut(self, tensors: Sequence[Tensor], joined: Tensor | None = None) -> list[Piece]:
        """`tensors` are a slice of x, and a start of `others`. x's other slices come from `joined`, if it is given."""
        x, *others = tensors
        if joined is None:
            slices = [x if place == self._place else _absent(x, n) for place, n in enumerate(self._lengths)]
        else:
            slices = list(joined.split(list(self._lengths)))
        pairs, found = list(zip(self._given, others, strict=False)), list[Piece]()
        for place, part in enumerate(slices):
            found += self._in_pieces(place, [part], pairs[: self._buffers])
        for place in range(len(slices)):
            found += self._in_pieces(place, [], pairs[self._buffers :])
        return found

    def _in_pieces(self, place: int, x: list[Tensor], pairs: Sequence[tuple[Tensor, Tensor]]) -> Iterator[Piece]:
        parts = [(part, pair[0] in self._means) for pair in pairs for part in self._of(place, [pair])]
        tensors, are_means = [*x, *(part for part, _ in parts)], [*[True] * len(x), *(is_mean for _, is_mean in parts)]
        start, stops = 0, list(itertools.accumulate(map(Tensor.numel, tensors)))
        for piece in in_pieces(tensors):
            *starts, start = itertools.accumulate(map(Tensor.numel, piece), initial=start)
            sources = [min(bisect.bisect(stops, each), len(stops) - 1) for each in starts]
            yield Piece(place, sources[0] < len(x), [are_means[source] for source in sources], piece)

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
