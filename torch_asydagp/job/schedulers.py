"""Keeping learning-rate schedulers at the job's progress.

`OneCycleLR` and `CosineAnnealingLR` stop at their end, in a sequence or a chain too, and any schedule stops where it
would turn negative.
"""

import contextlib
import copy
import math
import statistics
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer, lr_scheduler

from ..model.facade import plain
from ..transport import Topic, Transport

_OURS = ("step", "state_dict", "__reduce_ex__")
_LRS = Topic("lrs", [float])
_STEADY_STEPS = 3
_MOST_EPOCHS = 500  # In a schedule that counts them.
_ADVICE = (
    "follow() is for a scheduler that counts steps. If this one counts epochs, leave follow() out, and call its "
    "step() after each `for batch in opt.batches(loader, epoch + 1)`"
)


class _Followed:
    """The script's own calls of its `step()` tell what it counts.

    Attributes:
        rate: its steps for each of the job's.
    """

    def __init__(self, scheduler: Any, rate: float) -> None:
        self.scheduler, self.rate, self._is_called, self._peak_lr = scheduler, rate, False, max(_lrs(scheduler))
        self._steps = self._calls = 0  # Each since the last of the other.
        self._counts: deque[int] = deque(maxlen=_STEADY_STEPS)

    def job_step(self) -> float:
        return position(self.scheduler) / self.rate

    def count_call(self) -> None:
        if self._steps > 1:
            name = type(self.scheduler).__name__
            raise RuntimeError(f"{name}.step() was called only once in {self._steps} steps, but {_ADVICE}")
        self._is_called, self._steps, self._calls = True, 0, self._calls + 1

    def count_step(self) -> None:
        """A loop that accumulates may call it for each batch. A GradScaler's skips follow no such pattern."""
        self._counts.append(self._calls)
        self._steps, self._calls = self._steps + 1, 0
        if self._counts.count(self._counts[0]) == _STEADY_STEPS:
            self.rate = max(self.rate, self._counts[0])

    def check_lr(self, lr: float, *, has_just_begun: bool) -> None:
        """With no call to go by, refuse a schedule that is all but over before half an epoch is."""
        self._peak_lr = max(self._peak_lr, lr)
        is_early = has_just_begun and position(self.scheduler) <= _MOST_EPOCHS
        if is_early and not self._is_called and lr < 0.11 * self._peak_lr:
            raise RuntimeError(
                f"{type(self.scheduler).__name__} has cut the lr to {lr:.2g} after {position(self.scheduler)} steps, "
                f"early in the first epoch. {_ADVICE}. If it does count steps, call its step() after each one"
            )


class Schedules:
    """Attributes:
    must_restore_lrs: whether a checkpoint has changed the groups' lrs.
    hears_calls: whether a scheduler's `step()` is the script's word, and not a framework's by the job's steps.
    give_progress: whether they tell the job's step, since a checkpoint did not.
    """

    def __init__(self) -> None:
        self._followed: list[_Followed] = []
        self._ended: set[int] = set()
        self.must_restore_lrs = self.give_progress = False
        self.hears_calls = True
        self._posted: Any = None

    def add(self, scheduler: Any, optimizer: Optimizer, rate: float = 1) -> None:
        if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau):
            raise TypeError("ReduceLROnPlateau follows a metric, not steps: call its step() yourself")
        if not isinstance(scheduler, lr_scheduler.LRScheduler):
            raise TypeError(f"follow() takes a torch learning-rate scheduler, got {scheduler!r}")
        if not drives(scheduler, optimizer):
            raise ValueError("this scheduler belongs to another optimizer; make it from this AsyDAGP")
        if self.follows(scheduler):
            return
        self._followed.append(followed := _Followed(scheduler, rate))
        # A `scheduler.step()` left in the loop would run ahead. What stops it must stay out of copies and checkpoints.
        vars(scheduler).update(
            step=lambda *_, **__: followed.count_call(),
            state_dict=lambda: _unfollowed(scheduler, scheduler.optimizer).state_dict(),
            __reduce_ex__=lambda _: (copy.copy, (_unfollowed(scheduler, plain(scheduler.optimizer)),)),
        )
        self.must_restore_lrs = True

    def follows(self, scheduler: Any) -> bool:
        return any(scheduler is each.scheduler for each in self._followed)

    def share_lrs(self, groups: Sequence[dict[str, Any]], transport: Transport, *, is_outside: bool) -> None:
        """Call this before each step. A rank that has rejoined is outside, and takes the others' lrs.

        A scheduler that nobody follows has started from the beginning there.
        """
        if self._followed or not self.hears_calls or not any("initial_lr" in group for group in groups):
            return
        if not is_outside:
            if self._posted != (lrs := (transport, [float(group["lr"]) for group in groups])):
                self._posted = lrs
                transport.post(_LRS, lrs[1], urgent=False)
        elif posts := [each for each in transport.posts(_LRS).values() if len(each) == len(groups)]:
            set_lrs(groups, [statistics.median(column) for column in zip(*posts, strict=True)])

    def furthest(self) -> int:
        """Return the job's step that the schedulers have come to."""
        return max((int(each.job_step()) for each in self._followed), default=0)

    def count_step(self) -> None:
        for each in self._followed if self.hears_calls else ():
            each.count_step()

    def advance_to(self, progress: int, *, has_just_begun: bool) -> None:
        if self.must_restore_lrs and self._followed:
            # Most schedulers scale the lr that they find, which a checkpoint of another step may have changed.
            for each in self._followed:
                set_lrs(each.scheduler.optimizer.param_groups, each.scheduler.get_last_lr())
            self.must_restore_lrs = False
        while behind := [each for each in self._followed if self._is_behind(each.scheduler, each.rate * progress)]:
            scheduler = (followed := min(behind, key=_Followed.job_step)).scheduler
            with out_of_turn():
                type(scheduler).step(scheduler)
            followed.check_lr(max(lrs := _lrs(scheduler)), has_just_begun=has_just_begun)
            if min(lrs) < 0:  # A function such as 1 - step / n, taken past n.
                set_lrs(scheduler.optimizer.param_groups, [max(0.0, lr) for lr in lrs])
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


def _lrs(scheduler: Any) -> list[float]:
    return [float(group["lr"]) for group in scheduler.optimizer.param_groups]


def set_lrs(groups: Sequence[dict[str, Any]], lrs: Sequence[Any]) -> None:
    for group, lr in zip(groups, lrs, strict=False):  # A group may have been added since.
        if isinstance(group["lr"], Tensor):
            group["lr"].fill_(float(lr))
        else:
            group["lr"] = float(lr)
