"""One gloo connection, used without ever blocking.

gloo reports completion only through wait(), and a thread left in wait() at exit aborts the process. So
nothing here waits for a peer once the wire is made. A packet has arrived when its mark shows, and a send is
complete when the peer acknowledges it.
"""

import contextlib
import errno
import os
import sys
from collections import deque
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .packets import BLANK, Packet, require

CONTROL, BULK = CHANNELS = range(2)
CONNECT_SECONDS = 5.0
_GREETING, _NEVER_SENT = 2, 3


def can_connect_lazily() -> bool:
    """Whether TORCH_GLOO_LAZY_INIT may be set. The other transports refuse it."""
    return _gloo_transport() == "TCP"


def _gloo_transport() -> str:
    return os.environ.get("GLOO_DEVICE_TRANSPORT", "TCP") if sys.platform == "linux" else "UV"


def make_device() -> Any:
    """Return gloo's end of a new wire, or raise RuntimeError with the reason that there can be none."""
    if _gloo_transport() not in ("TCP", "TCP_TLS"):
        raise RuntimeError(
            "AsyDAGP links ranks over gloo's TCP transport, which only Linux has. gloo's libuv transport, that of "
            "macOS, Windows and GLOO_DEVICE_TRANSPORT=UV, cannot report or close a broken connection. "
            "Use Linux, a container or WSL 2; a single process runs anywhere"
        )
    gloo: Any = dist.ProcessGroupGloo
    # Never lazy, whatever TORCH_GLOO_LAZY_INIT says: the first send would block to connect.
    if not (interface := os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]):
        return gloo.create_default_device(lazy_init=False)
    try:
        return gloo.create_device(interface=interface, lazy_init=False)
    except RuntimeError as error:
        raise RuntimeError(f"gloo cannot use GLOO_SOCKET_IFNAME={interface}: {error}") from None


class Wire:
    """A process group of two, so that it can fail or close without touching any other.

    Both ends must give one `seed`, drawn at random.
    """

    def __init__(self, store: dist.Store, side: int, seed: int) -> None:
        gloo: Any = dist.ProcessGroupGloo
        options = gloo._Options()
        options._devices, options._threads = [make_device()], 1
        options._timeout = timedelta(seconds=CONNECT_SECONDS)
        self._store, self._seed = store, seed | 1
        self._group = gloo(store, side, 2, options)
        self._other = 1 - side
        self._sending: list[deque[Any]] = [deque() for _ in CHANNELS]
        self._posted: list[deque[tuple[Packet, int, Any]]] = [deque() for _ in CHANNELS]
        self.acknowledged = [0 for _ in CHANNELS]
        self.received = [0 for _ in CHANNELS]
        self.broken = self.has_overflowed = False

    def swap(self, greeting: bytes) -> bytes:
        """Send `greeting` and return the peer's. This waits, and so is only for the thread that connects."""
        own, theirs, works = Packet(len(greeting)), Packet(len(greeting)), deque[Any]()
        own.raw[: len(greeting)] = greeting
        self._keep(works, map(self._group.recv, [[theirs.landing]], [self._other], [_GREETING]))
        self._keep(works, map(self._group.send, [[own.seal(len(greeting), self._seed)]], [self._other], [_GREETING]))
        for work in works:
            work.wait()
        return bytes(theirs.raw[: theirs.size]) if theirs.shows(self._seed) else b""

    def send(self, channel: int, packet: Packet, size: int) -> None:
        """Start sending. The packet must stay as it is until the peer acknowledges it."""
        sealed = packet.seal(size, self._mark(self.sent(channel)))
        self._keep(self._sending[channel], map(self._group.send, [[sealed]], [self._other], [channel]))

    def post(self, channel: int, packet: Packet) -> None:
        """Offer a packet for the peer to fill."""
        packet.stated_size[0] = BLANK
        mark = self._mark(self.received[channel] + len(self._posted[channel]))
        work = map(self._group.recv, [[packet.landing]], [self._other], [channel])
        self._keep(self._posted[channel], zip([packet], [mark], work, strict=True))

    def is_quiet(self) -> bool:
        """Whether nothing has begun to arrive. Most looks find that, so this one is quick."""
        for posted in self._posted:
            if posted and posted[0][0].stated_size[0] != BLANK:
                return False
        return not self.broken

    def has_arrived(self, channel: int, ahead: int = 0) -> bool:
        try:
            packet, mark, _ = self._posted[channel][ahead]
            return packet.shows(mark)
        except IndexError:  # Nothing is posted. Tested this way, another thread may be taking at the same time.
            return False

    def take(self, channel: int) -> Packet | None:
        """Return the oldest posted packet, if it has arrived."""
        if not self.has_arrived(channel):
            is_overtaken = self.has_arrived(channel, 1) and not self.has_arrived(channel)
            require(not is_overtaken, "a packet is not of the size that it states")
            return None
        self.received[channel] += 1
        packet, _, work = self._posted[channel].popleft()
        try:
            work.wait()  # Returns at once, and orders our reads after gloo's writes.
        except RuntimeError:
            self.broken = True  # The mark shows all the same, and this may be the peer's goodbye.
        return packet

    def acknowledge(self, channel: int, count: int) -> None:
        """Note that the peer has taken `count` packets in all."""
        require(self.broken or self.acknowledged[channel] <= count <= self.sent(channel), "a false acknowledgement")
        while self.acknowledged[channel] < count and self._sending[channel]:
            self.acknowledged[channel] += 1
            self._sending[channel].popleft()

    def in_flight(self, channel: int) -> int:
        return len(self._sending[channel])

    def sent(self, channel: int) -> int:
        return self.acknowledged[channel] + len(self._sending[channel])

    def close(self) -> None:
        # An expired wait is the only way to make gloo close a connection and let go of its buffers.
        last: deque[Any] = deque()
        self._keep(last, map(self._group.recv, [[Packet(0).landing]], [self._other], [_NEVER_SENT]))
        with contextlib.suppress(RuntimeError, IndexError):
            last.pop().wait(timedelta(milliseconds=1))
        self.broken = True
        self._group = None
        for works in (*self._sending, *self._posted):
            works.clear()

    def _mark(self, count: int) -> int:
        return self._seed * (count + 1) % (1 << 64)

    def _keep(self, works: deque[Any], unstarted: Iterable[Any]) -> None:
        """Start a work and keep it, in one call, so that Ctrl-C cannot land between the two."""
        try:
            # A work opens a profiler range, and one that outlives its profiler crashes the process.
            torch._C._autograd._enable_record_function(False)
            works.extend(unstarted)
        except RuntimeError as error:
            self.broken = True
            self.has_overflowed |= os.strerror(errno.EFAULT) in str(error)  # See `Packet.landing`.
        finally:
            torch._C._autograd._enable_record_function(True)
