"""Whether a rank is still open, and what it tells the others on each way out."""

import contextlib
import ctypes
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator

from ...transport import Phase, Transport
from . import sigterm

_collecting = [False]
_RELEASE = "asydagp-release"


def _note_collection(phase: str, _: object, collecting: list[bool] = _collecting) -> None:
    collecting[0] = phase == "start"  # A default, since collections go on while the module is torn down.


def release_dropped() -> None:
    """Return once the optimizers that nothing refers to have let go of their links and their models."""
    gc.collect()
    for thread in threading.enumerate():
        if thread.name == _RELEASE:
            thread.join()
    gc.collect()


@contextlib.contextmanager
def failing_the_exit() -> Iterator[None]:
    """For an `atexit` function, whose errors Python only prints. The code is set after files have been flushed."""
    try:
        yield
    except Exception:
        libc = ctypes.CDLL(None)
        libc.__cxa_atexit(libc._exit, ctypes.c_void_p(1), None)
        raise


class Lifetime:
    def __init__(self, transport: Transport | None) -> None:
        self._transport, self._pid = transport, os.getpid()
        self._earlier_crash = getattr(sys, "last_value", None)
        self.is_open, self._is_stopped = True, False
        if transport is not None:
            sigterm.watch(self._stop)
            if _note_collection not in gc.callbacks:
                gc.callbacks.append(_note_collection)

    def require_open(self, method: str) -> None:
        if self._is_stopped:
            raise SystemExit(sigterm.EXIT_CODE)
        if not self.is_open:
            raise RuntimeError(f"{method}() was called after this AsyDAGP ended; make a new one to train on")

    def abandon(self, close: Callable[[Phase], None]) -> None:
        """Have `close` end a rank that was dropped, or outlived its script. A forked child has no right to speak."""
        if not self.is_open or os.getpid() != self._pid:
            return
        phase = Phase.EXITED if getattr(sys, "last_value", None) is self._earlier_crash else Phase.FAILED
        # The garbage collector interrupts any thread, whatever locks of the transport's it holds.
        may_hold_locks = _collecting[0] or threading.current_thread() is not threading.main_thread()
        if may_hold_locks and self._transport is not None:
            with contextlib.suppress(RuntimeError):  # At exit no thread can start.
                return threading.Thread(target=close, args=(phase,), daemon=False, name=_RELEASE).start()
        close(phase)

    def close(self, phase: Phase) -> None:
        self.is_open = False
        if self._transport is not None:
            sigterm.forget(self._stop)
            self._transport.close(Phase.STOPPED if self._is_stopped else phase)

    def _stop(self) -> None:
        assert self._transport is not None
        self._is_stopped = True
        self._transport.close_soon(Phase.STOPPED)
