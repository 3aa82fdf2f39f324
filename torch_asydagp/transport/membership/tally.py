"""Counts for each rank that only grow, so that any copy may raise any other.

A message carries those of a bounded stretch of ranks, and the next message those of the next stretch.
"""

import struct

import numpy as np

TALLIES = 2
_STRETCH = 32
_START = struct.Struct("<q")
_LARGEST = 1 << 48


class Tally:
    def __init__(self, size: int) -> None:
        self.counts = np.zeros((TALLIES, size), "<i8")
        self.totals = [0] * TALLIES
        self._size, self._width = size, min(size, _STRETCH)
        self.message_size = _START.size + 8 * TALLIES * self._width

    def count(self, row: int, rank: int) -> None:
        self.counts[row, rank] += 1
        self.totals[row] += 1

    def raise_to(self, counts: np.ndarray, start: int = 0) -> None:
        own = self.counts[:, start : start + counts.shape[1]]
        gains = np.maximum(counts - own, 0)
        own += gains
        self.totals = [total + gain for total, gain in zip(self.totals, gains.sum(1).tolist(), strict=True)]

    def write(self, turn: int) -> bytes:
        start = min(turn % -(-self._size // self._width) * self._width, self._size - self._width)
        return _START.pack(start) + self.counts[:, start : start + self._width].tobytes()

    def read(self, message: memoryview) -> None:
        (start,) = _START.unpack_from(message)
        counts = np.frombuffer(message, "<i8", TALLIES * self._width, _START.size)
        if not 0 <= start <= self._size - self._width or counts.view("<u8").max() >= _LARGEST:
            raise ValueError("a count of the job's steps is out of range")
        self.raise_to(counts.reshape(TALLIES, -1), start)
