"""Watching a program's own collectives. A rank that is in one cannot say so, so its service thread does."""

import contextlib
import sys
import threading
import time
from collections.abc import Collection, Iterable, Sequence, Set
from types import FrameType
from typing import Any

import torch.distributed as dist

from ..support.checks import name_ranks
from ..transport import Phase, Transport
from .live_ranks import LiveRanks
from .progress import Progress
from .waits import Waits, users_line

_BLOCKED_AFTER_SECONDS, _DEADLOCK_SECONDS = 1.0, 8.0
_TRANSFERS = {"send": "dst", "recv": "src"}
_ALL = (1 << 62) - 1  # No `_bits` are.


class Collectives:
    """Those in any process group that holds all of `ranks`. One counts from the moment that it is called.

    Those among only some of them cannot be counted. So a rank that is blocked complains, anew every second.

    Attributes:
        are_comparable: whether the count can equal the other ranks'. gloo counts sends and receives too.
        live: the ranks that make the default group's, if torch does not.
    """

    def __init__(self, progress: Progress, ranks: Sequence[int], waits: Waits, *, rejoined: bool) -> None:
        self._progress, self._global_ranks, self._ranks, self._waits = progress, ranks, set(ranks), waits
        self.are_comparable = not rejoined
        self.live: LiveRanks | None = None
        self._thread, self._lock = threading.get_ident(), threading.Lock()
        self._numbers: dict[tuple[bool, str], int] = {}  # By group. A reference would keep a destroyed one alive.
        self._total = self._complaints = 0
        self._answers: dict[int, tuple[int, int]] = {}  # To each rank's complaint, with this one's calls until then.
        self._start: int | None = None  # The sequence number from which calls are counted.
        self._told = dict.fromkeys(("collectives", "blocked", "blocked_with", "held_in"), 0)
        self._nodes: dict[int, int] = {}  # By global rank.
        self._looked_at = time.monotonic()
        self._call: tuple[int, float] | None = None  # The sequence number of the one that runs, and since when.
        self._stuck_since = self._checked_at = 0.0

    def watch(self) -> None:
        """Call this for each new transport."""
        if self._ranks:
            self._told = dict.fromkeys(self._told, 0)
            self._nodes = dict(zip(self._global_ranks, self._transport.grouping.node, strict=True))
            self._transport.watch(self._look)

    def start_counting(self) -> None:
        self._total, self._thread = self.count(), threading.get_ident()
        with self._lock:
            self._start = self._sequence_number()

    def stop_counting(self) -> None:
        total = self.count()
        with self._lock:
            self._total, self._start = total, None

    def count(self) -> int:
        with self._lock:
            return self._total + (0 if self._start is None else self._sequence_number() - self._start)

    def tell_count(self) -> None:
        self._tell("collectives", 1 + self.count() if self.are_comparable else 0)

    def leads(self) -> dict[int, int]:
        """Return how many more than this one each rank has made, of those that can be compared."""
        own, (told,) = self.count() + 1, self._transport.told("collectives")
        return {rank: count - own for rank, count in enumerate(told) if count and self.are_comparable}

    def blocked_by_this(self, going: Set[int]) -> set[int]:
        """Return the ranks of `going` whose call needs this one, and no other of them that is still on its way."""
        if not self._ranks:
            return set()
        (blocked, partners), found = self._transport.told("blocked", "blocked_with"), set[int]()
        own = _bits([self._global_ranks[self._transport.rank]])
        coming = _bits(self._global_ranks[rank] for rank in going if not blocked[rank])
        for rank in going:
            if blocked[rank] and partners[rank] & own and not partners[rank] & coming:
                if self._answers.get(rank, (0, 0))[0] != blocked[rank]:
                    self._answers[rank] = blocked[rank], self._calls()
                if self._answers[rank][1] == self._calls():  # Or the complaint is from before this one's last call.
                    found.add(rank)
        return found

    def check_for_deadlock(self, waiting: Collection[int]) -> None:
        """Raise once the ranks that are not `waiting` with this one have all been in a collective for long."""
        if not self._ranks:
            return
        transport = self._transport
        (blocked, partners), phases = transport.told("blocked", "blocked_with"), transport.phases()
        others = [rank for rank in transport.view.membership.active - set(waiting) if phases[rank] <= Phase.TRAINING]
        before, self._checked_at = self._checked_at, (now := time.monotonic())
        is_new_wait = now - before > _BLOCKED_AFTER_SECONDS
        if is_new_wait or not others or not all(blocked[rank] and partners[rank] == _ALL for rank in others):
            self._stuck_since = now
        elif now - self._stuck_since > _DEADLOCK_SECONDS:
            raise RuntimeError(
                f"a collective on {name_ranks(others)} waits for rank {transport.rank}, which has gone past it "
                f"and waits at {users_line(sys._getframe())}. Ranks take different numbers of steps, so a collective "
                "outside a loop's body must not depend on that count"
            )

    def check_group(self) -> None:
        """Call this while waiting for the rest of the group. It raises if they cannot come."""
        transport, reductions = self._transport, self._progress.lockstep.reductions
        transport.check_group()
        (held,), mates = transport.told("held_in"), transport.grouping.group_of(transport.rank)
        if ahead := [rank for rank in mates if held[rank] > 1 + reductions]:
            raise RuntimeError(
                f"a backward pass on {name_ranks(ahead)} waits for rank {transport.rank}, which has gone past it and "
                f"waits at {users_line(sys._getframe())}. As under DDP, a group's ranks must take the same steps"
            )

    @property
    def _transport(self) -> Transport:
        assert self._progress.transport is not None
        return self._progress.transport

    def _tell(self, topic: str, value: int) -> None:
        if self._told[topic] != value:
            self._told[topic] = value
            self._transport.tell("turns", self._progress.turns)
            self._transport.tell(topic, value)  # type: ignore[arg-type]

    def _sequence_number(self, *, of_some_too: bool = False) -> int:
        for group, members in list(dist.distributed_c10d._world.pg_group_ranks.items()) if self._ranks else ():
            if isinstance(group, dist.ProcessGroup) and self._is_ours(members.keys()):
                for device in group._device_types:
                    with contextlib.suppress(RuntimeError):  # This backend keeps no count.
                        backend: Any = group._get_backend(device)
                        key = members.keys() >= self._ranks, f"{group.group_name} {device}"
                        self._numbers[key] = backend._get_sequence_number_for_group()
        if self.live is not None:
            self._numbers[True, ""] = self.live.calls
        return sum(number for (is_of_all, _), number in self._numbers.items() if is_of_all or of_some_too)

    def _is_ours(self, members: Set[int]) -> bool:
        """Those within one group hold nobody up."""
        return len({self._nodes[rank] for rank in members & self._ranks}) > 1

    def _calls(self) -> int:
        with self._lock:
            return self._sequence_number(of_some_too=True)

    def _look(self) -> None:
        """On the service thread."""
        before, self._looked_at = self._looked_at, (now := time.monotonic())
        if self._start is not None:
            self.tell_count()
        looks, turns = self._transport.told("looks_in", "turns")
        if any(looks) and turns[self._transport.rank] != self._progress.turns:  # One waits to hear where this is.
            self._transport.tell("turns", self._progress.turns)
        lockstep = self._progress.lockstep
        is_held = now - (lockstep.held_since or now) >= _BLOCKED_AFTER_SECONDS
        self._tell("held_in", (1 + lockstep.reductions) * is_held)
        frame = sys._current_frames().get(self._thread)
        is_live = self.live is not None and self.live.is_waiting
        if frame is None or not self._is_ours(members := self._ranks if is_live else _members_of_call(frame)):
            self._call = None
            self._tell("blocked", 0)
            return
        self._waits.add(users_line(frame), now - before)
        calls = self._calls()
        if self._call is None or self._call[0] != calls:
            self._call = calls, now
            self._tell("blocked", 0)
        elif now - self._call[1] >= _BLOCKED_AFTER_SECONDS:
            needs_all = members >= self._ranks and frame.f_code.co_name not in _TRANSFERS
            self._call, self._complaints = (calls, now), self._complaints + 1
            self._tell("blocked_with", _ALL if needs_all else _bits(members))
            self._tell("blocked", self._complaints)


def _members_of_call(frame: FrameType) -> set[int]:
    """Return the ranks that take part in torch.distributed's call, if this frame is one."""
    if frame.f_globals.get("__name__") != dist.distributed_c10d.__name__ or "group" not in (names := frame.f_locals):
        return set()
    if (peer := names.get(_TRANSFERS.get(frame.f_code.co_name, ""))) is not None:
        return {peer, dist.get_rank()}
    group: Any = names["group"] or dist.group.WORLD
    return set(dist.distributed_c10d._world.pg_group_ranks.get(group, ()))


def _bits(ranks: Iterable[int]) -> int:
    """In a large job ranks share a bit, which costs some of them a few spare turns."""
    return sum({1 << rank % 61 for rank in ranks})
