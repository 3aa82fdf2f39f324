"""Coding a rank's updates for its out-neighbours: once for all of them, while they keep pace with each other.

A stretch is coded only when a link has room for it. So little queues, what arrives is young however slow the link,
and no update is copied whole. A link that falls behind the others gets a feed of its own, and holds nobody up.
One that begins late is given what the others hold, and then shares their feed, since a feed takes two vectors.
"""

import copy
import math
import threading
import time
from collections import deque
from collections.abc import Set
from typing import NamedTuple

import networkx as nx
from torch import Tensor

from ...kernels.codecs import BLOCK, coded_size
from ...kernels.coders import Encoder, Stretch
from ...kernels.lane import Lane
from .faults import Faults, FaultyPath, Update
from .streams import LONGEST_PERIOD, Format, Outbox, Queue, Segment, values_in

_WORTH_A_PACKET = 16 << 10  # The fewest bytes that `send_every` cuts an update into.
_LONGEST_LAG = 4  # Steps in a row at which a link is half a sweep behind another.
_HARMLESS_BACKLOG = 1 << 20


class _Edge(NamedTuple):
    """`phase`, under 1, is a head start, so that sparse updates go to the out-neighbours in turn."""

    outbox: Outbox
    path: FaultyPath | None
    phase: float


class Sender:
    """A rank's outboxes, and their feeds. Nothing is coded while `lock` is held.

    Only `align` and `restart` need the mesh's lock.
    """

    def __init__(self, format_: Format, lane: Lane, faults: Faults | None) -> None:
        self._format, self._lane, self._faults = format_, lane, faults
        self.outboxes: dict[int, Outbox] = {}
        self._edges: dict[int, _Edge] = {}
        self._feeds: list[_Feed] = []
        self._latest: Update | None = None
        self._withdrawn_at = self._pause = 0.0
        self.lock = threading.Lock()

    def align(self, graph: nx.DiGraph, rank: int, size: int) -> None:
        format_, edges = self._format, {}
        peers = sorted(graph.succ[rank], key=lambda peer: (peer - rank) % size)
        for at, peer in enumerate(peers):
            if (edge := self._edges.get(peer)) is None:
                update_bytes = 2 * format_.length * format_.dtype.itemsize
                path = None if self._faults is None else FaultyPath(self._faults, rank, peer, update_bytes)
                edge = _Edge(Outbox(format_), path, at / len(peers))
            edges[peer] = edge
        for peer in self._edges.keys() - edges.keys():
            self._edges[peer].outbox.begin(0)
        self._edges, self.outboxes = edges, {peer: edge.outbox for peer, edge in edges.items()}

    def restart(self) -> None:
        """Send the values themselves next, since a new model's difference would be rounded."""
        for outbox in self.outboxes.values():
            outbox.begin(outbox.epoch)

    def start_from(self, x: Tensor) -> None:
        """Before the first offer, say that x is the job's starting model. The links that listen already hold it."""
        with self.lock:
            self._subscribe()
            for feed in self._feeds:
                feed.start_from(x)

    def offer(self, update: Update) -> None:
        """Send from this update on. Its vectors are read until `withdraw`."""
        with self.lock:
            self._lane.follow()
            self._subscribe()
            self._latest, self._pause = update, time.monotonic() - (self._withdrawn_at or math.inf)
            for feed in list(self._feeds):
                self._feeds += feed.part_with_laggards()
            for feed in self._feeds:
                feed.offer(update)

    def withdraw(self) -> None:
        """First code what the links can send until the next offer, if that comes as soon as the last one did."""
        with self.lock:
            for feed in self._feeds:
                while self._pause > 0 and feed.code(self._pause):
                    pass
                feed.withdraw()
            self._latest, self._withdrawn_at = None, time.monotonic()

    def code(self, *, wait: bool = False) -> bool:
        """Code a batch for each feed that has room for one, and return whether there was any."""
        if not self.lock.acquire(wait):
            return False
        try:
            for feed in self._subscribe():
                if self._latest is not None:
                    feed.offer(self._latest)
            return any([feed.code() for feed in self._feeds])
        finally:
            self.lock.release()

    def is_busy(self) -> bool:
        """Whether something is still to be coded, or on its way from the device."""
        return any(feed.is_busy() for feed in self._feeds)

    def _subscribe(self) -> "list[_Feed]":
        """Drop the feeds that nobody listens to, and return those that now serve a link that has begun an epoch."""
        self._feeds, new = [feed for feed in self._feeds if feed.prune()], dict[_Feed, None]()
        for outbox, path, phase in self._edges.values():
            if (queue := outbox.queue) is not None and not queue.is_fed:
                queue.is_fed, can_share = True, path is None and self._format.every == 1
                feed = next((feed for feed in self._feeds if can_share and feed.can_add()), None)
                if feed is None:
                    feed = _Feed(self._format, self._lane, path, phase)
                    self._feeds = [*self._feeds, feed]
                feed.add(queue, outbox)
                new[feed] = None
        return list(new)


