"""Which values each rank of a group holds the method's state for.

FSDP2's shards are the slices of a sharded model. Otherwise they are equal stretches of the vector, cut between rows.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .group import Group
from .layout import Layout
from .shards import Cut, is_sharded, shard_cut


class Slices:
    """There are `count`. A rank at a later place holds an empty one.

    Attributes:
        layout: that of this rank's slice.
        lengths: those of the slices' vectors. End to end, these make the *joined* vector.
    """

    def __init__(self, layout: Layout, group: Group, count: int) -> None:
        self._group, self._shapes = group, [entry.param.shape for entry in layout.entries]
        if is_sharded(layout.entries[0].param):
            self._cuts = [[shard_cut(entry.param, place) for entry in layout.entries] for place in range(count)]
        else:
            self._cuts = _even_cuts(self._shapes, count)
        own = self._cuts[group.place] if group.place < count else [Cut(0, 0, 0)] * len(self._shapes)
        self.layout, self._own = layout.sliced(own), own
        self.lengths = [max(1, sum(map(Cut.numel, cuts, self._shapes))) for cuts in self._cuts]

    def cuts_by_parameter(self) -> dict[Tensor, Sequence[Cut]]:
        """Return each slice's part. Shards and empty parameters are left out."""
        pairs = zip(self.layout.entries, zip(*self._cuts, strict=True), strict=True)
        return {entry.param: cuts for entry, cuts in pairs if entry.cut is not None and entry.param.numel()}

    def spread(self, *whole: Sequence[Tensor | None]) -> None:
        """Each argument has a tensor for each parameter. Fill every slice of them from the rank that holds it."""
        for place, cuts in enumerate(self._cuts):
            pairs = (pair for tensors in whole for pair in zip(cuts, tensors, strict=True))
            self._group.broadcast([cut.of(each) for cut, each in pairs if cut.length and each is not None], place)

    def gather(self, own: Tensor) -> Tensor:
        """Return the vector of all parameters, given this rank's slice. The whole group must call this."""
        whole = own.new_empty(self.layout.node_length)
        _fill(self._parts(whole, self._own), own)
        self.spread(self._tensors(whole))
        return whole

    def take(self, whole: Tensor) -> Tensor:
        """Return this rank's slice."""
        return _flat(self._parts(whole, self._own), self.layout.length)

    def to_whole(self, joined: Tensor) -> Tensor:
        whole = joined.new_empty(self.layout.node_length)
        for cuts, part in zip(self._cuts, joined.split(self.lengths), strict=True):
            _fill(self._parts(whole, cuts), part)
        return whole

    def to_joined(self, whole: Tensor) -> Tensor:
        pairs = zip(self._cuts, self.lengths, strict=True)
        return torch.cat([_flat(self._parts(whole, cuts), length) for cuts, length in pairs])

    def _tensors(self, whole: Tensor) -> list[Tensor]:
        parts = whole.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _parts(self, whole: Tensor, cuts: Sequence[Cut]) -> list[Tensor]:
        return [cut.of(tensor) for cut, tensor in zip(cuts, self._tensors(whole), strict=True)]


def _even_cuts(shapes: Sequence[torch.Size], count: int) -> list[list[Cut]]:
    sizes, cuts = [shape.numel() for shape in shapes], [list[Cut]() for _ in range(count)]
    ends = [sum(sizes) * place / count for place in range(count + 1)]
    for shape, size, start in zip(shapes, sizes, itertools.accumulate(sizes, initial=0), strict=False):
        dim = next((dim for dim, length in enumerate(shape) if length > 1), 0)
        rows = shape[dim] if shape else 1
        tops = [min(rows, max(0, math.floor((end - start) * rows / max(1, size) + 0.5))) for end in ends]
        for place, (top, bottom) in enumerate(itertools.pairwise(tops)):
            cuts[place].append(Cut(dim, top, bottom - top))
    return cuts


def _fill(parts: Sequence[Tensor], flat: Tensor) -> None:
    sizes = [part.numel() for part in parts]
    values = flat[: sum(sizes)].split(sizes)
    torch._foreach_copy_(list(parts), [each.view(part.shape) for each, part in zip(values, parts, strict=True)])


def _flat(parts: Sequence[Tensor], length: int) -> Tensor:
    return torch.cat([*(part.flatten() for part in parts), parts[0].new_zeros(length - sum(map(Tensor.numel, parts)))])
