"""A limit on one rank's steps, such as a privacy budget sets.

A rank that has stopped holds the model in place, or the others would forget its data. They then gain little. So the
rank spreads its steps over the loop, and is to the others a slow rank, which costs the optimum nothing.
"""

import math
from collections.abc import Set
from typing import TYPE_CHECKING

from ...support.checks import integer
from ...transport import Phase, Topic, Transport
from .turns import LOOP, Budget

if TYPE_CHECKING:
    from ..manager import Manager

_SPENT = Topic("spent", {"index": int, "share": float})  # Of the steps that were left when that loop began.


class Cap:
    """That of the next loop. `most` counts from the start of training."""

    def __init__(self, manager: "Manager", most: int) -> None:
        self._manager, self.most = manager, integer("max_steps", most)
        self._index, self._first = manager.sync.loops + 1, manager.taken
        self._posted: object = None

    @property
    def is_reached(self) -> bool:
        return self._manager.taken >= self.most

    def is_due(self, budget: Budget) -> bool:
        """Whether it has spent no more than its share. The rank that has spent least never waits."""
        if (transport := self._manager.transport) is None or self.is_reached:
            return not self.is_reached
        own = (self._manager.taken - self._first) / (self.most - self._first)
        capped = {rank: post["share"] for rank, post in transport.posts(_SPENT).items() if post["index"] == self._index}
        running, is_awaited = self._others(transport, capped.keys())
        share = budget.share_done(capped.keys() | {transport.rank})
        is_due = own <= min([0.0 if is_awaited else math.inf, *(capped.get(rank, 0.0) for rank in running)])
        is_due = is_due or (not is_awaited if share is None else own <= share)
        if self._posted != (own, is_due):
            self._posted = own, is_due
            transport.post(_SPENT, {"index": self._index, "share": own}, urgent=not is_due or not own)
        return is_due

    def _others(self, transport: Transport, capped: Set[int]) -> tuple[list[int], bool]:
        """Return the ranks that have work in this loop, and whether any has yet to come to it, or to come back."""
        membership, phases, loops = transport.view.membership, transport.phases(), transport.posts(LOOP)
        others = [rank for rank in membership.active - {transport.rank} if phases[rank] <= Phase.TRAINING]
        states = {rank: loops[rank]["state"] for rank in others if loops.get(rank, {}).get("index") == self._index}
        running = [rank for rank, state in states.items() if state == "running" or (state != "left" and rank in capped)]
        is_to_come = any(loops.get(rank, {"index": 0})["index"] < self._index for rank in others)
        return running, is_to_come or bool(membership.held)
