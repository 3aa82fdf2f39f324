"""Sharing the work under a trainer that counts its own steps.

A trainer validates, saves and stops at step numbers, with collectives, so every rank has to pass through every
number. They are kept at the job's progress: a quick rank fits extra steps in between, and a slow one passes
through numbers without computing.
"""

from collections.abc import Iterable
from typing import Any

from ..job.batches import Cursor
from ..optimizer import AsyDAGP


class CountedSteps:
    def __init__(self, optimizer: AsyDAGP, loader: Iterable[Any], first_step: int) -> None:
        self._optimizer, rank = optimizer, optimizer._rank
        rank.progress.raise_to(first_step)
        self._lead = max(0, optimizer.progress - first_step - 2)  # Left by training that the trainer did not count.
        self._cursor = Cursor(loader, rank.progress, rank.transport)

    def needs_extra_before(self, step: int) -> bool:
        # The slack of one spares ranks of equal speed any extra steps.
        return self._optimizer.progress - self._lead < step - 1

    def is_done_already(self, step: int) -> bool:
        return self._optimizer.progress - self._lead > step

    def next_batch(self) -> Any:
        if not (batch := self._cursor.take(lambda: False)):
            raise ValueError("this rank's training data is empty")
        return batch[0]
