"""One gloo connection, used without ever blocking.

gloo reports completion only through wait(), and a thread left in wait() at exit aborts the process. So
nothing here waits for a peer. gloo writes straight into a posted buffer, front to back: a packet ends in
a mark, and has arrived once the mark shows. A send is complete once the peer acknowledges it.
"""

import contextlib
import os
from collections import deque
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ...support.memory import cpu_zeros

CONTROL, UPDATE, PARCEL = CHANNELS = range(3)
CONNECT_SECONDS = 5.0
_NEVER_SENT = len(CHANNELS)


class Packet:
    """`size` bytes and the mark."""

    def __init__(self, size: int) -> None:
        self.bytes = cpu_zeros(size + 1, torch.uint8)
        self.raw = self.bytes.numpy().data
        self.raw[-1] = 1


class Wire:
    """A process group of two, so that it can fail or close without touching any other."""

    def __init__(self, store: dist.Store, side: int) -> None:
        gloo: Any = dist.ProcessGroupGloo
        interface = os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]
        options = gloo._Options()
        # Never lazy, whatever TORCH_GLOO_LAZY_INIT says: the first send would block to connect.
        options._devices = [
            gloo.create_device(interface=interface, lazy_init=False)
            if interface
            else gloo.create_default_device(lazy_init=False)
        ]
        options._threads = 1
        options._timeout = timedelta(seconds=CONNECT_SECONDS)
        self._store = store
        self._group = gloo(store, side, 2, options)
        self._other = 1 - side
        self._sending: list[deque[Any]] = [deque() for _ in CHANNELS]
        self._posted: list[deque[tuple[Packet, Any]]] = [deque() for _ in CHANNELS]
        self._acknowledged = [0 for _ in CHANNELS]
        self.received = [0 for _ in CHANNELS]
        self.broken = self.owes_answer = False

    def send(self, channel: int, packet: Packet) -> None:
        """Start sending. The packet must stay as it is until the peer acknowledges it."""
        try:
            # Through map, so that Ctrl-C cannot land between starting the work and keeping it.
            self._sending[channel].extend(map(self._group.send, [[packet.bytes]], [self._other], [channel]))
        except RuntimeError:
            self.broken = True

    def post(self, channel: int, packet: Packet) -> None:
        """Offer a packet for the peer to fill. It must have the size of what the peer sends."""
        packet.raw[-1] = 0
        work = map(self._group.recv, [[packet.bytes]], [self._other], [channel])
        try:
            self._posted[channel].extend(zip([packet], work, strict=True))
        except RuntimeError:
            self.broken = True

    def has_arrived(self, channel: int) -> bool:
        try:
            return self._posted[channel][0][0].raw[-1] != 0
        except IndexError:  # Nothing is posted. Tested this way, another thread may be taking at the same time.
            return False

    def take(self, channel: int) -> Packet | None:
        """Return the oldest posted packet, if it has arrived."""
        if not self.has_arrived(channel):
            return None
        self.received[channel] += 1
        packet, work = self._posted[channel].popleft()
        try:
            work.wait()  # Returns at once, and orders our reads after gloo's writes.
        except RuntimeError:
            self.broken = True
            return None
        return packet

    def acknowledge(self, channel: int, count: int) -> None:
        """Note that the peer has taken `count` packets in all."""
        while self._acknowledged[channel] < count and self._sending[channel]:
            self._acknowledged[channel] += 1
            self._sending[channel].popleft()

    def in_flight(self, channel: int) -> int:
        return len(self._sending[channel])

    def sent(self, channel: int) -> int:
        return self._acknowledged[channel] + len(self._sending[channel])

    def close(self) -> None:
        # An expired wait is the only way to make gloo close a connection and let go of its buffers.
        with contextlib.suppress(RuntimeError):
            self._group.recv([Packet(0).bytes], self._other, _NEVER_SENT).wait(timedelta(milliseconds=1))
        self.broken = True
        self._group = None
        for works in (*self._sending, *self._posted):
            works.clear()
