"""Ranks whose data is their own, and which are away: restarting, frozen, or long busy with something else.

The others cannot learn that data, and would forget it. So an absent rank's last update holds the model in place, and
the steps of a loop count for nothing meanwhile. The loop and its schedule then go on from where they stood.
The script's own loop cannot be made longer, so there a step waits for a rank that has been set aside.
"""

import time
from collections.abc import Set

import numpy as np

from ..transport import Phase, Transport
from .loop.turns import LOOP
from .progress import TAKEN

_LEAST_GAP, _USUAL_GAPS, _SMOOTHING = 20, 4, 0.25
_LEAST_SECONDS = 0.6  # Two heartbeats, which bring the counts if no update does.
_MOST_SECONDS = 30.0  # A rank that is busy may never take another step.


class Absences:
    """A rank is *overdue* once its count has stood for 20 of this one's steps, and for 4 times as many as usual.

    Attributes:
        ranks: those that are overdue, or set aside.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, self._loop = transport, 0
        self._counts, self._gaps, self._usual, self._heard_at = np.zeros((4, transport.size))
        self._owed = self._counted = 0
        self.ranks: Set[int] = frozenset()

    def wait(self) -> None:
        """Return once every rank that was set aside is back, or lost."""
        if self._transport.view.membership.held:
            self._transport.wait_until(lambda: not self._transport.view.membership.held)

    def count_step(self, loop: int) -> bool:
        """Return whether the next one counts. `loop` is the index of one that shares no rows, or else 0."""
        self.ranks = held = self._transport.view.membership.held
        before, self._loop, now = self._loop, loop, time.monotonic()
        if not loop:
            return True
        counts = np.array(self._transport.tally()[TAKEN])
        bearable, has_risen = np.maximum(_LEAST_GAP, _USUAL_GAPS * self._usual), counts > self._counts
        self._usual += _SMOOTHING * has_risen * (np.minimum(self._gaps, bearable) - self._usual)
        is_heard, self._counts = has_risen | (not before), counts
        self._gaps, self._heard_at[is_heard] = np.where(is_heard, 1, self._gaps + 1), now
        silence, most = now - self._heard_at, min(_MOST_SECONDS, self._transport.lost_after)
        self.ranks = held | self._awaited(np.flatnonzero((self._gaps > bearable) & (silence < most)).tolist())
        if absent := [rank for rank in self.ranks if rank in held or silence[rank] > _LEAST_SECONDS]:
            # The steps before that was clear have counted, and were as much in vain.
            self._owed = max(self._owed, min(self._counted, int(self._gaps[absent].max())))
            self._counted = 0
            return False
        if self._owed:
            self._owed -= 1
            return False
        self._counted += 1
        return True

    def _awaited(self, ranks: list[int]) -> set[int]:
        """Return those that have yet to end this loop."""
        if not ranks:
            return set()
        phases, posts = self._transport.phases(), self._transport.posts(LOOP)
        ended = {rank for rank, post in posts.items() if post["index"] >= self._loop and post["state"] != "running"}
        present = self._transport.view.membership.present - ended
        return {rank for rank in ranks if rank in present and phases[rank] <= Phase.TRAINING}
