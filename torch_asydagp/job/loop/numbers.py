"""Sharing an epoch's work under a trainer that counts its own steps.

A trainer validates, saves and stops at step numbers, with collectives. So the numbers are kept at the job's progress:
a quick rank computes a number more than once, and a slow one skips some. It may repeat a number only if that made no
collective, and skip it only if another rank has been through it without one. So every rank makes every collective once,
at the same number, and if each step makes one the ranks go in step. All compute the epoch's last number.
"""

import contextlib
from collections.abc import Callable, Generator

from ...model.lockstep import Point
from ...transport import Topic
from ..data.feeds import SharedRows
from ..manager import Manager
from ..progress import BATCHES
from .turns import Budget, Loop
from .work import Feed, RowsBudget

_STOPPED = Topic("stopped", [int])  # The loop, the number after which to stop, and whether that is for good.
_PAUSED = Topic("paused_at", [int])  # The loop, and the next number.
_SLACK = 2  # News of the job's progress is a little late. This also spares ranks of equal speed any repeats.


class StepNumbers(Budget):
    """The numbers from `first` of one epoch, counted from its start.

    Args:
        feed: the source of the batches, or None if the trainer reads them itself.
        batches: those of the epoch under DDP, or fewer if training ends within it.
        each: the batches in one step.
        shares: whether quick ranks take more steps. Otherwise they only stand in for lost ones.
        pick: given the numbers that this rank may go on with, it picks one.
        origin: the job's batches at this epoch's number 0, if another rank has told them.

    Attributes:
        next: the lowest number that this rank has yet to pass.
    """

    may_regroup = True

    def __init__(
        self,
        manager: Manager,
        feed: Feed | None,
        epoch: int,
        first: int,
        batches: float,
        each: int,
        *,
        shares: bool,
        pick: Callable[[range], int] = lambda numbers: numbers[-1],
        origin: int | None = None,
    ) -> None:
        self._manager, self._sync, self._loop, self._pick = manager, manager.sync, Loop(manager), pick
        self.next, self._last = first, int(-(-min(batches, 1 << 52) // each)) - 1
        self._per_number, self._shares, self._feed = each * manager.size, shares, feed
        self.origin = manager.progress.agreed[BATCHES] - first * self._per_number if origin is None else origin
        self._clean: int | None = None  # The last number that is known to make no collective.
        self._stop: list[int] = []
        self._number = first
        self._first, self._each = first, each
        self._work: Budget | None = None
        if isinstance(feed, SharedRows):
            feed.ledger.skip_to(epoch)
            self._work = RowsBudget(feed, self._loop.index, epoch, int(batches), int(batches) - self._last * each)
        elif shares:
            self._work = _Until(lambda: self._job() >= self._last)

    def __iter__(self) -> Generator[int, None, None]:
        """Yield the numbers to compute. One below `next` is a repeat, and one above it skips those between."""
        sync = self._sync
        with contextlib.closing(self._loop.turns(self)) as turns:
            for _ in turns:
                number = int(self._manager.lockstep.share(Point.TURN, self._choose(), serve=sync.serve).min())
                if number > self.next:
                    self._clean = number - 1
                    sync.move_to(number)
                calls, self._number = sync.calls.total, max(number, self.next - 1)
                yield number
                self.next = max(self.next, number + 1)
                sync.move_to(self.next)
                self._clean = number if sync.calls.total == calls else self._clean
                if not self._shares:
                    sync.keep_pace()
        if self.stopped_at() is None and self._first <= self._last:
            self._number = self._last
            yield self._last
            self.next = self._last + 1

    def stop(self, *, for_good: bool = True) -> None:
        """The trainer wants to stop after this number. The others do too, even if they see no cause themselves."""
        if not self._stop and self._number < self._last:
            self._stop = [self._loop.index, self._number, int(for_good)]
            if self._manager.transport is not None and self._manager.is_open:
                self._manager.transport.post(_STOPPED, self._stop)

    def stopped_at(self) -> int | None:
        return max((post[1] for post in self._stops()), default=None)

    def has_stopped_for_good(self) -> bool:
        return any(post[2] for post in self._stops())

    def furthest(self) -> int:
        """After a stop, return the highest `next` of all ranks."""
        posts = [] if self._manager.transport is None else self._manager.transport.posts(_PAUSED).values()
        return max([self.next, *(post[-1] for post in posts if post[:1] == [self._loop.index])])

    def begin(self) -> None:
        self._sync.move_to(self.next)
        if self._work is not None:
            self._work.begin()
        if isinstance(self._feed, SharedRows):
            self._feed.ledger.grain = self._feed.rows.batch_size * self._each
            self._feed.ledger.shares = self._shares

    def has_turn(self) -> bool:
        if (stopped_at := self.stopped_at()) is not None:
            return self.next <= stopped_at
        if self._first >= self._last:
            return False
        has_work = self._work is not None and self._work.has_turn()
        # Some rank must go through each number, with a spare batch if need be, since it may hold a collective.
        return has_work or (self.next < self._last and (not self._shares or self._is_front()))

    def may_get_turn(self) -> bool:
        return self._work is not None and self._work.may_get_turn()

    def is_spent(self) -> bool:
        if self.stopped_at() is not None or self._first >= self._last:
            return True
        has_passed_all = max([self.next, *self._positions().values()]) >= self._last
        return has_passed_all and (self._work is None or self._work.is_spent())

    def pause(self) -> None:
        if self._manager.has_company and self._manager.transport is not None:
            self._manager.transport.post(_PAUSED, [self._loop.index, self.next], urgent=False)
        if self._work is not None:
            self._work.pause()

    def end(self) -> None:
        if self._work is not None:
            self._work.end()

    def _stops(self) -> list[list[int]]:
        posts = [] if self._manager.transport is None else self._manager.transport.posts(_STOPPED).values()
        return [post for post in (self._stop, *posts) if len(post) == 3 and post[0] == self._loop.index]

    def _job(self) -> float:
        """Return the steps that DDP would have taken in this epoch, for the batches that the job has."""
        return (self._manager.progress.total(BATCHES) - self.origin) / self._per_number

    def _positions(self) -> dict[int, int]:
        era = self._sync.era
        places = ((rank, post["at"]) for rank, post in self._sync.places().items() if len(post["at"]) == 2)
        return {rank: at[1] if at[0] == era else self._last for rank, at in places if at[0] >= era}

    def _is_front(self) -> bool:
        """Whether no other rank has come as far. While rows are left, their holders will go on."""
        own = self.next, -self._manager.rank
        is_front = all((position, -rank) < own for rank, position in self._positions().items())
        return is_front and (self._work is None or self._work.is_spent())

    def _choose(self) -> int:
        sync, highest = self._sync, self._last - 1
        if self.next > highest:  # Rows are left, or another rank needs a spare turn.
            return highest if self._clean is None else self._clean
        if not self._shares:
            return self.next
        positions, places = self._positions(), sync.places()
        alike = {
            rank: at for rank, at in positions.items() if rank in places and places[rank]["settled"] == sync.calls.total
        }
        awaited = [at for rank, at in alike.items() if sync.is_ahead_in_calls(places[rank])]
        if (stopped_at := self.stopped_at()) is not None:
            awaited.append(stopped_at)
        cleared = max([self.next, *alike.values()])
        if awaited:
            return min(max(self.next, min(*awaited, cleared)), highest)
        wanted = int(self._job())
        if self._clean == self.next - 1 and self.next > wanted + _SLACK and not (self._work and self._work.is_spent()):
            return self.next - 1
        return self._pick(range(self.next, min(max(self.next, wanted), cleared, highest) + 1))


class _Until(Budget):
    def __init__(self, is_over: Callable[[], bool]) -> None:
        self._is_over = is_over

    def has_turn(self) -> bool:
        return not self._is_over()
