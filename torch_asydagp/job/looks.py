"""Agreeing on the model before a script looks at it, as when it evaluates on data of its own.

Under DDP, ranks that all look see one model, and may each act on what they see. A look that only some ranks take
needs no agreement, and must not ask for one: the others may be in a collective, which cannot serve it.
"""

import math
import sys
import time

from ..transport import Phase
from .ending import Intent
from .meetings import Meetings
from .rank import Rank
from .waits import users_line

_PATIENCE_SECONDS = 30.0  # With a rank that stays in the same turn. It may be waiting for a file of this one's.


class Looks:
    def __init__(self, rank: Rank, meetings: Meetings) -> None:
        self._rank, self._meetings = rank, meetings
        self._lone_lines: set[str] = set()
        self._deadline = math.inf

    def agree_if_all_look(self) -> bool:
        """Wait until every rank looks in this turn, or one has gone by. Return whether they agreed."""
        transport, line = self._rank.transport, users_line(sys._getframe())
        assert transport is not None
        if line in self._lone_lines or self._rank.is_outside:
            return False
        self._deadline = math.inf
        with self._meetings.waiting():
            transport.tell("looks_in", self._rank.progress.turns)
            try:
                if verdict := transport.wait_for(self._all_look):
                    self._meetings.serve(Intent.GO_ON)
                else:
                    self._lone_lines.add(line)
            finally:
                if self._rank.is_open:
                    transport.tell("looks_in", 0)
        return bool(verdict)

    def _all_look(self) -> bool | None:
        """Return None while that is open. A rank in another meeting counts as looking, since it joins an agreement."""
        exchange, turn = self._rank.exchange, self._rank.progress.turns
        assert exchange is not None
        exchange.notices.report()
        transport, phases = exchange.transport, exchange.transport.phases()
        looks, turns, paused, left, blocked = transport.told("looks_in", "turns", "paused_in", "loops_left", "blocked")
        others = {
            rank for rank in self._meetings.inside(transport.view.membership.active) if phases[rank] <= Phase.TRAINING
        }
        if any(turns[rank] > turn for rank in others):
            return False
        others -= {*transport.ranks_agreeing(), *self._meetings.in_collective()}
        if not (awaited := {rank for rank in others if looks[rank] != turn}):
            return True
        leads, here = self._rank.collectives.leads(), {rank for rank in awaited if turns[rank] == turn}
        if here == awaited:
            self._deadline = min(self._deadline, time.monotonic() + _PATIENCE_SECONDS)
        has_gone_by = any(paused[rank] > left[rank] or blocked[rank] or leads.get(rank, 0) > 0 for rank in here)
        (held,), grouping = transport.told("held_in"), transport.grouping
        lookers = grouping.with_mates({rank for rank in others if looks[rank] == turn})
        has_gone_by |= any(held[rank] for rank in here & lookers)  # It waits for a rank of its group that looks.
        return False if has_gone_by or time.monotonic() > self._deadline else None
