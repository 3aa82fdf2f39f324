"""The reliable traffic on a wire: control frames, acknowledgements and parcels.

A frame is five int64 (the packets taken on each channel, then the two sizes of a parcel that follows, or
zeros) and the sender's gossip. Frames go both ways, whichever way updates do, and `Faults` spares them.
"""

import struct
from collections import deque
from typing import Protocol

from .parcel import Parcel
from .wire import CHANNELS, CONTROL, PARCEL, Packet, Wire

_HEADER = struct.Struct("<5q")
_FRAME_WINDOW = 6


class Gossip(Protocol):
    """What every frame carries for the layer above, in a fixed number of bytes."""

    @property
    def nbytes(self) -> int: ...

    def dump(self) -> bytes: ...

    def merge(self, dumped: memoryview, peer: int) -> None: ...


class Link:
    def __init__(self, wire: Wire, gossip: Gossip, peer: int) -> None:
        self.wire = wire
        self.silence = 0.0
        self.parcels: dict[str, Parcel] = {}  # The last one received of each kind.
        self._gossip, self._peer = gossip, peer
        self._frame_size = _HEADER.size + gossip.nbytes
        self._reported = list(wire.received)
        self._expected: deque[Parcel] = deque()
        self._offered: dict[str, int] = {}
        for _ in range(_FRAME_WINDOW):
            wire.post(CONTROL, Packet(self._frame_size))
        self.greet()

    def poll(self) -> None:
        """Take what has arrived, and acknowledge parcels, and those updates that ask for it."""
        wire = self.wire
        while (frame := wire.take(CONTROL)) is not None:
            self._read(frame)
            wire.post(CONTROL, frame)
        while self._expected and wire.take(PARCEL) is not None:
            parcel = self._expected.popleft()
            parcel.read_label()
            self.parcels[parcel.label["kind"]] = parcel
            self.wire.owes_answer = True
        if wire.owes_answer:
            self.greet()

    def greet(self, *, insist: bool = False) -> None:
        """Send a frame, now or once the window allows, so that little piles up for a silent peer."""
        # A frame that acknowledges others always goes, or two full windows would wait for each other.
        answers = self.wire.received[CONTROL] > self._reported[CONTROL]
        self.wire.owes_answer = not (insist or answers or self.wire.in_flight(CONTROL) < _FRAME_WINDOW)
        if not self.wire.owes_answer:
            self._send_frame(0, 0)

    def offer(self, parcel: Parcel) -> None:
        """Send the parcel unless this link has carried it already. A link made again carries it again."""
        kind = parcel.label["kind"]
        if self._offered.get(kind) != parcel.serial:
            self._offered[kind] = parcel.serial
            self._send_frame(*parcel.sizes)
            self.wire.send(PARCEL, parcel.packet)

    def _send_frame(self, tensor_bytes: int, label_bytes: int) -> None:
        frame = Packet(self._frame_size)
        self._reported = list(self.wire.received)
        frame.raw[:-1] = _HEADER.pack(*self._reported, tensor_bytes, label_bytes) + self._gossip.dump()
        self.wire.send(CONTROL, frame)

    def _read(self, frame: Packet) -> None:
        *taken, tensor_bytes, label_bytes = _HEADER.unpack_from(frame.raw)
        for channel in CHANNELS:
            self.wire.acknowledge(channel, taken[channel])
        if label_bytes:
            self._expected.append(Parcel(tensor_bytes, label_bytes))
            self.wire.post(PARCEL, self._expected[-1].packet)
        self.silence = 0.0
        self._gossip.merge(frame.raw[_HEADER.size : -1], self._peer)
        self.wire.owes_answer |= self.wire.received[CONTROL] - self._reported[CONTROL] >= _FRAME_WINDOW // 2
