"""Being told when a script is about to look at a model: it calls `eval()` or `state_dict()`."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

from torch import nn


def announce_looks(model: nn.Module, listener: Callable[[], None]) -> None:
    """`listener` is a bound method, and is not kept alive."""
    for name, kind in (("train", _ModeChange), ("state_dict", _Announced)):
        own = vars(model).get(name) or functools.partial(getattr(type(model), name), model)
        vars(model)[name] = kind(own.method if isinstance(own, _Announced) else own, listener)


class _Announced:
    """Stands for a method on one object, and is left out of its copies and pickles, which a hook would not be."""

    def __init__(self, method: Callable[..., Any], listener: Callable[[], None]) -> None:
        self.method, self._listener = method, weakref.WeakMethod(listener)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (listener := self._listener()) is not None:
            listener()
        return self.method(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.method,)


class _ModeChange(_Announced):
    _mode = True  # Not the model's own: Fabric's wrapper has set that already.

    def __call__(self, mode: bool = True, *args: Any, **kwargs: Any) -> Any:
        before, self._mode = self._mode, mode
        return (super().__call__ if before and not mode else self.method)(mode, *args, **kwargs)
