"""What one link tells its peer of the roster: a stretch of the tally, this rank's side, and rows that are news."""

import itertools
import struct

import numpy as np

from .roster import Roster, is_heard, is_set_aside

_SIDE = struct.Struct("<2I")
_MOST_ROWS = 64


class Heartbeat:
    def __init__(self, roster: Roster, peer: int) -> None:
        self._roster, self._peer = roster, peer
        self.brief_size = roster.tally.message_size
        self.most_size = self.brief_size + _SIDE.size + _MOST_ROWS * roster.rows.itemsize
        self._known = np.zeros_like(roster.versions)  # The versions that the peer has.
        self._untold: list[int] = []
        self._revision, self._side = -1, b""
        self._turns = itertools.count(roster.rank + peer)

    def has_news(self) -> bool:
        roster = self._roster
        if self._revision != roster.revision:
            self._revision, self._side = roster.revision, _SIDE.pack(*roster.side())
            untold = ((roster.versions > self._known) & is_heard(roster.versions)).nonzero()[0].tolist()
            # The peer must read the verdict on itself before it reads that this rank is there.
            self._untold = sorted(untold, key=lambda rank: (rank != self._peer, rank != roster.rank))
        return bool(self._untold)

    def is_urgent(self) -> bool:
        """A frozen peer is to learn, when it wakes, that the others went on."""
        version = int(self._roster.versions[self._peer])
        return version > self._known[self._peer] and is_set_aside(version) and bool(is_heard(np.array(version)))

    def write(self) -> bytes:
        if not self.has_news():
            return self.write_brief() + self._side
        ranks, self._untold = self._untold[:_MOST_ROWS], self._untold[_MOST_ROWS:]
        self._known[ranks] = self._roster.versions[ranks]
        return self.write_brief() + self._side + self._roster.rows[ranks].tobytes()

    def read(self, written: memoryview) -> None:
        start = self.brief_size + _SIDE.size
        if len(written) < start:
            raise ValueError("a frame is too short")
        rows = self._roster.parse(written[start:]) if len(written) > start else None
        self.read_brief(written)
        if rows is not None:
            np.maximum.at(self._known, rows["rank"], rows["version"])
            self._roster.merge(rows, self._peer, _SIDE.unpack_from(written, self.brief_size))

    def write_brief(self) -> bytes:
        return self._roster.tally.write(next(self._turns))

    def read_brief(self, written: memoryview) -> None:
        self._roster.tally.read(written)
