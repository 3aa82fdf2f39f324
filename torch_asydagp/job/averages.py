"""Every rank's latest value of a name, for logging with no waiting."""

import contextlib
import numbers
from typing import Any

from torch import Tensor

from .progress import Progress

_MOST_UNDRAWN = 50


class Averages:
    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._own: dict[str, float] = {}  # Those to draw.
        self._undrawn: set[str] = set()

    def average(self, name: str, value: Any) -> float:
        if not isinstance(name, str) or not name:
            raise TypeError(f"average() takes a name and then a value, got the name {name!r}")
        value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        if not isinstance(value, numbers.Real):
            raise TypeError(f"the value of {name} must be one number, got {value!r}")
        if (transport := self._progress.transport) is not None:
            transport.post_value(name, float(value))
        self._own[name] = float(value)
        return self._mean(name)

    def by_rank(self, name: str, value: float) -> list[float]:
        """Like `average`, but not drawn. A rank that has no value counts as the others' mean."""
        transport = self._progress.transport
        assert transport is not None
        if name in self._undrawn or len(self._undrawn) < _MOST_UNDRAWN:
            self._undrawn.add(name)
            with contextlib.suppress(ValueError):  # The user's own names have taken the room.
                transport.post_value(name, value)
        known = transport.posted_values(name) or {transport.rank: value}
        return [known.get(rank, sum(known.values()) / len(known)) for rank in range(transport.size)]

    def stats(self) -> dict[str, float]:
        return {f"average/{name}": self._mean(name) for name in self._own}

    def _mean(self, name: str) -> float:
        transport = self._progress.transport
        values = (transport and list(transport.posted_values(name).values())) or [self._own[name]]
        return sum(values) / len(values)
