"""Who is in the job: a table with a row for each rank. Only rows that have changed are passed on.

A rank writes only its own row, and the copy with the higher version wins. The exception is the version's lowest
bits, which hold the others' verdict. A neighbour that misses a rank suspects it, and that spreads like any other
news. A live rank refutes it with a new version. Otherwise it is set aside, and in the end lost.
"""

from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .grouping import Grouping
from .patience import Patience
from .tally import Tally

_RESET, _SUSPECT, _ASIDE, _LOST = 1, 2, 4, 6
_TOLD_GROWTH = 1.25  # Telling every step would flood the job with rows.
_NEWCOMER_STEPS = 20
_VERDICT, _REVISION, _INCARNATION = 7, 8, 1 << 42

_COUNTERS = ("rank", "version", "phase", "retired", "spare", "leader", "trained", "behind", "agreeing", "agreed")


class Phase(IntEnum):
    UNHEARD = 0
    JOINING = 1
    READY = 2  # Holds the starting parameters.
    TRAINING = 3
    FINISHING = 4
    DONE = 5  # Holds the final parameters.
    EXITED = 6  # Ended without finish(). Its last update stays in force.
    FAILED = 7
    STOPPED = 8  # Left on SIGTERM.
    LEFT = 9  # Was restarted, but found no way back into the script.


class Membership(NamedTuple):
    """Each set holds whole groups. A group is present only while all of its ranks are."""

    present: frozenset[int]
    exited: frozenset[int]
    cut: frozenset[tuple[int, int]]  # Pairs of present ranks that cannot connect, both ways round.
    retired: frozenset[int]  # Finishing ranks that take no more part in the updates.
    aside: frozenset[int] = frozenset()  # Present ranks that are missed. Training goes on, but cannot end.
    held: frozenset[int] = frozenset()  # Those of them whose work no other can do. Their last updates stay in force.

    @property
    def active(self) -> frozenset[int]:
        return self.present - self.aside


