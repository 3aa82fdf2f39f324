"""The two ends of an edge's stream of updates, as bytes. `feeds` fills the sender's queue.

A sender sweeps over its two vectors again and again, and a packet holds a fragment of a sweep. A small update is one
fragment. When compressed, a fragment holds the difference from what the stream has conveyed so far. A receiver that
cannot go on from what it holds asks for a new epoch, whose first sweep holds the values themselves. That one is
never rounded, since its error would go by the values and not by their changes. Ranks that start from one model skip it.

In-neighbours are not folded into one sum, though that would save memory. Each x is mixed in by its own age, which
matters beside a stalled rank. The p count only by their weighted sum. But a lost rank changes weights all over the
graph, and a sum cannot be taken apart, so every link would have to send whole values again. The sum would also be
rounded otherwise than its senders' own copies, and in a long run that error adds up to a false gradient.
"""

import struct
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import torch
from torch import Tensor

from ...kernels.codecs import BLOCK, coded_size, is_sound
from ...kernels.coders import Coded, Decoder, Stretch
from ...kernels.lane import Lane
from .packets import require
from .throttle import Throttle

LONGEST_PERIOD = 1e6
_MOST_BYTES = 1 << 20  # In a fragment, which stays in the cache on its way.


@dataclass(frozen=True)
class Format:
    """`bits` is None for the values as they are. `every` is the steps for each sweep, where the link allows."""

    length: int
    dtype: torch.dtype
    mean: bool = False
    bits: int | None = None
    every: int = 1
    stamp_length: int = 1

    @cached_property
    def header(self) -> struct.Struct:
        """Epoch, period, sequence, start, count, whether this is the first sweep, its bits, and the stamp."""
        return struct.Struct(f"<IfqqI?Bxx{self.stamp_length}d")

    @cached_property
    def largest_fragment(self) -> int:
        return self.header.size + min(_MOST_BYTES, self.sweep_bytes(is_first=True))

    def sweep_bytes(self, *, is_first: bool = False) -> int:
        return 2 * coded_size(self.length, self.width(is_first))

    def width(self, is_first: bool) -> int:
        """Return the bits of a value."""
        return 8 * self.dtype.itemsize if is_first or self.bits is None else self.bits


