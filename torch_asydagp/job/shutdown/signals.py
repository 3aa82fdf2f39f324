"""Holding back a program's own signal handlers, which may save a checkpoint, until the state is whole again."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from . import sigterm

_NUMBERS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Ctrl-C and our own SIGTERM still act at once: they only raise."""
    found = ((number, signal.getsignal(number)) for number in _NUMBERS)
    handlers = {
        number: handler
        for number, handler in (found if threading.current_thread() is threading.main_thread() else ())
        if callable(handler) and handler is not signal.default_int_handler and not sigterm.is_ours(handler)
    }
    caught: dict[int, FrameType | None] = {}
    try:
        for number in handlers:
            signal.signal(number, caught.__setitem__)
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in caught.items():
            handlers[number](number, frame)
