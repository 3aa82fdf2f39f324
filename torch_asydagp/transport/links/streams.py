"""The two ends of an edge's stream of updates.

An update is two int64 (sequence, and whether to acknowledge it at once), a stamp of float64, and two vectors.
A sender has a fixed number of packets, and while none is free each update replaces the last, so memory is bounded
however far ranks drift apart.

With `compress`, a packet holds the bfloat16 difference from what the stream has conveyed so far. Each packet
makes up for the rounding of the last, so the error shrinks with the steps. Updates are lost only before they
are coded, and a new wire starts both ends from zero.
"""

import math
import struct
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...support.memory import cpu_zeros
from .faults import Faults, FaultyPath, Update
from .wire import UPDATE, Packet, Wire

_HEADER = struct.Struct("<2q")
_CACHE_LINE = 64
_WINDOW_BYTES, _WIDEST_WINDOW = 2 << 20, 32
# How long the packet behind an acknowledged one has waited tells a quick link from one that queues.
_QUICK_SECONDS, _QUEUED_SECONDS = 0.003, 0.01


@dataclass(frozen=True)
class Format:
    length: int
    dtype: torch.dtype
    mean: bool = False
    compress: bool = False
    stamp_length: int = 1

    @cached_property
    def body_start(self) -> int:
        return -(-(_HEADER.size + 8 * self.stamp_length) // _CACHE_LINE) * _CACHE_LINE

    @cached_property
    def packet_bytes(self) -> int:
        return self.body_start + 2 * self.length * (2 if self.compress else self.dtype.itemsize)

    @cached_property
    def window(self) -> int:
        return max(1, min(_WIDEST_WINDOW, _WINDOW_BYTES // self.packet_bytes))

    def zeros(self) -> Tensor:
        return cpu_zeros(2 * self.length, self.dtype).view(2, -1)


class _UpdatePacket(Packet):
    def __init__(self, format_: Format) -> None:
        super().__init__(format_.packet_bytes)
        self.stamp = np.frombuffer(self.raw, np.float64, format_.stamp_length, _HEADER.size)
        self.flat = self.bytes[format_.body_start : -1].view(torch.bfloat16 if format_.compress else format_.dtype)
        self.body = self.flat.view(2, -1)
        self.parts = self.body.unbind()
        self.sent_at = 0.0


class Inbox:
    """What a rank holds from one in-neighbour. It outlives the wire, so a broken link changes no value."""

    def __init__(self, format_: Format) -> None:
        self._format = format_
        self._wire: Wire | None = None
        self._conveyed = format_.zeros() if format_.compress else None
        # The plain stream needs no copy: the packet that came last is what the rank holds.
        self._held = None if format_.mean or format_.compress else _UpdatePacket(format_)
        self.parts = format_.zeros().unbind() if self._held is None else self._held.parts
        self._sequence = 0
        self._deaf_until = 0.0
        self.filled = False
        self.stamp: np.ndarray | None = None
        self.unread = self.messages = self.rejected = 0

    def attach(self, wire: Wire) -> None:
        if wire is self._wire:
            return
        self._wire, self._sequence = wire, 0
        if self._conveyed is not None:
            self._conveyed.zero_()
        for _ in range(self._format.window):
            wire.post(UPDATE, _UpdatePacket(self._format))

    def disregard(self, seconds: float) -> None:
        """Forget what is held, and whatever comes in the next `seconds`."""
        self.filled, self.unread, self._deaf_until = False, 0, time.monotonic() + seconds

    def has_mail(self) -> bool:
        return self._wire is not None and self._wire.has_arrived(UPDATE)

    def poll(self) -> None:
        while self._wire is not None and (packet := self._wire.take(UPDATE)) is not None:
            assert isinstance(packet, _UpdatePacket)
            self.messages += 1
            self._wire.owes_answer |= bool(_HEADER.unpack_from(packet.raw)[1])
            self._wire.post(UPDATE, self._absorb(packet))

    def _absorb(self, packet: _UpdatePacket) -> _UpdatePacket:
        """Take in the packet's update, and return a packet that is free to be filled."""
        if not math.isfinite(packet.flat.sum().item() + packet.stamp.sum()):
            self.rejected += 1
            if self._conveyed is not None and self._wire is not None:
                self._wire.broken = True  # The two ends no longer agree on what was conveyed.
            return packet
        sequence, _ = _HEADER.unpack_from(packet.raw)
        parts = packet.parts if self._conveyed is None else self._conveyed.add_(packet.body).unbind()
        if time.monotonic() < self._deaf_until:
            return packet
        if sequence > self._sequence:
            self._sequence, self.stamp = sequence, packet.stamp.copy()
        elif not self._format.mean:
            return packet
        self.filled = True
        self.unread += 1
        if self._held is not None:
            self.parts, self._held, packet = parts, packet, self._held
        elif self._format.mean and self.unread > 1:
            torch._foreach_lerp_(self.parts, parts, 1 / self.unread)
        else:
            torch._foreach_copy_(self.parts, parts)
        return packet


class Outbox:
    def __init__(self, format_: Format, faults: Faults | None, src: int, dst: int) -> None:
        self._window = format_.window
        self._wire: Wire | None = None
        self._packets = [_UpdatePacket(format_) for _ in range(format_.window)]
        self._conveyed = format_.zeros() if format_.compress else None
        self._path = None if faults is None else FaultyPath(faults, src, dst, format_.packet_bytes)
        # Injected delays release updates in bursts, and must not be lengthened by holding these back.
        self._least_limit = self._window if faults is not None and faults.delay else min(2, self._window)
        self._limit = self._least_limit
        self._acknowledged = self._unasked = self._draining_until = 0
        self.unsent: Update | None = None
        self.messages = 0

    def attach(self, wire: Wire) -> None:
        if wire is self._wire:
            return
        self._wire, self._draining_until = wire, 0
        if self._conveyed is not None:
            self._conveyed.zero_()

    def offer(self, update: Update) -> None:
        """Make this the update to send next, in place of any other. Its vectors are read by `flush`."""
        self.unsent = update if self._path is None else self._path.admit(update)

    def flush(self) -> None:
        if self.unsent is not None and self._has_room():
            update, self.unsent = self.unsent, None
            self._transmit(update)

    def poll(self) -> None:
        while self._path is not None and self._has_room() and (update := self._path.release()) is not None:
            self._transmit(update)

    def _has_room(self) -> bool:
        if (wire := self._wire) is None or wire.broken:
            return False
        in_flight = wire.in_flight(UPDATE)
        if (acknowledged := wire.sent(UPDATE) - in_flight) != self._acknowledged:
            self._acknowledged = acknowledged
            self._adapt_limit(in_flight)
        return in_flight < self._limit

    def _adapt_limit(self, in_flight: int) -> None:
        """A wide limit saves acknowledgements. But on a slow link it is a queue, in which updates grow stale."""
        waited = time.monotonic() - self._packets[self._acknowledged % self._window].sent_at if in_flight else 0.0
        if waited > _QUEUED_SECONDS:
            self._limit = max(self._least_limit, self._limit // 2)
            self._draining_until = self._acknowledged + in_flight
        elif waited < _QUICK_SECONDS and self._acknowledged > self._draining_until:
            self._limit = min(self._window, 2 * self._limit)

    def _transmit(self, update: Update) -> None:
        assert self._wire is not None
        sequence, stamp, parts = update
        packet = self._packets[self._wire.sent(UPDATE) % self._window]
        self._unasked = 0 if self._unasked + 1 >= self._limit // 2 else self._unasked + 1
        _HEADER.pack_into(packet.raw, 0, sequence, not self._unasked)
        packet.stamp[:] = stamp
        if self._conveyed is None:
            torch._foreach_copy_(packet.parts, list(parts))
        else:
            for part, conveyed, coded in zip(parts, self._conveyed, packet.parts, strict=True):
                conveyed.add_(torch.sub(part.cpu(), conveyed, out=coded))
        packet.sent_at = time.monotonic()
        self._wire.send(UPDATE, packet)
        self.messages += 1
