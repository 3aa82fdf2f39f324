"""Letting the ranks out of a shared loop only when none of them needs another to take more turns.

Ranks take different numbers of turns, so one may stand in a collective that another has yet to come to. A rank whose
loop is over therefore pauses. It takes another turn while a rank in the loop has made more collectives, and leaves
once all have paused.
"""

import time
from collections.abc import Callable, Set
from typing import NamedTuple

from ..support.checks import name_ranks
from ..transport import Phase
from .ending import Intent
from .meetings import Meetings
from .rank import Rank

_SPARE_TURNS, _LEAST_SECONDS = 100, 5.0


class _Debt(NamedTuple):
    """When this rank found itself behind, and by how many collectives."""

    collectives: int
    turns: int
    time: float
    lead: int


class Closing:
    """For one loop, which begins now."""

    def __init__(self, rank: Rank, meetings: Meetings, index: int) -> None:
        assert rank.transport is not None
        self._rank, self._meetings, self._index, self._transport = rank, meetings, index, rank.transport
        self._debt: _Debt | None = None
        self._revision = -1
        rank.waits.begin_loop()
        rank.collectives.start_counting()
        rank.collectives.tell_count()
        self._transport.tell("loops_begun", index)

    def begin_turn(self) -> None:
        """Join an agreement whose asker stands at a point that this rank has gone past."""
        rank, transport = self._rank, self._transport
        rank.waits.report(ends_loop=False)
        if self._revision != (revision := transport.revision) and not (askers := self._meetings.askers()):
            self._revision = revision
        elif self._revision != revision:
            begun, turns = transport.told("loops_begun", "turns")
            if any(begun[each] < self._index for each in askers):
                self._meetings.serve(Intent.STAY)
            elif any(turns[each] < rank.progress.turns for each in self.inside().intersection(askers)):
                self._meetings.serve(Intent.GO_ON)

    def needs_another_turn(self, is_short: Callable[[], bool] = bool) -> bool:
        """Call this once the loop is over. It waits for the others' present turns, unless this one `is_short`."""

        def decide() -> bool | None:
            pending, ahead = self._survey()
            return True if ahead or is_short() else None if pending else False

        self._rank.collectives.tell_count()
        if not (needs_one := self._meetings.holds_for_any(bool(decide()))):
            self._transport.tell("paused_in", self._index)
            needs_one = self._meetings.wait_for(decide, Intent.GO_ON, lambda askers: self.inside().intersection(askers))
            if needs_one:
                self._transport.tell("paused_in", 0)
        if needs_one and (ahead := self._survey()[1]):
            self._check_is_near(ahead)
        return needs_one

    def leave(self) -> None:
        self._rank.collectives.stop_counting()
        if self._rank.is_open:
            self._transport.tell("loops_left", self._index)
        self._rank.waits.report(ends_loop=True)

    def inside(self) -> set[int]:
        """Return the other ranks that are in this loop."""
        transport = self._transport
        phases, (begun, left) = transport.phases(), transport.told("loops_begun", "loops_left")
        return {
            rank
            for rank in transport.view.membership.active - {transport.rank}
            if phases[rank] <= Phase.TRAINING and left[rank] < begun[rank] == self._index
        }

    def _survey(self) -> tuple[Set[int], Set[int]]:
        """Return the ranks in the loop that are yet to pause or to catch up, and those that are ahead of this one."""
        inside, leads = self.inside(), self._rank.collectives.leads()
        (paused,) = self._transport.told("paused_in")
        going = {rank for rank in inside if paused[rank] != self._index}
        ahead = {rank for rank in inside if leads.get(rank, 0) > 0} | self._rank.collectives.blocked_by_this(going)
        ahead |= inside.intersection(self._meetings.in_collective())
        return going | {rank for rank in inside if leads.get(rank, 0) < 0}, ahead

    def _check_is_near(self, ahead: Set[int]) -> None:
        """A collective that another rank came to within n turns is at most n turns away."""
        collectives, turns = self._rank.collectives, self._rank.progress.turns
        leads, (their_turns, paused) = collectives.leads(), self._transport.told("turns", "paused_in")
        now = _Debt(collectives.count(), turns, time.monotonic(), max(leads.get(rank, 0) for rank in ahead))
        if self._debt is None or self._debt.collectives != now.collectives:
            collectives.are_comparable &= self._debt is None or now.lead <= self._debt.lead
            self._debt = now
        elif turns - self._debt.turns > max(their_turns[rank] for rank in ahead) + _SPARE_TURNS:
            if all(paused[rank] == self._index for rank in ahead):  # Their calls have returned, so they were sends.
                collectives.are_comparable = False
            elif now.time - self._debt.time > _LEAST_SECONDS:
                raise RuntimeError(
                    f"{name_ranks(ahead)} called a collective within the training loop, and rank {self._rank.rank} "
                    f"has not come to it in {turns - self._debt.turns} more turns. Every rank must call it, "
                    "going by its own count of turns and not by opt.progress"
                )
