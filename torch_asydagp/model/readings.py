"""What a step's passes measure. From a device it reaches the host in one copy, for which nothing waits."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from ..kernels.operands import Flaws, Sums
from ..method.matching import Sample
from ..support.memory import pinned
from .layout import Layout

_SAMPLED_VALUES = 1 << 13
_SUMS, _NUMBERS = len(Sums._fields), len(Sums._fields) + len(Flaws._fields)
# A host that ran further ahead of its device would plan each step on news that is old by the time that it is taken.
_MOST_UNDER_WAY = 1


class Reading(NamedTuple):
    note: Any
    sums: Sums
    flaws: Flaws
    sample: Sample


class Readings:
    """`samples` has every `every`th value, or is None."""

    def __init__(self, layout: Layout, *, has_samples: bool) -> None:
        self.every = layout.length // _SAMPLED_VALUES | 1  # Odd, so as not to pick whole columns.
        self._shape = len(Sample._fields), has_samples * -(-layout.length // self.every)
        self._all = layout.zeros(_NUMBERS + self._shape[0] * self._shape[1])
        self._numbers, self.sums, self.flaws = self._all[:_NUMBERS], self._all[:_SUMS], self._all[_SUMS:_NUMBERS]
        self.samples = self._all[_NUMBERS:].view(self._shape) if has_samples else None
        self._on_host = self._all.numpy() if self._all.is_cpu else None
        self._posted: deque[tuple[Any, np.ndarray, Any]] = deque()

    def clear(self) -> None:
        if self._on_host is None:
            self._numbers.zero_()
        else:
            self._on_host[:_NUMBERS] = 0

    def post(self, note: Any = None) -> None:
        """Send them on their way as they are now."""
        if self._on_host is not None:
            self._posted.append((note, self._on_host.astype(float), None))
        else:
            host = pinned(len(self._all), dtype=self._all.dtype).copy_(self._all, non_blocking=True)
            self._posted.append((note, host.numpy(), torch.accelerator.current_stream(self._all.device).record_event()))

    def take(self, *, waits: bool = False) -> Iterator[Reading]:
        """Yield those that have come. Unless it `waits` for all, it does so only for a device that is far behind."""
        while self._posted:
            note, values, event = self._posted[0]
            if event is not None:
                if not event.query():
                    if not waits and len(self._posted) <= _MOST_UNDER_WAY:
                        return
                    event.synchronize()
                values = values.astype(float)
            self._posted.popleft()
            numbers, sample = values[:_NUMBERS].tolist(), Sample(*values[_NUMBERS:].reshape(self._shape))
            yield Reading(note, Sums(*numbers[:_SUMS]), Flaws(*numbers[_SUMS:]), sample)
