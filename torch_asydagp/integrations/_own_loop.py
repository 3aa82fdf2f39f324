"""A script that writes its own loop, under Accelerate or Fabric.

Each rank takes the batches that it would under DDP, and gets only a few steps ahead of the slowest. The ranks agree on
the model wherever all of them look at it: around each pass over a loader, and at `eval()` or `state_dict()`.
Only `batches()` shares the work.
"""

import atexit
import contextlib
import functools
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import nn
from torch.optim import Optimizer

from ..job.data.rows import Rows
from ..job.data.sizes import LoaderSize
from ..job.process_group import SET_UP
from ..job.shutdown.lifetime import failing_the_exit
from ._base import Ranks, trains, weakly


class OwnLoop(Ranks):
    """`call` is how the script would call `batches`.

    Attributes:
        shared: the loader that `batches` is serving.
        passes: the sizes of the loaders that the script is known to be going through.
    """

    counts_steps = False

    def __init__(self, arguments: dict[str, Any], call: str) -> None:
        super().__init__(arguments)
        self._advice = f"To have quick ranks take more of the work, loop over {call}(loader, epochs)"
        self.shared: Any = None
        self.passes: list[LoaderSize] = []
        self._counts_backward = self._is_deferred = False
        self._thread = threading.get_ident()

    def wrap(self, optimizer: Optimizer, models: list[nn.Module]) -> Any:
        if (wrapped := super().wrap(optimizer, models)) is not self.optimizers[-1]:
            return wrapped
        wrapped.register_step_pre_hook(weakly(self._count_step))
        for model in models if wrapped._manager.has_company else ():
            if trains(wrapped, [model]):
                announce(model, "train", self._look, only_if=_ModeChange())
                announce(model, "state_dict", self._look)
        atexit.register(weakly(self._finish_at_exit))  # Now, so that it runs before the optimizer's own ending.
        return wrapped

    @contextlib.contextmanager
    def deferring(self, is_deferred: bool = True) -> Iterator[None]:
        before, self._is_deferred = self._is_deferred, is_deferred or self._is_deferred
        try:
            with super().deferring(is_deferred):
                yield
        finally:
            self._is_deferred = before

    def count_backward(self) -> None:
        """Ranks make the same ones under DDP, even where a GradScaler here has them skip different steps."""
        if not self._is_deferred:
            self._counts_backward = True
            self._advance()

    def begin_pass(self, loader: Any, reshard: Callable[[int, int], bool]) -> None:
        """See `World.deal` for `reshard`."""
        if loader is self.shared:
            return
        if self.shared is None:
            self._look()
        else:
            self.agree()
        if self.world is not None:
            self.world.deal(reshard)

    def end_pass(self) -> None:
        self._look()
        self.point_out_waiting(self._advice)

    def batches(
        self,
        loader: Any,
        epochs: float,
        max_steps: int | None,
        rows: Rows | None = None,
        own: Iterable[Any] | None = None,
    ) -> Iterator[Any]:
        """`rows` are the loader's if every rank can read them. Otherwise each goes round its `own`."""
        if not self.managers:
            raise RuntimeError("batches() needs an optimizer that has been set up, and is not finished")
        lead = next(each for each in self.optimizers if each._manager.is_open)
        place = repr(float(epochs))
        if self.is_outside and not self._rejoin(place):
            return
        self.note_training()
        self.shared = loader
        try:
            with self.admitting(place, lambda: None) as admission:
                feed = lead._work.feed(loader, rows, own=own)
                self.count_alike()
                yield from lead._work.batches(feed, epochs, progress_bar=False, max_steps=max_steps)
                self.agree()
                if admission is not None:  # The consensus may have waited for a rank to come back.
                    admission.run()
        finally:
            self.shared = None
        if self.world is not None:
            self.world.begin_stretch(place)

    def _rejoin(self, place: str) -> bool:
        """Return whether this rank is to take part in the loop. The others may have left it, or be leaving it."""
        world, sync = self.world, self.managers[0].sync
        assert world is not None
        self.wait_for_admission(
            place, lambda: any(float(each) >= float(place) for each in world.stretches() - {SET_UP})
        )
        if not self.is_outside and (sync.is_in_loop or world.members == world.mates):
            return True
        world.begin_stretch(place)
        return False

    def _finish_at_exit(self) -> None:
        """Another rank may still be about to save the model. But if the others train on, this one has quit early."""
        if not (managers := self.managers) or hasattr(sys, "last_value"):
            return
        if managers[0].sync.is_apart or any(each.consensus.lost_sets() for each in managers):
            with failing_the_exit(), contextlib.suppress(SystemExit):  # It has been stopped.
                self.agree_if_all_come()
                if not managers[0].sync.has_anyone_gone_by():
                    self.finish()

    def _count_step(self) -> None:
        if not self._counts_backward:
            self._advance()

    def _advance(self) -> None:
        if not (managers := self.managers):
            return
        if self.world is not None and self.is_outside:
            self.wait_for_admission("its own loop", self.world.has_members)
            if self.is_outside:
                self.leave(f"only the script knows how to go on in its own loop. {self._advice}, which can be rejoined")
        self.note_training()
        sync, self._thread = managers[0].sync, threading.get_ident()
        if is_plain := managers[0].budget is None:
            sync.end_turn()
            for manager in managers if len(self.passes) == 1 else ():
                manager.count_by(self.passes[0])
        sync.move_to(sync.position + 1)
        if is_plain:
            sync.keep_pace()
            self.point_out_waiting(self._advice)

    def _look(self, *_: Any) -> None:
        """Within a shared loop the ranks are at different steps, and each sees its own model."""
        if (managers := self.managers) and managers[0].budget is None and threading.get_ident() == self._thread:
            self.agree_if_all_come()


def announce(target: Any, name: str, listener: Callable[..., None], only_if: Callable[..., bool] | None = None) -> None:
    """Have the bound method `listener` called with `target` before each call of its method. It is not kept alive."""
    own = vars(target).get(name) or functools.partial(getattr(type(target), name), target)
    vars(target)[name] = _Announced(target, own.method if isinstance(own, _Announced) else own, listener, only_if)


class _Announced:
    """It is left out of the object's copies and pickles, which a hook would not be."""

    def __init__(
        self, target: Any, method: Any, listener: Callable[..., None], only_if: Callable[..., bool] | None
    ) -> None:
        self._target, self.method = target, method
        self._listener, self._only_if = weakref.WeakMethod(listener), only_if

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (self._only_if is None or self._only_if(*args, **kwargs)) and (listener := self._listener()) is not None:
            listener(self._target)
        return self.method(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial, (self.method,)


class _ModeChange:
    _mode = True  # Not the model's own: Fabric's wrapper has set that already.

    def __call__(self, mode: bool = True, *_: Any, **__: Any) -> bool:
        before, self._mode = self._mode, mode
        return before and not mode
