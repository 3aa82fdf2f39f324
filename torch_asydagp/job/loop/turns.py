"""Taking turns until a budget is spent, and leaving only when no rank needs another to take more.

Ranks take different numbers of turns, so one may stand in a collective that another has yet to come to. A rank that has
no turn therefore pauses. It takes a spare turn while another has made more collectives, and leaves once all
have paused.
"""

import time
from collections.abc import Callable, Generator, Set
from typing import TYPE_CHECKING, Any, NamedTuple

from ...model.lockstep import Point
from ...support.checks import name_ranks
from ...transport import Topic, Transport
from ..consensus.summary import Intent

if TYPE_CHECKING:
    from ..manager import Manager
    from .cap import Cap

LOOP = Topic("loop", {"index": int, "state": str})
_SPARE_TURNS, _LEAST_SECONDS = 100, 5.0
_LEAVE, _TAKE_TURN, _HOLD, _STOP = range(4)  # A group does the highest that any of its ranks wants.


class Budget:
    """The work of one loop. No method waits."""

    may_regroup = False  # Whether the ranks can come to one point within the loop, to add parameters.

    def begin(self) -> None:
        """The loop's first turn comes next."""

    def has_turn(self) -> bool:
        """Whether there is one for this rank now."""
        raise NotImplementedError

    def may_get_turn(self) -> bool:
        """Whether one is likely to come in a moment."""
        return False

    def is_spent(self) -> bool:
        """Whether none will come."""
        return not self.has_turn()

    def share_done(self, capped: Set[int]) -> float | None:
        """Return how much of it is, from 0 to 1, if that can be told. The `capped` ranks pace themselves by this."""
        return None

    def pause(self) -> None:
        """This rank is about to wait."""

    def end(self) -> None:
        """It has left the loop, in whatever way."""


class _Debt(NamedTuple):
    """When this rank found itself behind in collectives."""

    calls: int
    turns: int
    time: float


class Loop:
    """`index` counts the loops, so that ranks know each other's to be the same."""

    def __init__(self, manager: "Manager", cap: "Cap | None" = None) -> None:
        self._manager, self._sync, self._cap = manager, manager.sync, cap
        self.index = self._sync.loops = self._sync.loops + 1
        self._debt: _Debt | None = None
        self._given_up: set[int] = set()
        self._revision, self._posted_on = -1, manager.transport

    def turns(self, budget: Budget, must_go_on: Callable[[], bool] = bool) -> Generator[None, None, None]:
        """Yield once for each. A rank that `must_go_on` takes one whatever the budget says.

        Raises:
            RuntimeError: another rank waits in a collective to which this one does not come.
        """
        manager, sync = self._manager, self._sync
        try:
            manager.begin_loop(budget, None if self._cap is None else self._cap.most)
            sync.begin_era(2 * self.index - 1)
            budget.begin()
            self._post("running")
            while manager.is_open and (must_go_on() or self._has_turn(budget)):
                sync.turns += 1
                yield
                sync.end_turn()
            manager.keep_schedules()
        finally:
            if manager.budget is budget:
                manager.budget, manager.progress.is_counting = None, True
                if manager.is_open:
                    budget.end()
                    self._post("left")
                    sync.begin_era(2 * self.index)

    @property
    def _transport(self) -> Transport:
        assert self._manager.transport is not None
        return self._manager.transport

    def _post(self, state: str) -> None:
        if self._manager.has_company:
            self._transport.post(LOOP, {"index": self.index, "state": state})

    def _may_go(self, budget: Budget) -> bool:
        return budget.has_turn() and (self._cap is None or self._cap.is_due(budget))

    def _has_turn(self, budget: Budget) -> bool:
        manager, sync = self._manager, self._sync
        if manager.exchange is None:
            if not (has_turn := bool(manager.lockstep.share(Point.TURN, self._may_go(budget)).all())):
                budget.pause()
            return has_turn
        manager.exchange.follow()
        if self._posted_on is not manager.transport:
            self._posted_on = manager.transport
            self._post("running")
        self._serve_those_before_the_loop()
        is_due = sync.admission is not None and sync.admission.is_due()
        if not manager.lockstep.any(Point.TURN, is_due or not self._may_go(budget), sync.serve):
            return True
        budget.pause()
        sync.end_turn(urgent=True)
        self._post("paused")
        while (answer := sync.wait_for(lambda: self._decide(budget))) == _HOLD:
            time.sleep(0.001)
        if answer == _TAKE_TURN:
            self._post("running")
            self._check_debt()
        return answer == _TAKE_TURN

    def _serve_those_before_the_loop(self) -> None:
        """They wait for a consensus at a point of the script that this rank has gone past."""
        if self._revision != (revision := self._transport.revision):
            askers, loops = self._sync.askers(), self._transport.posts(LOOP)
            self._revision = self._revision if askers else revision
            if (
                any(loops.get(rank, {"index": 0})["index"] < self.index for rank in askers)
                and not self._sync.is_outside
            ):
                self._sync.serve(Intent.STAY)

    def _decide(self, budget: Budget) -> int | None:
        if self._cap is not None and self._cap.is_reached:
            return _STOP
        inside = self._inside()
        if self._may_go(budget) or self._ahead(inside):
            return _TAKE_TURN
        if budget.may_get_turn() and self._manager.lockstep:
            return _HOLD
        return _LEAVE if budget.is_spent() and all(inside.values()) else None

    def _inside(self) -> dict[int, bool]:
        """Return whether each other rank in this loop has paused."""
        posts = self._transport.live_posts(LOOP).items()
        here = dict.fromkeys(self._sync.admitted & self._transport.view.membership.active, "running")
        here |= {rank: post["state"] for rank, post in posts if post["index"] == self.index}
        return {rank: state == "paused" for rank, state in here.items() if state != "left"}

    def _ahead(self, inside: dict[int, bool]) -> set[int]:
        """A rank that has paused is in no call, so its lead counts only if every measure shows it."""
        calls, found = self._sync.calls, set()
        for rank, post in self._sync.places().items():
            if rank in inside and post["at"][:1] == [self._sync.era]:
                leads = [more_calls for more_turns, more_calls in calls.leads(post["calls"]) if more_turns > 0]
                is_in_call = not inside[rank] and (leads or calls.has_yet_to_make(post["unfinished"]))
                if is_in_call or (max(leads, default=0) > 0 and rank not in self._given_up):
                    found.add(rank)
        return found

    def _check_debt(self) -> None:
        """A collective that another rank came to within n turns is at most n turns away."""
        sync, inside = self._sync, self._inside()
        if not (ahead := self._ahead(inside)):
            return
        now, places = _Debt(sync.calls.total, sync.turns, time.monotonic()), sync.places()
        if self._debt is None or self._debt.calls != now.calls:
            self._debt = now
        elif (taken := now.turns - self._debt.turns) > max(places[rank]["turns"] for rank in ahead) + _SPARE_TURNS:
            if all(inside[rank] for rank in ahead):  # Their calls have returned, so they were sends.
                self._given_up |= ahead
            elif now.time - self._debt.time > _LEAST_SECONDS:
                raise RuntimeError(
                    f"{name_ranks(ahead)} called a collective within the training loop, and rank {self._manager.rank} "
                    f"has not come to it in {taken} more turns. Every rank must call it, going by its own count of "
                    "turns and not by opt.progress"
                )


def has_left(post: Any, index: int) -> bool:
    """Whether a rank with this post, or with none, is beyond that loop."""
    return post is not None and (post["index"], post["state"] == "left") >= (index, True)
