"""Sharing the work under a trainer that counts its own steps.

A trainer validates, saves and stops at step numbers, with collectives, so every rank has to pass through every
number. They are kept at the job's progress: a quick rank fits extra steps in between, and a slow one passes
through numbers without computing. If computing itself makes a collective, every rank computes each number once.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

from ..support.checks import name_ranks
from .batches import Cursor
from .meetings import Meetings
from .rank import Rank


class CountedSteps:
    def __init__(self, rank: Rank, meetings: Meetings, loader: Iterable[Any], first_step: int) -> None:
        self._rank, self._meetings, progress = rank, meetings, rank.progress
        progress.raise_to(first_step)
        meetings.holds_for_any()
        self.lead = max(0, progress.step - first_step - 2)  # Left by training that the trainer did not count.
        self._cursor, self._collectives = Cursor(loader, progress), rank.collectives.count()
        self._has_computed = self._is_in_step = False

    def extra_steps(self, step: int) -> Iterator[None]:
        """Yield for each that is to be taken before this number."""
        rank, steps = self._rank, -1
        self._check_none_was_passed()
        self._meetings.holds_for_any()
        # The slack of one spares ranks of equal speed any extra steps. One that a GradScaler skips may not be the last.
        while self._may_differ() and rank.progress.step - self.lead < step - 1 and steps != (steps := rank.steps):
            yield

    def is_done_already(self, step: int) -> bool:
        return self._may_differ() and self._rank.progress.step - self.lead > step

    def next_batch(self) -> Any:
        if not (batch := self._cursor.take()):
            raise ValueError("this rank's training data is empty")
        return batch[0]

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Around the user's code for one batch."""
        rank, collectives = self._rank, self._rank.collectives
        collectives.start_counting()
        try:
            yield
        finally:
            collectives.stop_counting()
        self._has_computed = True
        if not self._is_in_step and collectives.count() > self._collectives:
            self._is_in_step = True
            rank.waits.begin_loop()
        rank.waits.report(ends_loop=False)

    def _may_differ(self) -> bool:
        return self._has_computed and not self._is_in_step

    def _check_none_was_passed(self) -> None:
        rank = self._rank
        if not self._is_in_step and rank.transport is not None:
            (turns,), leads = rank.transport.told("turns"), rank.collectives.leads()
            if stuck := [peer for peer, lead in leads.items() if lead > 0 and turns[peer] < rank.progress.turns]:
                raise RuntimeError(
                    f"{name_ranks(stuck)} made a collective in a training step that rank {rank.rank} "
                    "did not compute. Make it in every step, or in a hook that runs at the end of a step"
                )
