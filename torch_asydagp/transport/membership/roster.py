"""Who is in the job: a table with a row for each rank, which every control frame passes on.

A rank writes only its own row, and the copy with the higher version wins. The exception is the version's
lowest bit, which any rank sets on a row that has stood still for too long. That verdict spreads like any
other news, and the next sign of life overrides it.

The tally goes with it: counts for each rank that only grow, so that any copy may raise them.
"""

from enum import IntEnum
from typing import Literal, NamedTuple, get_args

import numpy as np

_LOST, _BEAT, _INCARNATION = 1, 2, 1 << 42
_FIRST_CONTACT_SECONDS = 30.0
TALLIES = 2

Topic = Literal["steps", "loops_left", "loops_ended", "settled_in", "epoch_length"]


class Phase(IntEnum):
    UNHEARD = 0
    JOINING = 1
    READY = 2  # Holds the starting parameters.
    TRAINING = 3
    FINISHING = 4
    DONE = 5  # Holds the final parameters.
    EXITED = 6  # Ended without finish(). Its last update stays in force.
    FAILED = 7


class Membership(NamedTuple):
    present: frozenset[int]
    exited: frozenset[int]
    cut: frozenset[tuple[int, int]]  # Pairs of present ranks that cannot connect, both ways round.
    retired: frozenset[int]  # Finishing ranks that take no more part in the updates.


class Roster:
    def __init__(self, rank: int, size: int, incarnation: int, lost_after: float) -> None:
        counters = ["version", "news", "phase", "retired", "agreeing", "agreed", *get_args(Topic)]
        layout = np.dtype([*((name, "<i8") for name in counters), ("cut", "u1", (-(-size // 64) * 8,))])
        self.rows = np.zeros(size, layout)
        self.tally = np.zeros((TALLIES, size), "<i8")
        self.rank, self.lost_after = rank, lost_after
        self.has_news = True  # Something worth passing on before the next heartbeat.
        self.left_behind_by: int | None = None  # A peer whose side went on without this rank.
        self._restarted = incarnation > 1
        self._version, self._news, self.phase = self.rows["version"], self.rows["news"], self.rows["phase"]
        self._version[rank], self.phase[rank] = incarnation * _INCARNATION, Phase.JOINING
        self._silence = np.zeros(size)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.tally.nbytes

    def announce(self, field: str, value: int | np.ndarray) -> None:
        """Change this rank's row, and have it passed on at once."""
        self.rows[field][self.rank] = value
        self._news[self.rank] += 1
        self.has_news = True

    def announce_cut(self, peers: set[int]) -> None:
        bits = np.zeros(self.rows["cut"].shape[1] * 8, dtype=bool)
        bits[list(peers)] = True
        self.announce("cut", np.packbits(bits))

    def dump(self) -> bytes:
        self._version[self.rank] += _BEAT
        return self.rows.tobytes() + self.tally.tobytes()

    def merge(self, dumped: memoryview, peer: int) -> None:
        theirs = np.frombuffer(dumped, self.rows.dtype, len(self.rows))
        self.raise_tally(np.frombuffer(dumped, self.tally.dtype, offset=self.rows.nbytes))
        versions = theirs["version"]
        if versions[self.rank] & _LOST and self._is_outnumbered(versions, peer):
            self.left_behind_by = peer
        newer = versions > self._version
        newer[self.rank] = False
        for rank in newer.nonzero()[0].tolist():
            changed_bits = int(versions[rank] ^ self._version[rank])
            self.has_news |= bool(
                changed_bits & _LOST or changed_bits >= _INCARNATION or theirs["news"][rank] != self._news[rank]
            )
            self.rows[rank] = theirs[rank]
            self._silence[rank] = 0

    def raise_tally(self, counts: np.ndarray) -> None:
        np.maximum(self.tally, counts.reshape(self.tally.shape), out=self.tally, casting="unsafe")

    def age(self, seconds: float) -> None:
        self._silence += seconds
        self._silence[self.rank] = 0
        patience = np.where(self.phase == Phase.UNHEARD, _FIRST_CONTACT_SECONDS, 0).clip(self.lost_after)
        if (overdue := (self._silence > patience) & self._present()).any():
            self._version[overdue] |= _LOST
            self.has_news = True

    def membership(self) -> Membership:
        present = _ranks(self._present())
        pairs = np.argwhere(np.unpackbits(self.rows["cut"], 1)).tolist() if self.rows["cut"].any() else []
        cut = {pair for a, b in pairs if {a, b} <= present for pair in ((a, b), (b, a))}
        return Membership(
            present, _ranks(self.phase == Phase.EXITED), frozenset(cut), _ranks(self.rows["retired"] != 0)
        )

    def trusted(self) -> frozenset[int]:
        """The present ranks heard from lately. Links around the others are made before they are lost."""
        still_starting = (self.phase == Phase.UNHEARD) & (not self._restarted)
        return _ranks(self._present() & ((self._silence < self.lost_after / 2) | still_starting))

    def incarnations(self) -> list[int]:
        return (self._version // _INCARNATION).tolist()

    def _present(self) -> np.ndarray:
        return (self._version & _LOST == 0) & (self.phase < Phase.EXITED)

    def _is_outnumbered(self, their_versions: np.ndarray, peer: int) -> bool:
        """Of two sides that meet again, the one that slept, or else the smaller, takes the other's model."""
        if their_versions[self.rank] // _INCARNATION != self._version[self.rank] // _INCARNATION:
            return False
        theirs, ours = _ranks(their_versions & _LOST == 0), _ranks(self._present())
        return peer in ours or (len(theirs), -min(theirs)) > (len(ours), -min(ours))


def _ranks(mask: np.ndarray) -> frozenset[int]:
    return frozenset(mask.nonzero()[0].tolist())
