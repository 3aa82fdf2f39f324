"""Keeping learning-rate schedulers at the job's progress.

`OneCycleLR` and `CosineAnnealingLR` stop at their end, in a sequence or a chain too, and any schedule stops where it
would turn negative.
"""

import contextlib
import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer, lr_scheduler

from ..model.facade import plain

_OURS = ("step", "state_dict", "__reduce_ex__")


class _Followed(NamedTuple):
    scheduler: Any
    rate: float  # Its steps for each of the job's.

    def job_step(self) -> float:
        return position(self.scheduler) / self.rate


class Schedules:
    """Attributes:
    must_restore_lrs: whether a checkpoint has changed the groups' lrs.
    give_progress: whether they tell the job's step, since a checkpoint did not.
    """

    def __init__(self) -> None:
        self._followed: list[_Followed] = []
        self._ended: set[int] = set()
        self.must_restore_lrs = self.give_progress = False

    def add(self, scheduler: Any, optimizer: Optimizer, rate: float = 1) -> None:
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            raise TypeError("ReduceLROnPlateau follows a metric, not steps: call its step() yourself")
        if not isinstance(scheduler, lr_scheduler.LRScheduler):
            raise TypeError(f"follow() takes a torch learning-rate scheduler, got {scheduler!r}")
        if not drives(scheduler, optimizer):
            raise ValueError("this scheduler belongs to another optimizer; make it from this AsyDAGP")
        if self.follows(scheduler):
            return
        self._followed.append(_Followed(scheduler, rate))
        # A `scheduler.step()` left in the loop would run ahead. What stops it must stay out of copies and checkpoints.
        vars(scheduler).update(
            step=lambda *_, **__: None,
            state_dict=lambda: _unfollowed(scheduler, scheduler.optimizer).state_dict(),
            __reduce_ex__=lambda _: (copy.copy, (_unfollowed(scheduler, plain(scheduler.optimizer)),)),
        )
        self.must_restore_lrs = True

    def follows(self, scheduler: Any) -> bool:
        return any(scheduler is each.scheduler for each in self._followed)

    def point_out_unfollowed(self, groups: Sequence[dict[str, Any]], progress: int) -> None:
        """For a rank that has rejoined. Only the user knows whether a scheduler counts steps or epochs."""
        if not self._followed and any("initial_lr" in group for group in groups):
            warnings.warn(
                f"this rank has joined at the job's step {progress}, but its scheduler goes on from where it stood. "
                "Call opt.follow(scheduler) to keep it at the job's progress",
                RuntimeWarning,
                stacklevel=2,
            )

    def furthest(self) -> int:
        """Return the job's step that the schedulers have come to."""
        return max((int(each.job_step()) for each in self._followed), default=0)

    def advance_to(self, progress: int) -> None:
        if self.must_restore_lrs and self._followed:
            # Most schedulers scale the lr that they find, which a checkpoint of another step may have changed.
            for scheduler, *_ in self._followed:
                _set_lrs(scheduler, scheduler.get_last_lr())
            self.must_restore_lrs = False
        while behind := [each for each in self._followed if self._is_behind(each.scheduler, each.rate * progress)]:
            scheduler = min(behind, key=_Followed.job_step).scheduler
            with out_of_turn():
                type(scheduler).step(scheduler)
            lrs = [float(group["lr"]) for group in scheduler.optimizer.param_groups]
            if min(lrs) < 0:  # A function such as 1 - step / n, taken past n.
                _set_lrs(scheduler, [max(0.0, lr) for lr in lrs])
                self._ended.add(id(scheduler))

    def _is_behind(self, scheduler: Any, goal: float) -> bool:
        return position(scheduler) + 1 <= min(goal + 1e-9, _end(scheduler)) and id(scheduler) not in self._ended


@contextlib.contextmanager
def out_of_turn() -> Iterator[None]:
    """For stepping a scheduler by the job's steps. torch would warn that this rank's optimizer has not stepped."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*`lr_scheduler.step\(\)`|.*`optimizer.step\(\)`")
        yield


def _unfollowed(scheduler: Any, optimizer: Optimizer) -> Any:
    """Return a twin that steps as usual, on another optimizer."""
    twin: Any = object.__new__(type(scheduler))
    vars(twin).update(
        {name: value for name, value in vars(scheduler).items() if name not in _OURS}, optimizer=optimizer
    )
    if hasattr(twin, "_schedulers"):
        twin._schedulers = [_unfollowed(part, optimizer) for part in twin._schedulers]
    return twin


def drives(scheduler: Any, optimizer: Optimizer) -> bool:
    return any(scheduler.optimizer.param_groups[0] is group for group in optimizer.param_groups)


def position(scheduler: Any) -> int:
    if isinstance(scheduler, lr_scheduler.ChainedScheduler):
        return position(scheduler._schedulers[0])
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
    for group, lr in zip(scheduler.optimizer.param_groups, lrs, strict=False):  # A group may have been added since.
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(float(lr))
        else:
            group["lr"] = float(lr)
