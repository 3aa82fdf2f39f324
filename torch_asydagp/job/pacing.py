"""Yielding before a step: one on old news gains little, and takes the CPU from ranks that could bring some."""

import time

from ..transport import Transport

_NAP_SECONDS = 1e-4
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
        now = started = time.monotonic()
        if self._stepped_at:
            busy, usual = now - self._stepped_at, self.usual_step
            self.usual_step += _SMOOTHING * (min(busy, 2 * usual) - usual) if usual else busy
        while now - self._stepped_at < self._pace and self._is_news_due():
            time.sleep(min(_NAP_SECONDS + (now - started) / 8, self._stepped_at + self._pace - now + _NAP_SECONDS))
            now = time.monotonic()
        self.waited += now - started
        news = self._transport.news()
        self._steps_since = {
            peer: 1 if is_new else self._steps_since.get(peer, 0) + 1 for peer, (is_new, _) in news.items()
        }

    def end_step(self) -> None:
        self._stepped_at = time.monotonic()

    def _is_news_due(self) -> bool:
        """Between a sender's sparse updates there is nothing to wait for."""
        news = self._transport.news().items()
        return any(not is_new and self._steps_since.get(peer, 1) + 0.5 >= period for peer, (is_new, period) in news)
