"""The ranks' places in the script, and the barriers at which one waits for the others.

A rank's *place* is an era and a position. A new era starts whenever a shared loop begins or ends. The position counts
what all ranks pass alike under DDP, such as backward passes. So ranks at one place are at one point of the script.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from ...model.lockstep import Point
from ...transport import Phase, Topic, Transport
from ..consensus.summary import Intent, Summary
from ..shutdown import signals
from .calls import Calls

if TYPE_CHECKING:
    from ..manager import Manager

PLACE = Topic(
    "place",
    {
        "at": [int],
        "is_outside": bool,
        "turns": int,
        "calls": {str: [int]},  # See `Calls`.
        "settled": int,  # Their total when this rank came to its position.
        "unfinished": {str: int},
        "held": int,  # 1 + its group's backward passes, if it has long waited for that group.
    },
)
_WAIT = Topic("wait", {"kind": int, "for": [int]})
_LEAST_LEAD, _MOST_LEAD, _LEAD_LOST_A_STEP = 2, 16, 0.125
BLOCKED_SECONDS, _PATIENCE_SECONDS = 1.0, 30.0
_NONE = -1


class _Wait(IntEnum):
    NONE = 0
    PACE = 1  # For the slowest rank to come near.
    BARRIER = 2  # For a consensus, if all come here.
    CONSENSUS = 3


class Admission(NamedTuple):
    """Taking restarted ranks into a shared loop. All ranks in it `run` that between two turns, and get those taken."""

    is_due: Callable[[], bool]
    run: Callable[[], set[int]]


class Sync:
    """One rank's side. Only the training thread calls it.

    Attributes:
        admission: how the loop that is running takes in restarted ranks, if it does.
        loops, turns: the shared loops so far, and this rank's turns in them.
        is_outside: whether this rank has joined a running job, and does not know the others' place.
        waited: the seconds for which it has kept to the slowest rank's pace.
    """

    def __init__(self, manager: "Manager", global_ranks: list[int], *, is_outside: bool) -> None:
        self.calls = Calls(dict(zip(global_ranks, manager.grouping.node, strict=False)))
        self._manager, self.is_outside, self.waited = manager, is_outside, 0.0
        self.era = self.position = self.loops = self.turns = self._settled = self._held = 0
        self.admission: Admission | None = None
        self.admitted: set[int] = set()  # In this era.
        self._lead: float = _LEAST_LEAD
        self._agreed_at = self._told = [0, 0]
        self._adopted: dict[str, Any] | None = None
        self._unfinished: dict[str, int] = {}
        self._looked_at = 0.0

    def link_up(self) -> None:
        """Call this for each new transport."""
        if self._manager.has_company:
            self._post(urgent=True)
            self._transport.watch(self._watch)

    @property
    def place(self) -> list[int]:
        return [self.era, self.position]

    @property
    def is_in_loop(self) -> bool:
        return self.era % 2 == 1

    @property
    def is_apart(self) -> bool:
        """Whether the ranks have moved on since they last agreed. All at one place give the same answer."""
        return self._manager.has_company and (self._agreed_at != self.place or self._manager.has_moved)

    def places(self) -> dict[int, Any]:
        """Return the posts of the other ranks that are training, and know their place."""
        posts = self._transport.live_posts(PLACE) if self._manager.has_company else {}
        return {rank: post for rank, post in posts.items() if not post["is_outside"]}

    def has_anyone_gone_by(self) -> bool:
        return any(post["at"] > self.place for post in self.places().values())

    def is_ahead_in_calls(self, post: Any) -> bool:
        return post["at"][:1] == [self.era] and any(calls > 0 for _, calls in self.calls.leads(post["calls"]))

    def begin_era(self, era: int) -> None:
        adopted, self._adopted = self._adopted or {}, None
        with self.locked():
            self.era, self.position = adopted.get("at", (era, 0))
            self.admitted = set()
            self.calls.restart(adopted.get("calls"))
            self._settled = self.calls.total
            self._post(urgent=True)

    def end_turn(self, *, urgent: bool = False) -> None:
        with self.locked():
            if self.calls.refresh(ends_turn=True) or urgent:
                self._post(urgent=urgent)

    def move_to(self, position: int) -> None:
        with self.locked():
            self.calls.refresh()
            self.position, self._settled = position, self.calls.total
            self._post(urgent=self._is_awaited())

    def state(self) -> dict[str, Any]:
        """Return what a rank that is outside needs for `adopt`."""
        return {"at": self.place, "loops": self.loops, "turns": self.turns, "calls": dict(self.calls.counts)}

    def adopt(self, state: dict[str, Any]) -> None:
        """Take another rank's place. If that is within a shared loop, this rank must begin that loop next."""
        self.is_outside, self.turns, self._adopted = False, state["turns"], state
        self.begin_era(0)
        self.loops = state["loops"] - self.is_in_loop
        self._agreed_at, self._adopted = ([0, 0], state) if self.is_in_loop else (self.place, None)

    def keep_pace(self) -> None:
        """Wait while this rank is far ahead of another, so that each rank's count says about where the job is.

        A lead saves time only for a rank that will fall behind again. So it is long just after this rank has been
        behind, and short next to a steady straggler.
        """
        if not self._manager.has_company:
            return
        if self.is_outside:
            self.serve_those_waiting()
            return
        is_behind = any(post["at"] >= [self.era, self.position + _LEAST_LEAD] for post in self.places().values())
        self._lead = _MOST_LEAD if is_behind else max(_LEAST_LEAD, self._lead - _LEAD_LOST_A_STEP)
        near, started = [self.era, max(0, self.position - int(self._lead))], time.monotonic()

        def is_near() -> bool | None:
            self._report()
            come = self._transport.ranks_agreeing()
            far = (post for rank, post in self.places().items() if post["at"] < near and rank not in come)
            is_whole = not self._transport.view.membership.held  # Or the model is held, and steps are in vain.
            return (is_whole and all(map(self.is_ahead_in_calls, far))) or self._is_admission_due() or None

        if not is_near():
            with self._posting_wait(_Wait.PACE, near):
                self._transport.wait_for(is_near)
            self.waited += time.monotonic() - started

    def agree(self, intent: Intent = Intent.GO_ON) -> Summary | None:
        """Wait for the live ranks, and give all the same model. Return the summary if all had this intent."""
        with self.locked():
            self.calls.count_consensus()
        with signals.deferred(), self._posting_wait(_Wait.CONSENSUS, self.place):
            summary = self._manager.consensus.agree(intent)
        self._agreed_at = self.place
        return summary

    def agree_if_all_come(self) -> bool:
        """The evaluation barrier: `agree` if every rank waits at this place, and return False once one has gone by.

        A script may look at its model on some ranks only, so the others owe this one no visit.
        """
        if self.is_outside or not self.is_apart:
            return False
        since: dict[str, float] = {}

        def have_all_come() -> bool | None:
            self._report()
            places, now = self.places(), time.monotonic()
            waits = self._transport.live_posts(_WAIT).items()
            come = {rank for rank, post in waits if post["kind"] >= _Wait.BARRIER and post["for"] == self.place}
            come |= {self._transport.rank, *self._transport.ranks_agreeing()}
            awaited = {rank: post for rank, post in places.items() if rank not in come}
            if self.has_anyone_gone_by() or self._is_admission_due():
                return False
            if not awaited:
                return True
            # A rank may stay at this place for good: in a collective that needs this one, or waiting for its file.
            mates = self._manager.grouping.with_mates(come)
            if any((post["held"] and rank in mates) or self.is_ahead_in_calls(post) for rank, post in awaited.items()):
                return False if now - since.setdefault("blocked", now) > BLOCKED_SECONDS else None
            if all(post["at"] == self.place for post in awaited.values()):
                return False if now - since.setdefault("here", now) > _PATIENCE_SECONDS else None
            return None

        started = time.monotonic()
        with signals.deferred(), self._posting_wait(_Wait.BARRIER, self.place):
            if have_come := self._transport.wait_for(have_all_come):
                self.agree()
        self.waited += time.monotonic() - started
        return bool(have_come)

    def come_for_good(self) -> None:
        """Call this before the last consensus."""
        if self._manager.has_company:
            self._post_wait(_Wait.CONSENSUS, self.place)

    def wait_for(self, decide: Callable[[], int | None], serves: Callable[[list[int]], Any] = lambda _: False) -> int:
        """Return the first answer that is not None, or the highest in this rank's group. The whole group calls this.

        Meanwhile it admits ranks, and takes part in a consensus if it `serves` those who wait for one.
        """
        lockstep = self._manager.lockstep

        def look() -> tuple[int, bool, bool] | None:
            self._report()
            answer, is_due = decide(), self._is_admission_due()
            is_asked = answer is None and bool(serves(self.askers()))
            found = _NONE if answer is None else answer, is_asked, is_due
            return None if found == (_NONE, False, False) else found

        while True:
            found = self._transport.wait_for(look, lockstep.patience) or (_NONE, False, False)
            answer, is_asked, is_due = lockstep.share(Point.WAIT, *found, serve=self.serve).max(0)
            if is_due and self.admission is not None and (admitted := self.admission.run()):
                self.admitted |= admitted  # The answer did not allow for them.
            elif answer != _NONE:
                return int(answer)
            elif is_asked:
                self.serve(Intent.STAY)

    def serve(self, intent: int) -> None:
        """Take part in a consensus that another rank has asked for."""
        with signals.deferred():
            self._manager.consensus.agree(Intent(intent))

    def serve_those_waiting(self) -> None:
        if self._manager.lockstep.any(Point.TURN, bool(self.askers()), self.serve):
            self.serve(Intent.STAY)

    def askers(self) -> list[int]:
        """Return the ranks that wait for a consensus. One in `finish()` asks for none until all are there."""
        agreeing, phases = self._transport.ranks_agreeing(), self._transport.phases()
        return [rank for rank in agreeing if phases[rank] == Phase.TRAINING]

    @property
    def _transport(self) -> Transport:
        assert self._manager.transport is not None
        return self._manager.transport

    def locked(self) -> contextlib.AbstractContextManager[Any]:
        return self._transport.locked() if self._manager.transport else contextlib.nullcontext()

    def _report(self) -> None:
        assert self._manager.exchange is not None
        self._manager.exchange.notices.report()

    def _is_admission_due(self) -> bool:
        return self.admission is not None and self.admission.is_due()

    def _is_awaited(self) -> bool:
        """Whether another rank waits to hear that this one has come as far as it has."""
        waits = self._transport.live_posts(_WAIT).values() if self._manager.has_company else ()
        return any(post["kind"] and self._told <= post["for"] <= self.place != self._told for post in waits)

    @contextlib.contextmanager
    def _posting_wait(self, kind: _Wait, place: list[int]) -> Iterator[None]:
        self._post_wait(kind, place)
        try:
            yield
        finally:
            self._post_wait(_Wait.NONE, [])

    def _post_wait(self, kind: _Wait, place: list[int]) -> None:
        if self._manager.has_company:
            with self.locked():
                self.calls.refresh()
                self._post(urgent=False)
                self._transport.post(_WAIT, {"kind": int(kind), "for": place})

    def _post(self, *, urgent: bool) -> None:
        if self._manager.has_company:
            post = {"at": self.place, "is_outside": self.is_outside, "turns": self.turns, "calls": self.calls.counts}
            post |= {"settled": self._settled, "unfinished": self._unfinished, "held": self._held}
            self._transport.post(PLACE, post, urgent=urgent)
            self._told = self.place if urgent else self._told

    def _watch(self) -> None:
        """On the service thread. A rank that is in a collective cannot say so itself."""
        with contextlib.suppress(ReferenceError):  # The optimizer is gone.
            before, lockstep, now = (self._unfinished, self._held), self._manager.lockstep, time.monotonic()
            self._held = (1 + lockstep.reductions) * (now - (lockstep.held_since or math.inf) >= BLOCKED_SECONDS)
            if now - self._looked_at >= BLOCKED_SECONDS:
                self._looked_at, self._unfinished = now, self.calls.unfinished() if self.calls.ever() else {}
            is_urgent = before != (self._unfinished, self._held) or self._is_awaited()
            if self.calls.refresh() or is_urgent:
                self._post(urgent=is_urgent)