class Roster:
    """`founders` are the ranks to expect. The others are absent until they are heard.

    Attributes:
        revision: it grows with every change of a row.
        met_longer_job: whether this rank has been left behind by another job.
    """

    def __init__(
        self, rank: int, grouping: Grouping, incarnation: int, patience: Patience, founders: Collection[int]
    ) -> None:
        self.grouping, size = grouping, len(grouping.node)
        layout = np.dtype([*((name, "<i8") for name in _COUNTERS), ("cut", "u1", (-(-size // 64) * 8,))])
        self.rows, self.tally = np.zeros(size, layout), Tally(grouping)
        self.rank, self.patience, self.revision = rank, patience, 0
        self.met_longer_job, self._trained, self._silent_steps = False, 0, 0
        self.versions, self.phase, self._behind = (self.rows[name] for name in ("version", "phase", "behind"))
        self.rows["rank"], self.versions[:] = np.arange(size), _LOST
        self.versions[list(founders)] = 0
        self.versions[rank], self.phase[rank] = incarnation * _INCARNATION, Phase.JOINING
        self._doubted_for = {peer: 0.0 for peer in founders if peer != rank}
        highest = {"rank": size - 1, "phase": max(Phase), "retired": 1, "spare": 1, "behind": size}
        self._lowest = np.array([{"version": _INCARNATION, "phase": 1}.get(name, 0) for name in _COUNTERS])
        self._highest = np.array([highest.get(name, 1 << 62) for name in _COUNTERS])
        self._answered = 0  # The last version of its own that this rank has seen set aside.
        self._membership: tuple[int, Membership] | None = None

    @property
    def left_behind_by(self) -> int | None:
        """A peer whose side went on without this rank, or whose job has trained for longer."""
        return behind - 1 if (behind := self._behind.item(self.rank)) else None

    @left_behind_by.setter
    def left_behind_by(self, peer: int | None) -> None:
        self.announce("behind", 0 if peer is None else peer + 1)

    @property
    def own_start(self) -> int:
        return self.versions.item(self.rank) // _INCARNATION

    def may_give_model(self, giver: int) -> bool:
        """One that is out of date is not passed on, unless ranks would else wait for each other in a circle."""
        rank = giver
        for _ in self.rows:
            if not (behind := self._behind.item(rank)):
                return rank == giver
            if (rank := behind - 1) == giver:
                return True
        return False

    def announce(self, field: str, value: int | np.ndarray) -> None:
        """Change this rank's row."""
        self.rows[field][self.rank] = value
        self.renew()

    def announce_cut(self, peers: set[int]) -> None:
        bits = np.zeros(self.rows["cut"].shape[1] * 8, dtype=bool)
        bits[list(peers)] = True
        self.announce("cut", np.packbits(bits))

    def announce_trained(self, steps: int) -> None:
        """Say roughly how many steps this rank's model has had, in case two jobs that started apart meet."""
        if steps > _TOLD_GROWTH * self._trained:
            self._trained = steps
        if self._silent_steps:
            self._silent_steps -= 1
        elif self._trained != self.rows["trained"].item(self.rank):
            self.rows["trained"][self.rank] = self._trained  # A new neighbour reads it here.
            if self.side()[1] == self.rank:  # One rank's word is enough for the others, and each floods the job.
                self.renew()

    def join_running_job(self) -> None:
        """Keep the model's steps back until all have heard of this rank, or they would take it for another job's."""
        self.left_behind_by, self._silent_steps = None, _NEWCOMER_STEPS

    def renew(self) -> None:
        """Overrule every verdict on this rank so far."""
        self.versions[self.rank] += _REVISION
        self.revision += 1

    def parse(self, raw: memoryview) -> np.ndarray:
        """Return the rows in `raw`, or raise ValueError."""
        if len(raw) % self.rows.itemsize:
            raise ValueError("a frame does not hold whole rows of the roster")
        rows, size = np.frombuffer(raw, self.rows.dtype), len(self.rows)
        counters = rows.view("<i8").reshape(len(rows), -1)[:, : len(_COUNTERS)]
        if (is_false := (counters < self._lowest) | (counters > self._highest)).any():
            raise ValueError(f"a rank's {_COUNTERS[is_false.any(0).argmax()]} in the roster is out of range")
        if np.unpackbits(rows["cut"], 1)[:, size:].any():
            raise ValueError("the roster names a link to no rank")
        return rows

    def merge(self, rows: np.ndarray, peer: int, their_side: tuple[int, int]) -> None:
        for row, rank, version in zip(rows, rows["rank"].tolist(), rows["version"].tolist(), strict=True):
            if rank == self.rank:
                self._hear_verdict(version, peer, their_side)
            elif version > (before := int(self.versions[rank])):
                self.rows[rank] = row
                if before and version // _INCARNATION > before // _INCARNATION:  # New, and not expected at the start.
                    self._meet_stranger(rank, peer)
                if (version ^ before) & ~_VERDICT or version & ~before & _RESET:
                    self._doubted_for.pop(rank, None)
                self._judge(rank, self._parting_verdict(Phase(self.phase[rank])))
        if (
            self.left_behind_by is not None
            and not ((self.phase >= Phase.TRAINING) & (self.phase <= Phase.EXITED)).any()
        ):
            self.left_behind_by = None  # It was missed at the start, before anyone could go on.

    def suspect(self, rank: int, *, was_reset: bool = False) -> None:
        verdict = int(self.versions[rank]) & _VERDICT
        if Phase.UNHEARD < self.phase[rank] < Phase.EXITED and verdict < _LOST:
            if was_reset and not verdict & _RESET:
                self._doubted_for.pop(rank, None)
                self._judge(rank, max(verdict, _SUSPECT) | _RESET)
            elif not verdict:
                self._judge(rank, _SUSPECT)

    def age(self, seconds: float) -> None:
        for rank in list(self._doubted_for):
            doubted = self._doubted_for[rank] = self._doubted_for[rank] + seconds
            reset = int(self.versions[rank]) & _RESET
            aside_at, lost_at = self.patience.deadlines(was_reset=bool(reset))
            if self.phase[rank] == Phase.UNHEARD:
                aside_at = lost_at = self.patience.first_contact
            verdict = _LOST if doubted > lost_at else _ASIDE if doubted > aside_at else 0
            if verdict > self.versions[rank] & _LOST:
                self._judge(rank, verdict | reset)

    def membership(self) -> Membership:
        if self._membership is None or self._membership[0] != self.revision:
            verdicts = self.versions & _LOST
            whole, own = self.grouping.with_mates, self.grouping.with_mates({self.rank})
            present = self._all_but((verdicts == _LOST) | (self.phase == Phase.EXITED)) | own
            aside = whole(_ranks(verdicts == _ASIDE)) & present - own
            pairs = np.argwhere(np.unpackbits(self.rows["cut"], 1)).tolist() if self.rows["cut"].any() else []
            cut = frozenset(pair for a, b in pairs if {a, b} <= present for pair in ((a, b), (b, a)))
            has_exited, retired = self.phase == Phase.EXITED, whole(_ranks(self.rows["retired"] != 0))
            exited = whole(_ranks(has_exited)) & self._all_but((verdicts >= _ASIDE) & ~has_exited)
            held = aside & whole(_ranks(self.rows["spare"] == 0)) - retired
            self._membership = self.revision, Membership(present, exited, cut, retired, aside, held)
        return self._membership[1]

    def trusted(self) -> frozenset[int]:
        """The present ranks that nobody misses. Links around the others are made before they are set aside."""
        return self._all_but((self.versions & _VERDICT != 0) | (self.phase == Phase.EXITED))

    def gone_mates(self) -> list[int]:
        """Return the other ranks of this one's group that are lost, or have ended without the final model."""
        mates = (rank for rank in self.grouping.group_of(self.rank) if rank != self.rank)
        return [rank for rank in mates if self.versions[rank] & _LOST == _LOST or self.phase[rank] >= Phase.EXITED]

    def is_missed(self, rank: int) -> bool:
        return bool(self.versions[rank] & _VERDICT)

    def side(self) -> tuple[int, int]:
        """Return the number of active ranks, and the lowest."""
        active = self.membership().active | {self.rank}
        return len(active), min(active)

    def was_reset(self, rank: int) -> bool:
        return bool(self.versions[rank] & _RESET)

    def incarnations(self) -> list[int]:
        return (self.versions // _INCARNATION).tolist()

    def _all_but(self, mask: np.ndarray) -> frozenset[int]:
        return frozenset(range(len(mask))) - self.grouping.with_mates(_ranks(mask))

    def _judge(self, rank: int, verdict: int) -> None:
        version = int(self.versions[rank])
        self.versions[rank] = version = max(version, version & ~_VERDICT | verdict)
        self.revision += 1
        if 0 < version & _LOST < _LOST:
            self._doubted_for.setdefault(rank, 0.0)
        else:
            self._doubted_for.pop(rank, None)

    def _meet_stranger(self, rank: int, peer: int) -> None:
        """One that trains already is of another job. The job with fewer steps takes the other's model."""
        theirs, trains = self.rows["trained"][rank], Phase.TRAINING <= self.phase[rank] <= Phase.DONE
        grouping = self.grouping
        may_take = grouping.node[rank] != grouping.node[self.rank] and grouping.place[self.rank] < grouping.slices
        if trains and may_take and self.left_behind_by is None and (theirs, -rank) > (self._trained, -self.rank):
            self.left_behind_by = peer
            self.met_longer_job |= bool(self.phase[self.rank] >= Phase.READY)

    def _parting_verdict(self, phase: Phase) -> int:
        if phase < Phase.FAILED:
            return 0
        patience = self.patience
        is_awaited = patience.awaits_crashed if phase == Phase.FAILED else patience.awaits_stopped
        return (_ASIDE if is_awaited and not patience.needs_all else _LOST) | _RESET

    def _hear_verdict(self, version: int, peer: int, their_side: tuple[int, int]) -> None:
        own = int(self.versions[self.rank])
        if version & ~_VERDICT > own:  # It is from an earlier life, whose count of starts went with its store.
            self.versions[self.rank] = (version // _INCARNATION + 1) * _INCARNATION
            self.revision += 1
            return
        if (
            not version & _VERDICT
            or version // _INCARNATION != own // _INCARNATION
            or self.phase[self.rank] > Phase.EXITED
        ):
            return
        if version & _LOST >= _ASIDE and version & ~_VERDICT > self._answered:
            self._answered = version & ~_VERDICT
            # Of two sides that meet again, the one that slept, or else the smaller, takes the other's model.
            (count, lowest), (their_count, their_lowest) = self.side(), their_side
            is_outdone = peer in self.membership().active or (their_count, -their_lowest) > (count, -lowest)
            if is_outdone and self.left_behind_by is None:
                self.left_behind_by = peer
        if version > own:
            self.renew()


def is_heard(versions: np.ndarray) -> np.ndarray:
    return versions >= _INCARNATION


def is_set_aside(version: int) -> bool:
    return version & _LOST >= _ASIDE


def _ranks(mask: np.ndarray) -> frozenset[int]:
    return frozenset(mask.nonzero()[0].tolist())
