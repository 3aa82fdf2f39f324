"""Leaving cleanly on SIGTERM, unless the program has a handler of its own.

The handler raises SystemExit, so that `finally` blocks run, and the neighbours are told at once. Python runs it only
between two lines of the main thread, so a watchdog ends a process that stays stuck in a native call.
"""

import os
import signal
import socket
import threading
from collections.abc import Callable
from types import FrameType

EXIT_CODE = 128 + signal.SIGTERM
_STUCK_SECONDS = 5.0


class _Handler:
    def __init__(self) -> None:
        self.leavers: list[Callable[[], None]] = []
        self._watchdog: tuple[threading.Thread, socket.socket] | None = None
        self._has_run = threading.Event()

    def install(self) -> None:
        if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
            return
        signal.signal(signal.SIGTERM, self)
        reader, writer = socket.socketpair()
        writer.setblocking(False)
        if (
            self._watchdog is None
            and (earlier := signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)) == -1
        ):
            self._watchdog = (
                threading.Thread(target=self._watch, args=(reader,), daemon=True, name="asydagp-sigterm"),
                writer,
            )
            self._watchdog[0].start()
            return
        if self._watchdog is None:
            signal.set_wakeup_fd(earlier)
        reader.close()
        writer.close()

    def uninstall(self) -> None:
        if self._is_installed():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if self._watchdog is not None:
            (_, writer), self._watchdog = self._watchdog, None
            if (other := signal.set_wakeup_fd(-1)) != writer.fileno():
                signal.set_wakeup_fd(other)
            writer.close()

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self._is_installed():
            return  # A later handler has passed the signal on, and has its own way to stop.
        self._has_run.set()
        if not self.leavers:  # The last optimizer ended on another thread, which could not uninstall this.
            self.uninstall()
            signal.raise_signal(signal.SIGTERM)
        for leave in list(self.leavers):
            leave()
        raise SystemExit(EXIT_CODE)

    def _is_installed(self) -> bool:
        return signal.getsignal(signal.SIGTERM) is self

    def _watch(self, reader: socket.socket) -> None:
        with reader:
            while numbers := reader.recv(64):
                is_ours = signal.SIGTERM in numbers and self._is_installed()
                if is_ours and not self._has_run.wait(_STUCK_SECONDS):
                    os._exit(EXIT_CODE)


_handler = _Handler()
if hasattr(os, "register_at_fork"):  # A child's signals are not this rank's.
    os.register_at_fork(after_in_child=_handler.uninstall)


def is_ours(handler: object) -> bool:
    return handler is _handler


def watch(leave: Callable[[], None]) -> None:
    """Call `leave` on SIGTERM, until `forget`. It may interrupt anything that the main thread does."""
    _handler.leavers.append(leave)
    if threading.current_thread() is threading.main_thread():
        _handler.install()


def forget(leave: Callable[[], None]) -> None:
    if leave in _handler.leavers:
        _handler.leavers.remove(leave)
    if not _handler.leavers and threading.current_thread() is threading.main_thread():
        _handler.uninstall()
