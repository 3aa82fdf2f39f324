"""All traffic on a wire: control frames, and in bulk, the fragments of updates and parcels.

A frame holds the packets taken on each channel, the epoch of updates that its sender listens for, whether it is a
goodbye, and a heartbeat. Frames go both ways, whichever way updates do, and `Faults` spares them. A bulk packet holds
its kind, whether to acknowledge it at once, a brief heartbeat, and a fragment.
"""

import itertools
import struct
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from .packets import MalformedError, Packet, require
from .parcel import PIECE, Assembler, Parcel
from .streams import Inbox, Outbox
from .throttle import Throttle
from .wire import BULK, CHANNELS, CONTROL, Wire

_FRAME, _PREFIX = struct.Struct("<2qI?3x"), struct.Struct("<B?6x")
_UPDATE, _PARCEL = range(2)
_FRAME_WINDOW = 6
_LEAST_FRAGMENT, _BULK_BYTES, _MOST_SLOTS = 64 << 10, 8 << 20, 32


class Heartbeat(Protocol):
    """What one link carries for the layer above. The readers raise ValueError on what is malformed."""

    brief_size: int  # A multiple of 8.
    most_size: int

    def has_news(self) -> bool: ...

    def is_urgent(self) -> bool: ...

    def write(self) -> bytes: ...

    def read(self, written: memoryview) -> None: ...

    def write_brief(self) -> bytes: ...

    def read_brief(self, written: memoryview) -> None: ...


class Bounds(NamedTuple):
    """The most bytes in a fragment of an update, in a parcel's tensors, and in its label."""

    fragment: int
    tensors: int
    label: int


