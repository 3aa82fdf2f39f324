"""Having the schedulers that a loop's body steps follow the job, at the rate at which it steps them."""

from collections.abc import Sequence
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..job.schedules import drives, position
from ..optimizer import AsyDAGP
from ..support.lookup import instances


class Schedulers:
    """`given` are those that the script has handed to its framework."""

    def __init__(self) -> None:
        self.given: list[Any] = []
        self._watched: dict[int, _Watch] = {}

    def begin_pass(self, optimizers: Sequence[AsyDAGP]) -> None:
        watched, self._watched = self._watched, {}
        for optimizer in optimizers:
            for scheduler in self._of(optimizer):
                if not optimizer._member.schedules.follows(scheduler):
                    watch = watched.get(id(scheduler))
                    is_kept = watch is not None and not watch.has_moved()
                    self._watched[id(scheduler)] = watch if watch and is_kept else _Watch(scheduler, optimizer)

    def end_turn(self) -> None:
        self._watched = {key: watch for key, watch in self._watched.items() if not watch.follow_if_steady()}

    def _of(self, optimizer: AsyDAGP) -> list[Any]:
        """An optimizer does not know its schedulers, so one that was not given has to be searched for."""
        found = [each for each in self.given if isinstance(each, LRScheduler) and drives(each, optimizer)]
        if not found and "initial_lr" in optimizer.param_groups[0]:
            found = [each for each in instances(LRScheduler) if hasattr(each, "_last_lr") and drives(each, optimizer)]
        parts = {id(part) for each in found for part in getattr(each, "_schedulers", ())}
        return [each for each in found if id(each) not in parts and not isinstance(each, ReduceLROnPlateau)]


class _Watch:
    def __init__(self, scheduler: Any, optimizer: AsyDAGP) -> None:
        self._scheduler, self._optimizer, member = scheduler, optimizer, optimizer._member
        self._lead = member.agreed_progress - member.steps  # Under DDP, a rank's steps plus this are the job's.
        self._steps = self._moved_at = member.steps
        self._position, self._rate = position(scheduler), 0.0

    def has_moved(self) -> bool:
        return position(self._scheduler) != self._position

    def follow_if_steady(self) -> bool:
        """It is steady once it has twice moved at the same rate."""
        member, before = self._optimizer._member, self._steps
        self._steps = steps = member.steps
        if steps == before or not self.has_moved():
            return False
        now, earlier_rate = position(self._scheduler), self._rate
        self._rate, self._position, self._moved_at = (now - self._position) / (steps - self._moved_at), now, steps
        if is_steady := self._rate == earlier_rate > 0:
            offset = 0 if member.has_rejoined else now - self._rate * (steps + self._lead)
            member.schedules.add(self._scheduler, self._optimizer, self._rate, offset)
        return is_steady
