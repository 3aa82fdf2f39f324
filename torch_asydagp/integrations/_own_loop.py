"""Sharing the work in a script that writes its own `for batch in loader`, under Accelerate or Fabric.

Such a library is not told which loader trains, or which epoch is the last. The training loader is the one whose
batch is out at a backward pass, and the ranks agree on the model after every pass over it, and before any other's.

Nothing says that a loop around an endless generator is over. Its ranks agree at the next `eval()`, `state_dict()` or
`wait_for_everyone()`, which wait for a straggler to compute its steps, or at `end_training()`, which does not.
"""

import atexit
import contextlib
import sys
import threading
import warnings
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..job.batches import Cursor
from ..job.epochs import Pass
from ..job.meetings import Collective
from ..optimizer import AsyDAGP
from ._announced import announce_looks
from ._common import trains
from ._loaders import Reading, SharedLoader, Source
from ._ranks import Ranks
from ._replay import Replay, zero_loss
from ._schedulers import Schedulers


class _Training(NamedTuple):
    reading: Reading
    pass_: Pass
    cursor: Cursor


class OwnLoop(Ranks):
    def __init__(self) -> None:
        super().__init__()
        self.models: list[nn.Module] = []
        self.schedulers = Schedulers()
        self._readings: weakref.WeakSet[Reading] = weakref.WeakSet()
        self._training: _Training | None = None
        self._replay: Replay | None = None
        self._passing, self._is_passing = contextlib.ExitStack(), False
        self._loss: Tensor | None = None
        self._checks_triggers = False
        self._thread = threading.get_ident()
        self.is_saving_alone = False

    @property
    def is_running(self) -> bool:
        """Whether the ranks are within a pass."""
        return self._training is not None

    def add(self, optimizer: AsyDAGP) -> None:
        super().add(optimizer)
        optimizer.register_step_pre_hook(lambda *_: self._find_training())
        for model in self.models if optimizer._member.has_company else ():
            if trains(optimizer, [model]):
                announce_looks(model, self._look)
        atexit.register(_end_at_exit, weakref.ref(self))  # Now, so that it runs before the optimizer's own ending.

    def share(self, loader: Any) -> SharedLoader:
        return SharedLoader(Source(loader), self._read)

    def begin_backward(self, loss: Tensor) -> Tensor:
        """Return the loss to differentiate."""
        self._find_training()
        self._calls.clear()
        if self.members and not self.members[0].work.is_in_loop:
            self.members[0].work.count_unshared_turn()
        self._loss = loss.detach() if loss.numel() == 1 else None
        if self._is_passing and loss.ndim == 0:
            return zero_loss(
                [param for each in self.optimizers for group in each.param_groups for param in group["params"]]
            )
        return loss

    def check_trigger(self) -> bool | None:
        """Return whether one is set, or None if the ranks are in step and must decide that together."""
        if self._training is None or self._training.pass_.is_in_step:
            return None
        self._checks_triggers = True
        return self._training.pass_.may_act_on(self.members[0].triggers.is_set())

    def end(self) -> None:
        """The script is done with training, whatever iterator it still holds."""
        self._end_pass()
        super().end()

    @property
    def _in_training_mode(self) -> bool:
        return any(model.training for model in self.models) or not self.models

    def _is_logged(self, tensor: Tensor) -> bool:
        """The step's loss is, and copies of it in a row."""
        if tensor.ndim > 1 or not tensor.numel() or not (self.is_running or self.members[0].is_apart):
            return False
        like = tensor.flatten()[0] if tensor.requires_grad else self._loss
        return like is not None and bool(torch.isclose(tensor.detach(), like.to(tensor), 0, 0, equal_nan=True).all())

    def _look(self) -> None:
        members = self.members
        if not members or self.is_saving_alone or threading.get_ident() != self._thread or not members[0].turns:
            return
        is_own_loop = self.is_running or not members[0].work.is_in_loop
        if is_own_loop and any(member.is_apart for member in members) and members[0].looks.agree_if_all_look():
            self._agree_on_the_rest()

    def _read(self, reading: Reading) -> Iterator[Any]:
        self._readings.add(reading)
        try:
            while batch := self._next_turn() if self._trains(reading) else self._draw(reading):
                yield batch.pop()
        finally:
            reading.is_open = False
            # The garbage collector may close this on any thread.
            if self._trains(reading) and self._thread == threading.get_ident():
                self._end_pass()

    def _trains(self, reading: Reading) -> bool:
        return self._training is not None and self._training.reading is reading

    def _draw(self, reading: Reading) -> list[Any]:
        cursor, in_training_mode = None, self._in_training_mode
        is_evaluating = reading.is_evaluating = not (in_training_mode and torch.is_grad_enabled())
        for lead in self.members[:1]:
            if self.is_running and not is_evaluating and reading.last_turn == lead.turns - 1:
                self.meet(Collective.BARRIER)  # Its batches go with the training loader's, and may be paired with them.
            elif is_evaluating or self.is_running or not lead.work.is_in_loop:
                self.agree()
            reading.last_turn, cursor = lead.turns, lead.work.kept_cursor()
            if lead.work.is_in_loop and cursor is not None:
                if self.is_running and cursor.loader is reading.source and reading.rest is None:
                    cursor.rewind()
                cursor = None
        return reading.draw(cursor, in_training_mode=in_training_mode)

    def _find_training(self) -> None:
        """Of the loaders drawn from since the last look, it is the one opened last that does not evaluate."""
        drawn = [reading for reading in self._readings if reading.is_drawn and reading.is_open]
        for reading in drawn:
            reading.is_drawn = False
        if self._in_training_mode:  # The script may train on data of its own, and only evaluate on a prepared loader.
            drawn = [reading for reading in drawn if not reading.is_evaluating or reading.source.passes]
        if not drawn or not self.members or (self._training is None and self.members[0].work.is_in_loop):
            return
        reading = max(drawn, key=lambda each: (not each.is_evaluating, each.order))
        if (present := self._training and self._training.reading) is not None:
            if present in drawn or reading.order < present.order or reading.is_evaluating > present.is_evaluating:
                return
            self._end_pass()
        for member in self.members:
            member.follow_unfreezing()
        work = self.members[0].work
        is_resumed = (kept := work.kept_cursor()) is None or kept.loader is reading.source
        pass_, cursor = work.begin_pass(reading.source, reading.skipped + reading.taken - 1, self.members[0].admission)
        reading.train_on(cursor, is_resumed=is_resumed)
        self._training, self._thread = _Training(reading, pass_, cursor), threading.get_ident()
        self.schedulers.begin_pass(self.optimizers)

    def _next_turn(self) -> list[Any]:
        assert self._training is not None
        reading, pass_, cursor = self._training
        self._end_turn()
        if not pass_.has_another_turn(lambda: self._checks_triggers and self.members[0].triggers.is_set()):
            return []
        reading.is_drawn, self._is_passing = True, pass_.may_pass() and bool(cursor.peek())
        pass_.count_turn(is_passed=self._is_passing)
        if not self._is_passing:
            return cursor.take()
        self._replay = self._replay or Replay(self.models, cursor.peek()[0])
        for member in self.members:
            self._passing.enter_context(member.passing())
        return [self._passing.enter_context(self._replay.turn())]

    def _end_turn(self) -> None:
        self._passing.close()
        self._is_passing = False
        self.schedulers.end_turn()

    def _end_pass(self) -> None:
        if (training := self._training) is not None:
            self._end_turn()
            self._training, self._replay, self._checks_triggers = None, None, False
            training.reading.rest = iter(())
            training.cursor.settle()
            training.pass_.end(self._agree_on_the_rest)

    def _agree_on_the_rest(self) -> None:
        for member in self.members[1:]:
            member.agree(even_if_outside=True)


def _end_at_exit(reference: "weakref.ref[OwnLoop]") -> None:
    if (loop := reference()) is not None and loop.is_running and loop.members and not hasattr(sys, "last_value"):
        if loop.members[0].is_apart:
            warnings.warn(
                "the script has ended within a pass over its training loader, so each rank had its own model until "
                "now. After the loop, call accelerator.wait_for_everyone() or fabric.barrier()",
                RuntimeWarning,
                stacklevel=2,
            )
        loop.end()
