"""One gloo connection, encrypted, and used without ever blocking.

gloo reports completion only through wait(), and a thread left in wait() at exit aborts the process. So
nothing here waits for a peer once the wire is made. A packet has arrived when its mark shows, and a send is
complete when the peer acknowledges it.
"""

import contextlib
import errno
import os
import sys
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .keys import TAG_BYTES, TAMPERED, Cipher
from .packets import BLANK, MalformedError, Packet, require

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
    if _gloo_transport() != "TCP":
        raise RuntimeError(
            "AsyDAGP encrypts its own links, over gloo's plain TCP transport, so leave GLOO_DEVICE_TRANSPORT unset. "
            "Only Linux has it: the libuv one of macOS and Windows cannot report or close a broken connection. "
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
    """A process group of two, so that it can fail or close without touching any other."""

    def __init__(self, store: dist.Store, side: int, cipher: Cipher) -> None:
        gloo: Any = dist.ProcessGroupGloo
        options = gloo._Options()
        options._devices, options._threads = [make_device()], 1
        options._timeout = timedelta(seconds=CONNECT_SECONDS)
        self._store, self._cipher, self._seed = store, cipher, cipher.seed | 1
        self._group = gloo(store, side, 2, options)
        self._other = 1 - side
        self._sending: list[deque[tuple[Packet, Any]]] = [deque() for _ in CHANNELS]
        self._posted: list[deque[tuple[Packet, int, Any]]] = [deque() for _ in CHANNELS]
        self._spare: list[list[Packet]] = [[] for _ in CHANNELS]
        self.acknowledged = [0 for _ in CHANNELS]
        self.received = [0 for _ in CHANNELS]
        self.broken = self.has_overflowed = False

    def confirm_keys(self) -> None:
        """Raise RuntimeError unless the peer has them. This waits, and so is only for the thread that connects."""
        own, theirs, works = Packet(TAG_BYTES), Packet(TAG_BYTES), deque[Any]()
        greeting = own.framed(self._cipher.encrypt(_GREETING, 0, b"", own.raw), self._seed)
        self._keep(works, map(self._group.recv, [[theirs.landing]], [self._other], [_GREETING]))
        self._keep(works, map(self._group.send, [[greeting]], [self._other], [_GREETING]))
        for work in works:
            work.wait()
        try:
            self._cipher.decrypt(_GREETING, 0, theirs.raw[:TAG_BYTES], own.raw)
        except MalformedError:
            raise RuntimeError("the other end did not prove that it has the job's key") from None

    def listen(self, capacities: Sequence[int], windows: Sequence[int]) -> None:
        """Make room on each channel for a window of packets, of up to so many bytes."""
        self._capacities, self._opened = [each + TAG_BYTES for each in capacities], Packet(max(capacities)).raw
        for channel, window in enumerate(windows):
            for _ in range(window):
                self._post(channel, Packet(self._capacities[channel]))

    def send(self, channel: int, contents: bytes | memoryview) -> None:
        if self.broken:  # Some of the last packet may have left, and this one would have its nonce.
            return
        count, spare = self.sent(channel), self._spare[channel]
        packet = spare.pop() if spare else Packet(self._capacities[channel])
        framed = packet.framed(self._cipher.encrypt(channel, count, contents, packet.raw), self._mark(count))
        work = map(self._group.send, [[framed]], [self._other], [channel])
        self._keep(self._sending[channel], zip([packet], work, strict=True))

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

    def take(self, channel: int) -> memoryview | None:
        """Return the contents of the next packet, if it has arrived. They last until the next call."""
        if not self.has_arrived(channel):
            is_overtaken = self.has_arrived(channel, 1) and not self.has_arrived(channel)
            require(not is_overtaken, TAMPERED)
            return None
        count, self.received[channel] = self.received[channel], self.received[channel] + 1
        packet, _, work = self._posted[channel].popleft()
        try:
            work.wait()  # Returns at once, and orders our reads after gloo's writes.
        except RuntimeError:
            self.broken = True  # The mark shows all the same, and this may be the peer's goodbye.
        contents = self._cipher.decrypt(channel, count, packet.raw[: packet.size], self._opened)
        self._post(channel, packet)
        return contents

    def acknowledge(self, channel: int, count: int) -> None:
        """Note that the peer has taken `count` packets in all."""
        require(self.broken or self.acknowledged[channel] <= count <= self.sent(channel), "a false acknowledgement")
        while self.acknowledged[channel] < count and self._sending[channel]:
            self.acknowledged[channel] += 1
            self._spare[channel].append(self._sending[channel].popleft()[0])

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
        for channel in CHANNELS:
            self._sending[channel].clear()
            self._posted[channel].clear()
            self._spare[channel].clear()

    def _post(self, channel: int, packet: Packet) -> None:
        """Offer a packet for the peer to fill."""
        packet.stated_size[0] = BLANK
        mark = self._mark(self.received[channel] + len(self._posted[channel]))
        work = map(self._group.recv, [[packet.landing]], [self._other], [channel])
        self._keep(self._posted[channel], zip([packet], [mark], work, strict=True))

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