def values_in(size: float, bits: int) -> int:
    """Return how many values of each vector fit in `size` bytes: whole fragments, or else at least a block."""
    fragments, size = max(1, int(size // _MOST_BYTES)), min(size, _MOST_BYTES)
    return fragments * max(1, int(size // (2 * coded_size(BLOCK, bits)))) * BLOCK


class Inbox:
    """What a rank holds from one in-neighbour. It outlives the link, so a broken one changes no value.

    Attributes:
        filled: the values from the start that are in force. The others await a stand-in.
        fresh: the start and the length of what has come since the last read, wrapping round at the end.
        unread: the sweeps that have ended since the last read.
        period: the sender's steps for each sweep.
    """

    def __init__(self, format_: Format, lane: Lane) -> None:
        self._format = format_
        self.decoder = Decoder(lane, format_.length, format_.dtype, is_apart=format_.mean)
        self.epoch, self._next, self._is_based, self._sequence = 0, 0, False, 0
        self.stamp: Sequence[float] | None = None
        self.fresh, self.period = (0, 0), 1.0
        self.filled = self.unread = self.messages = self.bytes = self.rejected = 0

    @property
    def expects_more(self) -> bool:
        """Whether a fragment may come at any moment, and a sender be waiting for its acknowledgement."""
        return bool(self._next) and self._format.every == 1

    def begin(self, epoch: int) -> None:
        self.epoch, self._next, self._is_based, self._sequence, self.fresh = epoch, 0, False, 0, (0, 0)

    def start_from(self, x: Tensor) -> None:
        """Hold the job's starting model, unless something has come. The sender may then go on from there."""
        if not self.filled:
            self.decoder.start_from(x)
            self._is_based, self.filled = True, self._format.length

    def forget(self) -> None:
        """Await a stand-in, and then a new epoch."""
        self.begin(0)
        self.stamp, self.filled, self.unread = None, 0, 0

    def absorb(self, packet: memoryview, at: int) -> None:
        """Take in the fragment that starts at byte `at`. If the stream cannot go on, `epoch` becomes 0."""
        format_ = self._format
        require(len(packet) >= at + format_.header.size, "an update has no header")
        epoch, period, sequence, start, count, is_first, bits, *stamp = format_.header.unpack_from(packet, at)
        if epoch != self.epoch or not epoch:
            return
        if is_first and not start:  # The sender has dropped this edge and taken it up again.
            self._next, self._is_based = 0, False
        if not (is_first or start or self._is_based or self._next):  # It starts from a model that this rank lacks.
            self.epoch = 0
            return
        require(start == self._next and 0 < count <= format_.length - start, "an update's fragment is out of place")
        require(is_first != self._is_based, "an update's fragment is out of turn")
        require(bits == format_.width(is_first), "an update is in another number of bits")
        require(1 <= period <= LONGEST_PERIOD and all(abs(each) < 1e15 for each in stamp), "an update's stamp is false")
        coded, size = packet[at + format_.header.size :], coded_size(count, bits)
        require(len(coded) == 2 * size, "an update is not of the size that it states")
        self.bytes += len(packet)
        if not is_sound(coded, bits):
            self.rejected, self.epoch = self.rejected + 1, 0
            return
        self._next = (stop := start + count) % format_.length
        self._is_based |= not self._next
        self.messages += not self._next
        if sequence >= self._sequence:
            self._sequence, self.stamp, self.period = sequence, stamp, period
        elif not (format_.mean or format_.bits):
            return  # It was overtaken.
        share = 1 / (self.unread + 1) if format_.mean else 1.0
        self.decoder.take((coded[:size], coded[size:]), Stretch(start, stop, bits, is_first, share))
        self.filled = max(self.filled, stop)
        self.fresh = self.fresh[0] if self.fresh[1] else start, min(format_.length, self.fresh[1] + count)
        self.unread += not self._next


def inboxes_for(
    graph: nx.DiGraph, rank: int, format_: Format, lane: Lane, kept: Mapping[int, Inbox]
) -> dict[int, Inbox]:
    return {peer: kept.get(peer) or Inbox(format_, lane) for peer in graph.pred[rank]}


class Segment(NamedTuple):
    """A coded stretch of a sweep, which several links may send."""

    sequence: int
    stamp: Sequence[float]
    period: float
    stretch: Stretch
    coded: Coded


class Queue:
    """The segments of one epoch that a link has yet to send. A feed adds and the link takes, with no lock between.

    Attributes:
        added, taken: bytes in all, of which the feed counts the first and the link the second.
    """

    def __init__(self) -> None:
        self.segments: deque[Segment] = deque()
        self.added = self.taken = 0
        self.is_fed = self.is_abandoned = False

    @property
    def backlog(self) -> int:
        return self.added - self.taken


class Outbox:
    """Cuts segments into fragments. `queue` is None while nobody listens, and `throttle` that of the link, if any."""

    def __init__(self, format_: Format) -> None:
        self._format = format_
        self.queue: Queue | None = None
        self.throttle: Throttle | None = None
        self.epoch = self._next = self.messages = self.bytes = 0

    def begin(self, epoch: int) -> None:
        """Start afresh, as the receiver has asked. At 0 it is not listening."""
        if self.queue is not None:
            self.queue.is_abandoned = True
        self.epoch, self._next, self.queue = epoch, 0, Queue() if epoch else None

    def is_due(self) -> bool:
        return self.queue is not None and bool(self.queue.segments)

    def write(self, packet: memoryview, at: int, room: int) -> int:
        """Put the next fragment at byte `at`, in about `room` bytes, and return where it ends."""
        assert self.queue is not None
        format_, start = self._format, self._next
        sequence, stamp, period, (first, last, bits, is_first, _), coded = self.queue.segments[0]
        stop = min(last, start + values_in(min(room, _MOST_BYTES), bits))
        format_.header.pack_into(packet, at, self.epoch, period, sequence, start, stop - start, is_first, bits, *stamp)
        skipped, size, end = coded_size(start - first, bits), coded_size(stop - start, bits), at + format_.header.size
        for row in coded.rows:
            packet[end : end + size] = row[skipped : skipped + size]
            end += size
        if stop == last:
            self.queue.segments.popleft()
        self.queue.taken, self._next, self.bytes = self.queue.taken + 2 * size, stop % format_.length, self.bytes + end
        self.messages += not self._next
        return end


class Traffic:
    """The updates and bytes so far, by "from_R" and "to_R". A stream's count outlives it."""

    def __init__(self) -> None:
        self._past: dict[str, tuple[int, int]] = {}
        self._streams: dict[str, Inbox | Outbox] = {}

    def follow(self, inboxes: Mapping[int, Inbox], outboxes: Mapping[int, Outbox]) -> None:
        streams: dict[str, Inbox | Outbox] = {f"from_{peer}": inbox for peer, inbox in inboxes.items()}
        streams |= {f"to_{peer}": outbox for peer, outbox in outboxes.items()}
        totals = self.totals()
        self._past |= {name: totals[name] for name, old in self._streams.items() if streams.get(name) is not old}
        self._streams = streams

    def totals(self) -> dict[str, tuple[int, int]]:
        totals = dict(self._past)
        for name, stream in self._streams.items():
            messages, size = totals.get(name, (0, 0))
            totals[name] = messages + stream.messages, size + stream.bytes
        return totals
