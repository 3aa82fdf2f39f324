"""Averaging a group's gradients during the backward pass, with DDP's reducer.

DDP starts it from the wrapper's forward pass. Here the first gradient does, so a script may call any part of its model.
"""

import functools
import time
import weakref
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .group import BUCKET_BYTES, Group

_FIRST_BUCKET_BYTES = 1 << 20


class Reducer:
    """Its buckets are the gradients' memory.

    Attributes:
        is_deferred: while this is set, gradients only add up, as within DDP's `no_sync()`.
        weight: this rank's in the mean, over the mean one. What was averaged before stays as it is under that.
    """

    def __init__(self, params: Sequence[Tensor], group: Group) -> None:
        c10d: Any = dist
        self._params, self._lockstep = list(params), group.lockstep
        buckets, limits = c10d._compute_bucket_assignment_by_size(self._params, [_FIRST_BUCKET_BYTES, BUCKET_BYTES])
        self._reducer: Any = c10d.Reducer(
            self._params, buckets[::-1], limits[::-1], group.channel(params[0].device), gradient_as_bucket_view=True
        )
        self._reducer._remove_autograd_hooks()  # They would not outlive a wrapped optimizer's wider stand-ins.
        self._awaited: set[int] | None = None
        self._lacking: set[int] = set()  # Those that have a gradient only because the reducer has given them one.
        self.is_deferred = self._is_averaged = False
        self.weight = 1.0
        self._hooks = [
            param.register_post_accumulate_grad_hook(functools.partial(_tell, weakref.ref(self), index))
            for index, param in enumerate(params)
        ]

    @property
    def is_due(self) -> bool:
        """Whether the gradients were deferred, or were not made by a backward pass."""
        return not self._is_averaged

    @property
    def has_lacking(self) -> bool:
        return bool(self._lacking)

    def average_now(self) -> None:
        with torch.enable_grad():  # The reducer works only within a backward pass.
            root = torch.zeros((), requires_grad=True)
            root.register_post_accumulate_grad_hook(self._begin_alone)
            root.backward()

    def end_step(self, *, any_lacks: bool) -> None:
        """Take away again the gradients that no rank had, so that an optimizer leaves those parameters alone."""
        if any_lacks:
            is_unused = self._lockstep.all_of_each([index in self._lacking for index in range(len(self._params))])
            for param in (param for param, flag in zip(self._params, is_unused, strict=True) if flag):
                param.grad = None
        self._lacking, self._is_averaged = set(), False

    def close(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()
        self._reducer = None

    def _on_gradient(self, index: int) -> None:
        self._lacking.discard(index)
        if self.is_deferred:
            self._is_averaged = False
        else:
            self._begin().discard(index)
            self._hand_over(index)

    def _hand_over(self, index: int) -> None:
        if self.weight != 1 and (gradient := self._params[index].grad) is not None:
            gradient.detach().mul_(self.weight)
        self._reducer._autograd_hook(index)

    def _begin(self) -> set[int]:
        if self._awaited is None:
            self._awaited = set(range(len(self._params)))
            self._lockstep.reductions, self._lockstep.held_since = self._lockstep.reductions + 1, time.monotonic()
            self._reducer.prepare_for_forward()
            self._reducer._rebuild_buckets()  # Once, in the order in which the first pass made its gradients.
            self._reducer.prepare_for_backward([])
            _after_backward(self._add_the_rest)
        return self._awaited

    def _begin_alone(self, _: Tensor) -> None:
        self._begin()

    def _add_the_rest(self) -> None:
        awaited, self._awaited = self._awaited or set(), None
        self._lacking.update(index for index in awaited if self._params[index].grad is None)
        for index in sorted(awaited, reverse=True):
            self._hand_over(index)
        _after_backward(self._end)  # After the reducer's own, which waits for the buckets.

    def _end(self) -> None:
        self._is_averaged, self._lockstep.held_since = True, None


def _tell(reducer: "weakref.ref[Reducer]", index: int, _: Tensor) -> None:
    if (alive := reducer()) is not None:
        alive._on_gradient(index)


def _after_backward(callback: Any) -> None:
    torch.autograd.Variable._execution_engine.queue_callback(callback)
