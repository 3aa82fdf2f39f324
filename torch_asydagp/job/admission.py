"""Bringing a rank that is outside the script's collectives back in, at a point where its state can be another's.

The leader welcomes whole groups, with its own count of meetings and whatever its loop adds: the framework's
counters, and the states of its callbacks and schedulers. From there on the newcomers make the same calls as it does.
"""

from collections.abc import Callable
from typing import Any

from ..transport import Phase
from .ending import Intent
from .live_ranks import LiveRanks
from .meetings import Meetings
from .rank import Rank


class Admission:
    """One rank's side."""

    def __init__(self, rank: Rank, meetings: Meetings, live: LiveRanks) -> None:
        assert rank.transport is not None
        self._rank, self._meetings, self._live, self._told = rank, meetings, live, (rank.transport, 0)
        rank.collectives.live = live
        self._tell()

    def is_outside(self) -> bool:
        """The whole group calls this between turns. If any of its ranks is outside, all go."""
        live = self._live
        if self._meetings.holds_for_any(live.was_left_behind(self._rank.progress.turns) or not live.is_inside):
            live.go_outside()
        self._tell()
        if not live.is_inside and self._outsiders().keys() >= self._training() and min(self._training()) == live.rank:
            live.come_inside_alone()
            self._tell()
        return not live.is_inside

    def welcome(self, state: Callable[[], Any], is_here: Callable[[int], bool] = lambda _: True) -> None:
        """Every rank that is inside calls this at the same points."""
        rank, live = self._rank, self._live
        if (outsiders := live.lacking(self._outsiders())) and live.leader == live.rank:
            ready = {each for each in outsiders if is_here(each)}
            if whole := {each: outsiders[each] for each in ready if ready.issuperset(rank.grouping.group_of(each))}:
                live.welcome(whole, {"met": self._meetings.count, "turns": rank.progress.turns, "loop": state()})

    def wait_for_welcome(self, is_too_late: Callable[[], bool] = bool) -> Any:
        """Return the state, or None if the others have ended training or it `is_too_late`."""
        live, transport = self._live, self._rank.transport
        assert transport is not None

        def decide() -> bool | None:
            has_ended = any(Phase.TRAINING < phase <= Phase.EXITED for phase in transport.phases())
            is_in_vain = has_ended or is_too_late() or self._outsiders().keys() >= self._training()
            return True if live.find_welcome() else False if is_in_vain else None

        if not self._meetings.wait_for(decide, Intent.GO_ON):
            return None
        state = live.come_inside()
        self._meetings.count, self._rank.progress.turns = state["met"], state["turns"]
        self._tell()
        return state["loop"]

    def has_training_ended(self) -> bool:
        assert self._rank.transport is not None
        phases = self._rank.transport.phases()
        return self._meetings.holds_for_any(any(Phase.TRAINING < phase <= Phase.EXITED for phase in phases))

    def _tell(self) -> None:
        transport, identity = self._rank.transport, 0 if self._live.is_inside else self._live.identity
        if transport is not None and self._told != (transport, identity):
            self._told = transport, identity
            transport.tell("outside", identity)

    def _outsiders(self) -> dict[int, int]:
        """Return their identities."""
        assert self._rank.transport is not None
        (identities,) = self._rank.transport.told("outside")
        return {rank: identities[rank] for rank in self._rank.transport.view.membership.active if identities[rank]}

    def _training(self) -> frozenset[int]:
        assert self._rank.transport is not None
        return self._rank.transport.view.membership.active
