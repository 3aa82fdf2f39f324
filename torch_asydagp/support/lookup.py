"""Finding what torch keeps no list of: live objects, and who is calling."""

import gc
import sys
from collections.abc import Iterator
from types import FrameType
from typing import TypeVar

_Kind = TypeVar("_Kind")
_DEEPEST_CALL = 10  # Past the wrappers that torch and the frameworks put around an optimizer's methods.


def instances(kind: type[_Kind]) -> list[_Kind]:
    """Return the objects of a class or its subclasses, including garbage that is yet to be collected."""
    return [found for found in gc.get_referrers(*_family(kind)) if issubclass(type(found), kind)]


def count_references(kind: type) -> int:
    """Return the references to a class and its subclasses."""
    return sum(map(sys.getrefcount, _family(kind)))


def _family(kind: type) -> list[type]:
    kinds = [kind]
    for each in kinds:
        kinds += each.__subclasses__()
    return kinds


def callers() -> Iterator[str]:
    """Yield "module.function" for the calls that led here, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_DEEPEST_CALL):
        if frame is not None:
            yield f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
            frame = frame.f_back
