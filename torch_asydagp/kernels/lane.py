"""The stream on which a device codes and copies updates, beside the one that trains.

The two take turns on the vectors that they share: `follow` hands them to the lane, and `join` takes them back. Both
only order the streams, so the host never waits. On the CPU there is nothing to order.

Freed memory is reused by the stream that allocated it. So what only links use is allocated on the lane, which touches
it again only after `follow`, and x and p are freed only after a last `join`.
"""

import contextlib
import ctypes
import threading
from collections.abc import Iterator
from typing import Any

import torch

_NOTHING = contextlib.nullcontext()
_RELAXED = 2  # The mode of capture in which a thread may allocate, and query events.


class Lane:
    """`batch` is the most values to code in one go: a short pause on the CPU, and few launches on a device."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.is_cpu = device, device.type == "cpu"
        self.batch = 1 << 20 if self.is_cpu else 1 << 24
        # torch hands out a few streams in turn. One of high priority is not the one on which a script captures a graph.
        self._stream = None if self.is_cpu else torch.Stream(device, priority=-1)
        self._handed_over: Any = None
        self._lock, self._is_working = threading.RLock(), False

    def follow(self) -> None:
        """What the lane does from now on comes after what this thread has queued."""
        if self._stream is not None:
            self._handed_over = torch.accelerator.current_stream(self.device).record_event()

    def join(self) -> None:
        """What this thread queues from now on comes after what the lane has."""
        if self._stream is not None:
            with self._lock:
                torch.accelerator.current_stream(self.device).wait_stream(self._stream)

    @contextlib.contextmanager
    def working(self) -> Iterator[Any]:
        """Make the lane this thread's stream, and return it."""
        if self._stream is None:
            yield None
            return
        with self._lock:
            is_nested, self._is_working = self._is_working, True
            try:
                # A stream cannot be entered twice, and leaving it opens a context on the device that was current.
                with torch.accelerator.device_index(self.device.index), _NOTHING if is_nested else self._stream:
                    if self._handed_over is not None:
                        self._stream.wait_event(self._handed_over)
                    yield self._stream
            finally:
                self._is_working = is_nested


def adopt_thread(device: torch.device) -> None:
    """A thread of ours calls this first. It would else open a context on device 0, and spoil a graph's capture."""
    if device.type != "cpu":
        torch.accelerator.set_device_index(device)
        _ignore_captures(device)


def _ignore_captures(device: torch.device) -> None:
    """torch captures a CUDA graph in a mode that binds all threads, and has no call to exempt one."""
    if device.type == "cuda":
        library, prefix = ("libamdhip64.so", "hip") if torch.version.hip else ("libcuda.so.1", "cu")
        exchange = getattr(ctypes.CDLL(library), f"{prefix}ThreadExchangeStreamCaptureMode")
        if error := exchange(ctypes.byref(ctypes.c_int(_RELAXED))):
            raise RuntimeError(f"the driver refuses a relaxed mode of capture, with error {error}")