class _Feed:
    """One run of sweeps. Each step earns the right to send 1 / `every` of the values."""

    def __init__(self, format_: Format, lane: Lane, path: FaultyPath | None, phase: float) -> None:
        self._format, self._lane, self._path, self._phase = format_, lane, path, phase
        self._encoder = Encoder(lane, format_.length, format_.dtype, remembers=bool(format_.bits))
        self._is_delayed = path is not None and path.delays
        self._least = max(BLOCK, 4 * _WORTH_A_PACKET // format_.width(False))
        self._most_backlog = max(_HARMLESS_BACKLOG, format_.sweep_bytes())
        self.queues: dict[Queue, Outbox] = {}
        self._lags: dict[Queue, float] = {}
        self._late = self._catching_up = frozenset[Queue]()  # Those that await the next sweep, and then take it whole.
        self._coming: deque[tuple[Segment, Set[Queue]]] = deque()  # From the device, and for whom.
        self._source: Update | None = None
        self._credit, self._period = 0.0, float(format_.every)
        self._is_based = False
        self._next = self._steps = self._sequence = 0

    @property
    def _has_begun(self) -> bool:
        return self._is_based or bool(self._next)

    def can_add(self) -> bool:
        """A late link is given what has been conveyed, if that is kept."""
        return not self._has_begun or bool(self._format.bits)

    def start_from(self, x: Tensor) -> None:
        self._encoder.start_from(x)
        self._is_based, self._credit = True, self._format.length * self._phase * (self._format.every > 1)

    def add(self, queue: Queue, outbox: Outbox) -> None:
        self.queues = {**self.queues, queue: outbox}
        if self._has_begun:
            self._late |= {queue}

    def prune(self) -> bool:
        """Return whether any link is left."""
        if any(queue.is_abandoned for queue in self.queues):
            self.queues = {queue: outbox for queue, outbox in self.queues.items() if not queue.is_abandoned}
        return bool(self.queues)

    def part_with_laggards(self) -> "list[_Feed]":
        """Count a step, and return a copy of this feed for each link that has lagged for too long."""
        if len(self.queues) < 2:
            return []
        least, forks = min(queue.backlog for queue in self.queues), []
        lagging = [queue for queue in self.queues if queue.backlog - least >= self._format.sweep_bytes() / 2]
        slowdown = self._format.sweep_bytes(is_first=True) / self._format.sweep_bytes()  # That of whole values.
        self._lags = {
            queue: self._lags.get(queue, 0) + (1 / slowdown if queue in self._catching_up else 1) for queue in lagging
        }
        for queue in [queue for queue, lag in self._lags.items() if lag >= _LONGEST_LAG]:
            forks.append(fork := copy.copy(self))
            fork._encoder, fork._coming, fork.queues = (
                self._encoder.fork(),
                self._coming.copy(),
                {queue: self.queues.pop(queue)},
            )
        return forks

    def offer(self, update: Update) -> None:
        format_ = self._format
        is_kept = True
        if self._path is not None:
            with self._lane.working():  # A delayed update is copied.
                is_kept = self._path.admit(update) is not None
        if self._is_delayed:
            return
        self._source = update
        if is_kept:
            self._steps += 1
            earned = self._credit + format_.length / format_.every
            if not self._is_based:
                earned = max(earned, format_.length * (1 + self._phase * (format_.every > 1)) - self._next)
            # A link that lags ends this sweep and then makes one more, but owes nothing beyond.
            self._credit = min(
                earned, (2 * format_.length - self._next) if self._next or format_.every > 1 else format_.length
            )

    def withdraw(self) -> None:
        if not self._is_delayed:
            self._source = None

    def is_busy(self) -> bool:
        return bool(self._coming) or self._is_due()

    def code(self, seconds: float = 0.0) -> bool:
        """Code what the quickest link has room for now, or else can send in `seconds`. Return whether it had any."""
        if self._is_delayed and self._path is not None and not self._next and self._credit < 1:
            self._release(self._path)
        has_coded = self._is_due() and (room := self._room(seconds)) > 0
        if has_coded:
            self._code(room)
        while self._coming and self._coming[0][0].coded.is_ready():
            segment, queues = self._coming.popleft()
            for queue in self.queues.keys() & queues:
                queue.segments.append(segment)
        return has_coded

    def _is_due(self) -> bool:
        return self._source is not None and self._credit + 0.5 >= min(self._least, self._format.length - self._next)

    def _room(self, seconds: float) -> float:
        rooms, spare = [0.0], self._most_backlog
        for queue, outbox in self.queues.items():
            throttle, backlog = outbox.throttle, queue.backlog
            spare = min(spare, self._most_backlog - backlog)
            if throttle is None:
                rooms.append(math.inf)
            elif seconds:
                rooms.append(more if (more := throttle.bytes_in(seconds) - backlog) >= _WORTH_A_PACKET else 0.0)
            elif 2 * backlog < (room := throttle.room()):
                rooms.append(room)
        return min(max(rooms), spare) if spare >= _WORTH_A_PACKET else 0.0

    def _code(self, room: float) -> None:
        assert self._source is not None
        format_, (self._sequence, stamp, parts), start = self._format, self._source, self._next
        if not start:
            self._late, self._catching_up = frozenset(), self._late
        is_first, catching_up = not self._is_based, self.queues.keys() & self._catching_up
        bits, widest = format_.width(is_first), format_.width(is_first or bool(catching_up))
        batch = values_in(2 * coded_size(self._lane.batch, widest), widest)  # No small fragment is left over.
        count = min(batch, values_in(room, widest), int(self._credit + 0.5))
        stop = min(format_.length, start + (count if count >= format_.length - start else count // BLOCK * BLOCK))
        coded = self._encoder.encode(parts, slice(start, stop), bits, is_first)
        period = min(LONGEST_PERIOD, max(self._period, self._steps))
        segment = Segment(self._sequence, stamp, period, Stretch(start, stop, bits, is_first), coded)
        self._post(segment, self.queues.keys() - self._late - catching_up)
        if catching_up:
            whole = self._encoder.recall(slice(start, stop))
            self._post(segment._replace(stretch=Stretch(start, stop, widest, True), coded=whole), catching_up)
        self._credit, self._next = self._credit - (stop - start), stop % format_.length
        if not self._next:
            self._period = max(format_.every, (self._period + self._steps) / 2)
            self._is_based, self._steps = True, 0

    def _post(self, segment: Segment, queues: Set[Queue]) -> None:
        self._coming.append((segment, queues))
        for queue in queues:
            queue.added += 2 * len(segment.coded.rows[0])

    def _release(self, path: FaultyPath) -> None:
        """Send the next delayed update that is due, or one in `every` of them."""
        format_ = self._format
        while (update := path.release()) is not None:
            # A receiver of differences cannot set an overtaken update aside, so it is not sent.
            if not update[0] % format_.every and (update[0] > self._sequence or format_.mean or not format_.bits):
                self._source, self._credit = update, format_.length
                return
