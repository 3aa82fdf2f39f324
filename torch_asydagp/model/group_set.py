"""A group's set: the intersection of its ranks' sets, each of which only its own rank can project onto.

This is Dykstra's method, in which the rank that would move x furthest goes next:

    y_i = project_i(x + q_i)        on every rank i
    q_j = x + q_j - y_j,  x = y_j   for the j whose y_j is furthest from x

So sets that are the same, or of which only one is active, take one round and a second to confirm it. Otherwise a step
stops once the moves have shrunk tenfold, and the next goes on from its q. The fixed point is then still exact.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..constraints.combine import dykstra_tolerance
from .group import Group
from .layout import Layout
from .lockstep import Point
from .regions import Region, find_regions, nearest, project_all, try_out
from .shards import is_sharded
from .slices import Slices
from .unsharded import Unsharded

_MOST_ROUNDS, _SHRINKING = 20, 0.1


class GroupSet:
    """All ranks of the group make it together. It is false if none of them has a set."""

    def __init__(
        self, slices: Slices, group: Group, groups: Sequence[dict[str, Any]], constraint: Any, models: list[nn.Module]
    ) -> None:
        self._slices, self._group, params = slices, group, [entry.param for entry in slices.layout.entries]
        self._unsharded = Unsharded(params, models) if is_sharded(params[0]) else None
        if self._unsharded is not None:
            groups = [{**each, "params": self._unsharded.twins_of(each["params"])} for each in groups]
        self._layout = Layout(groups, {}, {param for _, param in slices.layout.local})
        self._regions = find_regions(self._layout, groups, constraint)
        self.bounds = self._regions[0].bounds if self._regions else None
        if self.bounds is not None and self._unsharded is not None and not models:
            raise ValueError("AtMost on a sharded model needs model=, to call its function on whole parameters")
        has = group.lockstep.share(Point.START, bool(self._regions), self.bounds is not None)
        self._has_set, self._has_bounds = map(bool, has.max(0))
        self._kept: tuple[Tensor | None, Tensor, set[int]] | None = None  # q, the sum of all q, and who has one.

    def __bool__(self) -> bool:
        return self._has_set

    def region(self) -> Region:
        layout = self._slices.layout
        return Region(slice(0, layout.length), sorted({entry.group for entry in layout.entries}), self._project)

    def try_out(self) -> None:
        self.gather_parameters()
        with self._whole_model():
            try_out(self._regions, self._layout.zeros())

    def gather_parameters(self) -> None:
        """The whole group must call this before a rank calls its bounds' functions."""
        if self._has_bounds and self._unsharded is not None:
            self._unsharded.gather()

    def linearise(self) -> None:
        self.gather_parameters()
        if self.bounds is not None:
            with self._whole_model():
                self.bounds.linearise()

    def nearest(self, joined: Tensor, tolerance: float) -> tuple[Tensor, list[str]]:
        """For this rank's own set, and with no other rank's help. See `regions.nearest`."""
        if not self._regions:
            return joined, []
        with self._whole_model():
            whole, broken = nearest(self._regions, self._layout, self._slices.to_whole(joined), tolerance)
        return self._slices.to_joined(whole), broken

    def _whole_model(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self._unsharded is None else self._unsharded.in_place()

    def _project(self, own: Tensor) -> Tensor:
        z, group = self._slices.gather(own), self._group
        push, total, pushers = self._kept or (None, None, set())
        x, tolerance = z if total is None else z - total, dykstra_tolerance(z.dtype) * max(1.0, z.norm().item())
        enough = 0.0
        for _ in range(_MOST_ROUNDS):
            start = x if push is None else x + push
            y = project_all(self._regions, start)
            moves = group.lockstep.share(Point.STEP, 0.0 if y is x else torch.dist(y, x).item())[:, 0]
            if not math.isfinite(moves.sum()):
                raise FloatingPointError("the constraint returned NaN or infinite values; nothing was sent")
            if moves.max() <= enough:
                break
            enough = enough or max(tolerance, _SHRINKING * moves.max())
            pushers.add(furthest := int(moves.argmax()))
            push, x = (start - y, y) if furthest == group.place else (push, torch.empty_like(x))
            group.broadcast([x], furthest)
        self._kept = (push, z - x, pushers) if len(pushers) > 1 or moves.max() > tolerance else None
        return self._slices.take(x)
