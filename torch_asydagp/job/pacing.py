"""Yielding before a step: one on old news gains little, and takes the CPU from ranks that could bring some."""

import math
import time

from ..transport import Transport

_SHORTEST_NAP, _LONGEST_FIRST_NAP = 1e-4, 2e-4
_SMOOTHING = 0.1


class Pacer:
    """A step waits for news until `pace` seconds after the last one.

    Attributes:
        waited: the seconds spent waiting, in all.
        usual_step: the seconds between steps, without waits and rare stalls.
    """

    def __init__(self, transport: Transport, pace: float) -> None:
        self._transport, self._pace = transport, pace
        self._stepped_at = self.usual_step = self.waited = 0.0
        self._steps_since: dict[int, int] = {}  # Since each sender was last heard.

    def wait(self) -> None:
        self._transport.poll()
        started = time.monotonic()
        if self._stepped_at:
            busy, usual = started - self._stepped_at, self.usual_step
            self.usual_step += _SMOOTHING * (min(busy, 2 * usual) - usual) if usual else busy
        # Each look costs a switch of threads, so the naps fit the length of a step, and grow.
        nap, deadline = min(_LONGEST_FIRST_NAP, max(_SHORTEST_NAP, self.usual_step / 2)), self._stepped_at + self._pace
        while self._is_due(news := self._transport.news()) and (left := deadline - time.monotonic()) > 0:
            time.sleep(min(nap, left))
            nap *= 1.125
        self.waited += time.monotonic() - started
        steps = self._steps_since
        self._steps_since = {peer: 1 if is_new else steps.get(peer, 0) + 1 for peer, (is_new, _) in news.items()}

    def end_step(self) -> None:
        self._stepped_at = time.monotonic()

    def _is_due(self, news: dict[int, tuple[bool, float]]) -> bool:
        """Between a sender's sparse updates there is nothing to wait for, nor for a straggler once others are heard."""
        lateness = [self._steps_since.get(peer, 1) - period for peer, (is_new, period) in news.items() if not is_new]
        most = 1 if len(lateness) < len(news) else math.inf
        return any([-0.5 <= steps < most for steps in lateness])
