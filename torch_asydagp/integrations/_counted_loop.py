"""The ranks under Lightning's Trainer or Hugging Face's, each of which counts its own steps."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from ..job.counted import CountedSteps
from ..job.meetings import Collective
from ._ranks import Ranks


class TrainingEndedError(Exception):
    """The others ended before this rank could rejoin them. It is to leave its loop, and finish with them."""


class CountedLoop(Ranks):
    """Every rank passes through every step number, so the trainer's collectives match.

    Attributes:
        steps: None unless the work is shared.
        is_logging: while this is set, or a batch is computed, a collective on one number waits for nobody.
    """

    def __init__(self) -> None:
        super().__init__()
        self.steps: CountedSteps | None = None
        self.is_logging = self.is_computing = False
        self._lead: int | None = None  # Another rank's, for `steps`.

    def share(self, loader: Iterable[Any], first_step: int) -> CountedSteps:
        self.steps = self.members[0].counted_steps(loader, first_step)
        self._take_lead()
        return self.steps

    def admit(self, own_state: Callable[[], Any]) -> Any:
        """Call this before each turn. A rank that rejoins gets another's state, and must go on from there."""
        if not self.members or (admission := self.members[0].admission) is None:
            return None
        while admission.is_outside():
            if (state := admission.wait_for_welcome()) is not None:
                self._lead = state["lead"]
                self._take_lead()
                return state["framework"]
            if admission.is_too_late():
                raise TrainingEndedError
        admission.welcome(lambda: {"lead": self.steps and self.steps.lead, "framework": own_state()})
        return None

    def begin_turn(self) -> None:
        """All ranks come here for every step number, or batch of one, whether they compute it or not."""
        self._calls.clear()
        for member in self.members:
            member.follow_unfreezing()
            member.count_turn()

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        if self.is_computing:  # A subclass's method has called ours.
            yield
            return
        self._calls.clear()
        with contextlib.nullcontext() if self.steps is None else self.steps.computing():
            self.is_computing = True
            try:
                yield
            finally:
                self.is_computing = False

    def agree(self) -> None:
        for member in self.members:
            member.follow_unfreezing()
        super().agree()

    def meet(self, kind: Collective) -> None:
        if not self.is_computing:  # There `steps` counts them.
            super().meet(kind)

    def abort(self) -> None:
        for optimizer in self.optimizers:
            optimizer._member.abort()

    def _take_lead(self) -> None:
        if self.steps is not None and self._lead is not None:
            self.steps.lead, self._lead = self._lead, None

    def _is_logged(self, tensor: Tensor) -> bool:
        return (self.is_logging or self.is_computing) and tensor.ndim == 0