class Link:
    """One wire's traffic.

    Attributes:
        parcels: the last one received of each kind.
        gossip: the parcels of that kind, of which none replaces another.
        complaint: what was wrong with something that the peer sent. The link is then of no more use.
        is_leaving: whether the peer has said that it closes the link.
    """

    def __init__(self, wire: Wire, heartbeat: Heartbeat, bounds: Bounds) -> None:
        self.wire, self._heartbeat = wire, heartbeat
        self.silence = 0.0
        self.parcels: dict[str, Parcel] = {}
        self.gossip: deque[Parcel] = deque()
        self.complaint: str | None = None
        self.is_leaving = self._owes_answer = False
        self._start = _PREFIX.size + heartbeat.brief_size
        self._capacity = self._start + max(_LEAST_FRAGMENT, bounds.fragment)
        slots = max(4, min(_MOST_SLOTS, round(_BULK_BYTES / self._capacity)))
        self._throttle, self._assembler = Throttle(slots), Assembler(bounds.tensors, bounds.label)
        self._draft, self._slots = Packet(self._capacity).raw, slots
        self._inbox: Inbox | None = None
        self._outbox: Outbox | None = None
        self._epochs, self._asked_epoch = itertools.count(1), 0
        self._reported = list(wire.received)
        self._offered: dict[str, int] = {}
        self._unsent: dict[str, tuple[Parcel, int]] = {}
        wire.listen((_FRAME.size + heartbeat.most_size, self._capacity), (_FRAME_WINDOW, slots))
        self.greet()

    @property
    def is_open(self) -> bool:
        return not (self.wire.broken or self.complaint or self.is_leaving)

    def attach(self, inbox: Inbox | None, outbox: Outbox | None) -> None:
        if self._outbox is not None and outbox is not self._outbox:
            self._outbox.begin(0)
        if outbox is not None and outbox is not self._outbox:
            outbox.throttle = self._throttle
            outbox.begin(self._asked_epoch)
        if inbox is not None and inbox is not self._inbox:
            inbox.epoch = 0
        self._owes_answer |= inbox is not self._inbox
        self._inbox, self._outbox = inbox, outbox

    def poll(self, may_absorb: Callable[[], bool]) -> int:
        """Take what has arrived, and return the number of bulk packets among it. `answer` should follow."""
        wire, taken = self.wire, 0
        if wire.is_quiet():
            return 0
        try:
            while not self.complaint and (packet := wire.take(CONTROL)) is not None:
                self._read_frame(packet)
            while not self.complaint and taken < self._slots and may_absorb():
                if (packet := wire.take(BULK)) is None:
                    break
                taken += 1
                self._read_bulk(packet)
            require(not wire.has_overflowed, "a packet is longer than any of this job")
        except ValueError as error:
            self.complaint = str(error)
        return taken

    def answer(self) -> None:
        """Send what is owed: acknowledgements, and news."""
        if self._owes_answer or (self._inbox is not None and not self._inbox.epoch):
            self.greet()
        while self.is_open and self._heartbeat.has_news() and self.greet():
            pass

    def greet(self, *, insist: bool = False, goodbye: bool = False) -> bool:
        """Send a frame, now or once the window allows, so that little piles up for a silent peer."""
        wire, inbox = self.wire, self._inbox
        # A frame that acknowledges others always goes, or two full windows would wait for each other.
        answers = wire.received[CONTROL] > self._reported[CONTROL]
        self._owes_answer = not (
            insist or answers or wire.in_flight(CONTROL) < _FRAME_WINDOW or self._heartbeat.is_urgent()
        )
        if self._owes_answer:
            return False
        if inbox is not None and not inbox.epoch:
            inbox.begin(next(self._epochs))
        self._reported = list(wire.received)
        contents = _FRAME.pack(*self._reported, 0 if inbox is None else inbox.epoch, goodbye) + self._heartbeat.write()
        wire.send(CONTROL, contents)
        return True

    def say_goodbye(self) -> None:
        """Send all the news, and then that the break to come is no crash."""
        while self._heartbeat.has_news():
            self.greet(insist=True)
        self.greet(insist=True, goodbye=True)

    def offer(self, parcel: Parcel) -> None:
        """Send the parcel, in the place of any of its kind that has not yet gone. Each link carries it only once."""
        kind = parcel.label["kind"]
        if self._offered.get(kind) != parcel.serial:
            self._offered[kind], self._unsent[kind] = parcel.serial, (parcel, 0)
            while self._unsent and self.send_next():
                pass

    def is_sending(self, kind: str) -> bool:
        return kind in self._unsent

    def has_unsent(self) -> bool:
        return self.is_open and (bool(self._unsent) or (self._outbox is not None and self._outbox.is_due()))

    def is_busy(self) -> bool:
        """Whether a fragment waits for room, or more of one update or parcel is to come."""
        return self.has_unsent() or self._assembler.is_begun or (self._inbox is not None and self._inbox.expects_more)

    def send_next(self) -> bool:
        """Send one fragment, if there is one and the link has room. Parcels go first."""
        outbox = self._outbox
        if not (self.is_open and (self._unsent or (outbox and outbox.is_due())) and (room := self._throttle.room())):
            return False
        packet, kind = self._draft, _UPDATE if outbox and not self._unsent else _PARCEL
        size = (
            outbox.write(packet, self._start, room) if outbox and kind == _UPDATE else self._write_piece(packet, room)
        )
        asks = self._throttle.send(size, time.monotonic(), is_last=kind == _PARCEL and not self._unsent)
        packet[: self._start] = _PREFIX.pack(kind, asks) + self._heartbeat.write_brief()
        self.wire.send(BULK, packet[:size])
        return True

    def _write_piece(self, packet: memoryview, room: int) -> int:
        kind, (parcel, offset) = next(iter(self._unsent.items()))
        start = self._start + PIECE.size
        piece = parcel.raw[offset : offset + min(room, self._capacity - start)]
        PIECE.pack_into(packet, self._start, *parcel.sizes, offset)
        packet[start : start + len(piece)] = piece
        self._unsent[kind] = parcel, offset + len(piece)
        if offset + len(piece) == len(parcel.raw):
            del self._unsent[kind]
        return start + len(piece)

    def _read_frame(self, frame: memoryview) -> None:
        require(len(frame) >= _FRAME.size, "a frame has no header")
        *taken, epoch, goodbye = _FRAME.unpack_from(frame)
        for channel in CHANNELS:
            self.wire.acknowledge(channel, taken[channel])
        self._throttle.acknowledge(self.wire.in_flight(BULK), time.monotonic())
        self._heartbeat.read(frame[_FRAME.size :])
        if epoch != self._asked_epoch and self._outbox is not None:
            self._outbox.begin(epoch)
        self._asked_epoch, self.silence, self.is_leaving = epoch, 0.0, self.is_leaving or goodbye
        self._owes_answer |= goodbye or self.wire.received[CONTROL] - self._reported[CONTROL] >= _FRAME_WINDOW // 2

    def _read_bulk(self, packet: memoryview) -> None:
        require(len(packet) >= self._start, "a packet has no header")
        kind, asks = _PREFIX.unpack_from(packet)
        self._heartbeat.read_brief(packet[_PREFIX.size : self._start])
        if kind == _PARCEL:
            parcel = self._assembler.add(packet[self._start :])
            if parcel is not None and parcel.label["kind"] == "gossip":
                self.gossip.append(parcel)
            elif parcel is not None:
                self.parcels[parcel.label["kind"]] = parcel
        elif kind != _UPDATE:
            raise MalformedError("a packet of no known kind")
        elif self._inbox is not None:
            self._inbox.absorb(packet, self._start)
        self.silence, self._owes_answer = 0.0, self._owes_answer or asks
