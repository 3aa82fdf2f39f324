"""Yielding before a step: one on old news gains little, and takes the CPU from ranks that could bring some."""

import time
from collections.abc import Collection

from ..transport import Transport

_NAP_SECONDS = 1e-4


class Pacer:
    def __init__(self, transport: Transport, pace: float) -> None:
        self._transport, self._pace = transport, pace
        self._stepped_at = 0.0

    def wait(self, senders: Collection[int]) -> None:
        self._transport.poll()
        while self._pace and self._transport.count_news(senders) < len(senders):
            if time.monotonic() - self._stepped_at >= self._pace:
                return
            time.sleep(_NAP_SECONDS)

    def end_step(self) -> None:
        self._stepped_at = time.monotonic()
