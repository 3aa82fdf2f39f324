"""Counts for each rank that only grow, so that any copy may raise any other.

A message carries those of a bounded stretch of ranks, and the next message those of the next stretch.
"""

import struct
from collections.abc import Sequence

from .grouping import Grouping

TALLIES = 3
_STRETCH = 32
_LARGEST = 1 << 48


class Tally:
    """A group's ranks all count alike, so `totals` takes the highest count in a group for each of them."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping, size = grouping, len(grouping.node)
        self._highest = [[0] * len(grouping.groups) for _ in range(TALLIES)]
        self.counts = [[0] * size for _ in range(TALLIES)]
        self.totals = [0] * TALLIES
        self._size, self._width = size, min(size, _STRETCH)
        self._message = struct.Struct(f"<{1 + TALLIES * self._width}Q")  # The first rank, and then each row.
        self.message_size = self._message.size

    def count(self, row: int, rank: int) -> None:
        self._raise(row, rank, self.counts[row][rank] + 1)

    def raise_to(self, counts: Sequence[Sequence[int]], start: int = 0) -> None:
        for row, (own, theirs) in enumerate(zip(self.counts, counts, strict=False)):
            for rank, count in enumerate(theirs, start):
                if count > own[rank]:
                    self._raise(row, rank, count)

    def write(self, turn: int) -> bytes:
        start = min(turn % -(-self._size // self._width) * self._width, self._size - self._width)
        (steps, batches, taken), where = self.counts, slice(start, start + self._width)
        return self._message.pack(start, *steps[where], *batches[where], *taken[where])

    def read(self, message: memoryview) -> None:
        start, *counts = self._message.unpack_from(message)
        if start > self._size - self._width or max(counts) >= _LARGEST:
            raise ValueError("a count of the job's steps is out of range")
        self.raise_to([counts[at : at + self._width] for at in range(0, len(counts), self._width)], start)

    def _raise(self, row: int, rank: int, count: int) -> None:
        self.counts[row][rank], node = count, self._grouping.node[rank]
        if (gain := count - self._highest[row][node]) > 0:
            self._highest[row][node] = count
            self.totals[row] += gain * len(self._grouping.groups[node])
