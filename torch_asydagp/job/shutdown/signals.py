"""Holding back a program's own signal handlers, which may save a checkpoint, until the state is whole again."""

import contextlib
import signal
import threading
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import Any

from . import sigterm

_NUMBERS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]
_handler_of = vars(signal)["_signal"].getsignal  # The public one makes an enum of each answer, which is slow.


def deferred() -> contextlib.AbstractContextManager[None]:
    """Ctrl-C and our own SIGTERM still act at once: they only raise."""
    handlers = {
        number: handler
        for number, handler in zip(_NUMBERS, map(_handler_of, _NUMBERS), strict=True)
        if callable(handler) and handler is not signal.default_int_handler and not sigterm.is_ours(handler)
    }
    is_needed = handlers and threading.current_thread() is threading.main_thread()
    return _holding_back(handlers) if is_needed else contextlib.nullcontext()


@contextlib.contextmanager
def _holding_back(handlers: Mapping[int, Any]) -> Iterator[None]:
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
