"""Telling when the script's own collectives hold the ranks up, or can never end."""

import time
import warnings
from typing import TYPE_CHECKING

from ...support.checks import name_ranks
from ...transport import Phase, Transport
from ..progress import TAKEN
from .barrier import BLOCKED_SECONDS, PLACE

if TYPE_CHECKING:
    from ..manager import Manager

_DEADLOCK_SECONDS = 8.0
_STEPS_WATCHED = 20


class Stalls:
    """Only the training thread calls it."""

    def __init__(self, manager: "Manager") -> None:
        self._manager, self._checked_at = manager, 0.0
        self._stuck: tuple[float, list[int]] = 0.0, []
        self._calls_by_step: list[int] = []

    def check_for_deadlock(self, transport: Transport) -> None:
        """Call this while waiting for a consensus. It raises once all that have yet to come wait for this rank."""
        calls, now = self._manager.sync.calls, time.monotonic()
        phases, places, come = transport.phases(), transport.posts(PLACE), transport.ranks_agreeing()
        others = [rank for rank in transport.view.membership.active - {*come} if phases[rank] <= Phase.TRAINING]
        are_stuck = others and all(
            rank in places and calls.has_yet_to_make(places[rank]["unfinished"]) for rank in others
        )
        # A call on a background thread does not keep its rank from stepping.
        steps, before, self._checked_at = transport.tally()[TAKEN], self._checked_at, now
        if not are_stuck or steps != self._stuck[1] or now - before > BLOCKED_SECONDS:
            self._stuck = now, steps
        elif now - self._stuck[0] > _DEADLOCK_SECONDS:
            raise RuntimeError(
                f"a collective on {name_ranks(others)} waits for rank {transport.rank}, which has gone past it. Ranks "
                "take different numbers of steps, so a collective outside a loop's body must not depend on that count"
            )

    def check_group(self) -> None:
        """Call this while waiting for the rest of the group. It raises if they cannot come."""
        transport, reductions = self._manager.transport, self._manager.lockstep.reductions
        assert transport is not None
        transport.check_group()
        places, mates = transport.posts(PLACE), transport.grouping.group_of(transport.rank)
        if ahead := [rank for rank in mates if rank in places and places[rank]["held"] > 1 + reductions]:
            raise RuntimeError(
                f"a backward pass on {name_ranks(ahead)} waits for rank {transport.rank}, which has gone past it. "
                "As under DDP, a group's ranks must take the same steps"
            )

    def point_out_collectives(self) -> None:
        """Call this at each step. It warns if all of the first few have made one."""
        if len(self._calls_by_step) == _STEPS_WATCHED:
            return
        with self._manager.sync.locked():
            self._calls_by_step.append(self._manager.sync.calls.ever())
        if len(set(self._calls_by_step)) == _STEPS_WATCHED:
            warnings.warn(
                "every step makes a collective, so all ranks go at the slowest one's pace. To log a mean with no "
                "waiting, call average(name, value) in place of all_reduce, gather or sync_dist=True. If the model is "
                "still in a DistributedDataParallel, remove that wrapper",
                RuntimeWarning,
                stacklevel=2,
            )
