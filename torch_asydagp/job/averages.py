"""Every rank's latest value of a name, for logging with no waiting."""

import numbers
from typing import Any

from torch import Tensor

from ..transport import Transport


class Averages:
    def __init__(self, transport: Transport | None) -> None:
        self._transport = transport
        self._own: dict[str, float] = {}  # Those to draw.

    def average(self, name: str, value: Any) -> float:
        if not isinstance(name, str) or not name:
            raise TypeError(f"average() takes a name and then a value, got the name {name!r}")
        value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        if not isinstance(value, numbers.Real):
            raise TypeError(f"the value of {name} must be one number, got {value!r}")
        if self._transport is not None:
            self._transport.post_value(name, float(value))
        self._own[name] = float(value)
        return self._mean(name)

    def stats(self) -> dict[str, float]:
        return {f"average/{name}": self._mean(name) for name in self._own}

    def _mean(self, name: str) -> float:
        values = [self._own[name]] if self._transport is None else self._transport.posted_values(name).values()
        return sum(values) / len(values)
