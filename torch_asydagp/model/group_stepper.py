"""A step of one rank of a group. It runs the method on its slice, and then all hold the whole result.

A wrapped optimizer runs on whole parameters on every rank, as under DDP, so it may use them in any way. For that the
ranks first fill them with their mixed slices, and the gradients with their corrected ones.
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
        rows = self.lockstep.share(Point.STEP, share, bool(wrapped.unused), *(stride or Stride()))
        stride = Stride(*np.average(rows[:, 2:], 0, rows[:, 0]).tolist()) if rows[:, 0].any() else None
        if rows[:, 1].any():
            flags = self.lockstep.all_of_each([place in wrapped.unused for place in range(len(self._params))])
            wrapped.unused = {place for place, flag in enumerate(flags) if flag}
        if self._is_sharded:
            wrapped.step(stride, self.rates.damping)
            return
        with self._feeding() as fed:
            self._spread([wrapped.target(param) for param in self._params], fed)
            wrapped.step(stride, self.rates.damping, fed=fed)

    @contextlib.contextmanager
    def _feeding(self) -> Iterator[list[Tensor]]:
        """Show whole tensors with x in this rank's slice. They borrow the gradients' memory where that will do."""
        x = self.state.x
        fed = {
            param: torch.empty_like(param, dtype=x.dtype) if gradient is None else gradient
            for param, gradient in zip(self._params, self._borrowed(), strict=True)
        }
        own = [(entry.part(fed[entry.param]), entry.view(x)) for entry in self.layout.held]
        _swap(own)
        try:
            yield list(fed.values())
        finally:
            for part, kept in own:
                part.copy_(kept)

    def _publish(self) -> None:
        torch.autograd.graph.increment_version(self._params)  # Autograd must refuse a graph built on the old values.
        if self.wrapped is None or self._is_sharded:
            self._spread(self._params)
        else:  # The gradients get their own values back.
            self._spread(self._params, self._borrowed())

    def _borrowed(self) -> list[Tensor | None]:
        gradients = (param.grad for param in self._params)
        return [each if each is not None and each.dtype == self.layout.dtype else None for each in gradients]

    def _spread(self, *whole: Sequence[Any]) -> None:
        if not self._is_sharded:
            self._slices.spread(*whole)


def _swap(pairs: Sequence[tuple[Tensor, Tensor]]) -> None:
    for one, other in pairs:
        kept = one.clone()
        one.copy_(other)
        other.copy_(kept)
