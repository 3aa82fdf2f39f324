"""Keeping learning-rate schedulers at the job's progress."""

import math
import warnings
from typing import Any

from torch import Tensor
from torch.optim import Optimizer, lr_scheduler


class Schedules:
    def __init__(self) -> None:
        self._followed: list[tuple[Any, Any]] = []  # Each scheduler, with its class's own `step`.
        self._ended: set[int] = set()
        self.must_restore_lrs = False

    def add(self, scheduler: Any, optimizer: Optimizer) -> None:
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            raise TypeError("ReduceLROnPlateau follows a metric, not steps: call its step() yourself")
        if not isinstance(scheduler, lr_scheduler.LRScheduler):
            raise TypeError(f"follow() takes a torch learning-rate scheduler, got {scheduler!r}")
        if scheduler.optimizer.param_groups[0] is not optimizer.param_groups[0]:
            raise ValueError("this scheduler belongs to another optimizer; make it from this AsyDAGP")
        if any(scheduler is other for other, _ in self._followed):
            return
        kind = type(scheduler)
        step = vars(kind).get("_own_step", kind.step)
        # A `scheduler.step()` left in the loop would run ahead. An attribute on the object would end up in
        # its state_dict, so it gets a subclass instead.
        members = {"step": lambda self, *_, **__: None, "_own_step": step, "__module__": kind.__module__}
        scheduler.__class__ = type(kind.__name__, (kind,), members)
        self._followed.append((scheduler, step))
        self.must_restore_lrs = True

    def advance_to(self, progress: int) -> None:
        if self.must_restore_lrs and self._followed:
            # Most schedulers scale the lr that they find, which a checkpoint of another step may have changed.
            last = self._followed[-1][0]
            _set_lrs(last, last.get_last_lr())
            self.must_restore_lrs = False
        while behind := [pair for pair in self._followed if self._is_behind(pair[0], progress)]:
            scheduler, step = min(behind, key=lambda pair: _position(pair[0]))
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r".*`lr_scheduler.step\(\)`|.*`optimizer.step\(\)`")
                step(scheduler)
            lrs = [float(group["lr"]) for group in scheduler.optimizer.param_groups]
            if min(lrs) < 0:  # A function such as 1 - step / n, taken past n.
                _set_lrs(scheduler, [max(0.0, lr) for lr in lrs])
                self._ended.add(id(scheduler))

    def _is_behind(self, scheduler: Any, progress: int) -> bool:
        return _position(scheduler) < min(progress, _end(scheduler)) and id(scheduler) not in self._ended


def _position(scheduler: Any) -> int:
    if isinstance(scheduler, lr_scheduler.ChainedScheduler):
        return _position(scheduler._schedulers[0])
    return scheduler.last_epoch


def _end(scheduler: Any) -> float:
    """The last step of a schedule that raises, or turns back up, after it."""
    if isinstance(scheduler, lr_scheduler.OneCycleLR):
        return scheduler.total_steps - 1
    if isinstance(scheduler, lr_scheduler.CosineAnnealingLR):
        return scheduler.T_max
    if isinstance(scheduler, lr_scheduler.SequentialLR):
        return max(scheduler._milestones, default=0) + _end(scheduler._schedulers[-1])
    if isinstance(scheduler, lr_scheduler.ChainedScheduler):
        return min(map(_end, scheduler._schedulers))
    return math.inf


def _set_lrs(scheduler: Any, lrs: list[Any]) -> None:
    for group, lr in zip(scheduler.optimizer.param_groups, lrs, strict=True):
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(float(lr))
        else:
            group["lr"] = float(lr)
