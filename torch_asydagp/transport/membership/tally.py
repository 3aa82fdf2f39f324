"""Counts for each rank that only grow, so that any copy may raise any other.

A message carries those of a bounded stretch of ranks, and the next message those of the next stretch.
"""

import struct
from collections.abc import Sequence

TALLIES = 2
_STRETCH = 32
_LARGEST = 1 << 48


class Tally:
    def __init__(self, size: int) -> None:
        self.counts = [[0] * size for _ in range(TALLIES)]
        self.totals = [0] * TALLIES
        self._size, self._width = size, min(size, _STRETCH)
        self._message = struct.Struct(f"<{1 + TALLIES * self._width}Q")  # The first rank, and then each row.
        self.message_size = self._message.size

    def count(self, row: int, rank: int) -> None:
        self.counts[row][rank] += 1
        self.totals[row] += 1

    def raise_to(self, counts: Sequence[Sequence[int]], start: int = 0) -> None:
        for row, (own, theirs) in enumerate(zip(self.counts, counts, strict=True)):
            for rank, count in enumerate(theirs, start):
                if count > own[rank]:
                    self.totals[row] += count - own[rank]
                    own[rank] = count

    def write(self, turn: int) -> bytes:
        start = min(turn % -(-self._size // self._width) * self._width, self._size - self._width)
        return self._message.pack(start, *(count for row in self.counts for count in row[start : start + self._width]))

    def read(self, message: memoryview) -> None:
        start, *counts = self._message.unpack_from(message)
        if start > self._size - self._width or max(counts) >= _LARGEST:
            raise ValueError("a count of the job's steps is out of range")
        self.raise_to([counts[at : at + self._width] for at in range(0, len(counts), self._width)], start)
