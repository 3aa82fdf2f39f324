"""A step of one rank of a group. It runs the method on its slice, and then all hold the whole result.

A wrapped optimizer runs on whole parameters on every rank, as under DDP. One that is elementwise needs the mixed values
and the corrected gradient only in this rank's slice. Elsewhere it gets the group's plain gradient, and its moves are
overwritten. So the ranks' moments differ, but each rank's can stand in for all. Any other optimizer may use its inputs
in any way, so the ranks first send each other those, which makes three broadcasts of the model in the place of one.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..method import rule
from ..method.rule import Heard, StepGains
from ..method.stride import Stride
from ..support.memory import copy_all
from .group import Group
from .group_set import GroupSet
from .layout import Layout
from .lockstep import Point
from .rates import Groups
from .reducer import Reducer
from .shards import check_mesh, is_sharded
from .slices import Slices
from .stepper import Stepper, Urge
from .wrapped import Wrapped


class GroupStepper(Stepper):
    """The whole group must make each call together, unless it only reads or is said not to."""

    def __init__(
        self,
        layout: Layout,
        groups: Groups,
        inner: Any,
        constraint: Any,
        models: list[nn.Module],
        group: Group,
        slices: int,
    ) -> None:
        self._group, self._params = group, [entry.param for entry in layout.entries]
        self._is_sharded = any(map(is_sharded, self._params))
        if self._is_sharded:
            check_mesh(((entry.name, entry.param) for entry in layout.entries), group.ranks, slices)
        self._slices = Slices(layout, group, slices)
        self._set = GroupSet(self._slices, group, groups, constraint, models)
        super().__init__(self._slices.layout, [self._set.region()] if self._set else [], groups, inner, group.lockstep)
        self.bounds, self.place, self.lengths = self._set.bounds, group.place, self._slices.lengths
        self.shard = [group.place] if self._is_sharded else []
        self.cuts = self._slices.cuts_by_parameter()
        self._is_prompt = False  # So that all ranks learn of a divergence together, in the next check.

    def try_out(self) -> None:
        self._set.try_out()

    def begin(self) -> None:
        if not self._is_sharded:
            self._group.broadcast(self._params, 0)
            self.gather()
            self.reducer = Reducer(self._params, self._group)

    def share(self, tensors: Sequence[Tensor], place: int = 0) -> None:
        self._group.broadcast([tensor for tensor in tensors if not is_sharded(tensor)], place)

    def linearise(self) -> None:
        self._set.linearise()

    def relay(self, heard: Sequence[Heard], gains: StepGains) -> None:
        super().relay(heard, gains)
        self._spread(self._params)

    @contextlib.contextmanager
    def evaluating(self, *, for_good: bool) -> Iterator[None]:
        with super().evaluating(for_good=for_good):
            self._set.gather_parameters()
            yield

    def scatter(self) -> None:
        super().scatter()
        self._spread(self._params)

    def nearest(self, joined: Tensor, tolerance: float) -> tuple[Tensor, list[str]]:
        """A rank calls this alone."""
        return self._set.nearest(joined, tolerance)

    def _urge_of_node(self, urge: Urge | None) -> Urge | None:
        def as_one(product: float, old_push: float, push: float) -> rule.Scale:
            totals = self.lockstep.share(Point.STEP, product, old_push**2, push**2).sum(0)
            return 0.0 if urge is None else urge(totals[0], *np.sqrt(totals[1:]))

        # `urge` goes by the graph, of which a rank may hear later than the rest of its group.
        return as_one if self.wrapped is None and self.regions else None

    def _move(self, wrapped: Wrapped, stride: Stride | None) -> None:
        """Each slice has measured a stride. The optimizer takes their mean."""
        share = 0 if stride is None else self.layout.length
        rows = self.lockstep.share(
            Point.STEP, share, bool(wrapped.unused), wrapped.is_elementwise, *(stride or Stride())
        )
        stride = Stride(*np.average(rows[:, 3:], 0, rows[:, 0]).tolist()) if rows[:, 0].any() else None
        if rows[:, 1].any():
            flags = self.lockstep.all_of_each([place in wrapped.unused for place in range(len(self._params))])
            wrapped.unused = {place for place, flag in enumerate(flags) if flag}
        if self._is_sharded:
            wrapped.step(stride, self.rates.damping)
            return
        # Of the elementwise ones, only SGD with Nesterov's momentum writes to its gradients.
        is_elementwise = bool(rows[:, 2].all())
        with self._feeding(borrows=is_elementwise and not any(map(_is_nesterov, wrapped.inner.param_groups))) as fed:
            if not is_elementwise:
                self._spread([wrapped.target(param) for param in self._params], fed)
            wrapped.step(stride, self.rates.damping, fed=fed)

    @contextlib.contextmanager
    def _feeding(self, *, borrows: bool) -> Iterator[list[Tensor]]:
        """Show whole gradients with x in this rank's slice. If it `borrows`, they are the user's own for the while."""
        x, gradients = self.state.x, [param.grad for param in self._params]
        fed, copies = list[Tensor](), list[tuple[Tensor, Tensor]]()
        for param, gradient in zip(self._params, gradients, strict=True):
            if gradient is None:
                gradient = torch.zeros_like(param, dtype=x.dtype)
            elif not borrows or gradient.dtype != x.dtype:
                copies.append((torch.empty_like(param, dtype=x.dtype), gradient))
                gradient = copies[-1][0]
            fed.append(gradient)
        kept, own = torch.empty_like(x), [(entry, entry.part(fed[place])) for place, entry in self._slots.held]
        copy_all(copies)
        copy_all((entry.view(kept), part) for entry, part in own)
        try:
            copy_all((part, entry.view(x)) for entry, part in own)
            yield fed
        finally:
            copy_all((part, entry.view(kept)) for entry, part in own)

    def _publish(self) -> None:
        torch.autograd.graph.increment_version(self._params)  # Autograd must refuse a graph built on the old values.
        self._spread(self._params)

    def _spread(self, *whole: Sequence[Any]) -> None:
        if not self._is_sharded:
            self._slices.spread(*whole)


def _is_nesterov(group: dict[str, Any]) -> bool:
    return bool(group.get("nesterov"))
