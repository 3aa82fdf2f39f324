"""A step of one rank of a group. It runs the method on its slice, and then all hold the whole result.

A wrapped optimizer runs on whole parameters on every rank, as under DDP, so it may use them in any way. For that the
ranks first fill them with their mixed slices, and the gradients with their corrected ones.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..method import rule
from ..method.policy import Plan
from ..method.rule import Heard, StepGains
from ..method.stride import Stride
from .group import Group
from .group_set import GroupSet
from .layout import Layout
from .lockstep import Point
from .reducer import Reducer
from .shards import check_mesh, is_sharded
from .slices import Slices
from .stepper import Groups, Stepper, Urge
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
        self._borrowed: list[bool] = []
        self._is_prompt = False  # So that all ranks learn of a divergence together, in the next check.

    def try_out(self) -> None:
        self._set.try_out()

    def begin(self) -> None:
        if not self._is_sharded:
            self._group.broadcast(self._params, 0)
            self.gather()
            self.reducer = Reducer(self._params, self._group)

    def share(self, tensors: Sequence[Tensor]) -> None:
        self._group.broadcast([tensor for tensor in tensors if not is_sharded(tensor)], 0)

    def linearise(self) -> None:
        self._set.linearise()

    def step(
        self,
        groups: Groups,
        heard: Sequence[Heard],
        plan: Plan,
        *,
        measure: bool,
        urge: Urge | None = None,
        on_heard: Callable[[], None] = lambda: None,
    ) -> None:
        def urge_as_one(product: float, old_push: float, push: float) -> rule.Scale:
            totals = self.lockstep.share(Point.STEP, product, old_push**2, push**2).sum(0)
            return 0.0 if urge is None else urge(totals[0], *np.sqrt(totals[1:]))

        may_urge = self.wrapped is None and self.regions  # `urge` goes by the graph, of which a rank may hear later.
        super().step(groups, heard, plan, measure=measure, urge=urge_as_one if may_urge else None, on_heard=on_heard)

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

    def _move(self, wrapped: Wrapped, stride: Stride | None) -> None:
        """Each slice has measured a stride. The optimizer takes their mean."""
        share = 0 if stride is None else self.layout.length
        rows = self.lockstep.share(Point.STEP, share, bool(wrapped.unused), *(stride or Stride()))
        stride = Stride(*np.average(rows[:, 2:], 0, rows[:, 0]).tolist()) if rows[:, 0].any() else None
        if rows[:, 1].any():
            flags = self.lockstep.all_of_each([place in wrapped.unused for place in range(len(self._params))])
            wrapped.unused = {place for place, flag in enumerate(flags) if flag}
        if self._is_sharded:
            wrapped.step(stride, self._damping)
            return
        with self._feeding() as fed:
            self._spread([wrapped.target(param) for param in self._params], fed)
            wrapped.step(stride, self._damping, fed=fed)

    @contextlib.contextmanager
    def _feeding(self) -> Iterator[list[Tensor]]:
        """Show whole tensors with x in this rank's slice. They borrow the gradients' memory where that will do."""
        entries, x = self.layout.entries, self.state.x
        self._borrowed = [param.grad is not None and param.grad.dtype == x.dtype for param in self._params]
        fed: list[Any] = [
            param.grad if is_borrowed else torch.empty_like(param, dtype=x.dtype)
            for param, is_borrowed in zip(self._params, self._borrowed, strict=True)
        ]
        own = [(entry.part(each), entry.view(x)) for entry, each in zip(entries, fed, strict=True) if entry.length]
        _swap(own)
        try:
            yield fed
        finally:
            for part, kept in own:
                part.copy_(kept)

    def _publish(self) -> None:
        torch.autograd.graph.increment_version(self._params)  # Autograd must refuse a graph built on the old values.
        if self.wrapped is None or self._is_sharded:
            self._spread(self._params)
        else:  # The gradients get their own values back.
            pairs = zip(self._params, self._borrowed, strict=True)
            self._spread(self._params, [param.grad if is_borrowed else None for param, is_borrowed in pairs])

    def _spread(self, *whole: Sequence[Any]) -> None:
        if not self._is_sharded:
            self._slices.spread(*whole)


def _swap(pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
    for one, other in pairs:
        kept = one.clone()
        one.copy_(other)
        other.copy_(kept)
