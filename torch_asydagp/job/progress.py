"""The job's work so far: every rank's steps and batches, as far as this rank knows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..model.lockstep import Lockstep, Point
from ..transport import Transport
from .data.ledger import Ledger

STEPS, BATCHES, TAKEN = range(3)  # Those that count as progress, and all steps since the job was launched.


class Progress:
    """One rank's knowledge of it.

    Attributes:
        position: this rank's place in a loader of its own: the epoch, and the batches taken in it.
        ledger: the job's place in data that all ranks can read.
        epoch_length: the batches in one pass over this rank's loader, if that is known.
        is_counting: whether this rank's work counts now. See `Absences`.
        uncounted_batches: those that it has taken while it did not.
        agreed: the totals when the ranks last agreed or loaded a checkpoint, which are the same on all of them.
    """

    def __init__(self, rank: int, size: int) -> None:
        self.transport: Transport | None = None
        self.lockstep, self.ledger, self.size = Lockstep(), Ledger(rank), size
        self.epoch_length: int | None = None
        self._alone, self.is_counting, self.uncounted_batches = [[0], [0]], True, 0
        self.position, self.agreed = (0, 0), [0, 0]

    def move_to(self, transport: Transport | None, lockstep: Lockstep) -> None:
        if transport is not None and self.transport is not None:
            transport.raise_tally(self.transport.tally())
        lockstep.job_steps, lockstep.count_steps = self.lockstep.job_steps, lambda: self.total(STEPS)
        self.transport, self.lockstep = transport, lockstep
        self.ledger.move_to(transport)

    def by_rank(self, row: int) -> list[int]:
        if self.transport is None:
            return self._alone[row]
        return self._by_group(self.transport.tally()[row], max)

    def total(self, row: int) -> int:
        return self._alone[row][0] if self.transport is None else self.transport.total(row)

    @property
    def step(self) -> int:
        """The ranks of a group each hear of the job on their own, but must schedule alike."""
        steps = self.lockstep.job_steps if self.lockstep else self.total(STEPS)
        return steps // self.size

    def end_step(self) -> None:
        """A group knows of its own step without asking."""
        ranks = len(self.transport.grouping.group_of(self.transport.rank)) if self.transport else 1
        self.lockstep.job_steps += ranks * self.is_counting
        if self.transport is None:  # Otherwise the exchange has counted it.
            self.count(STEPS)
        self.ledger.commit()

    def settle(self, counts: Mapping[int, Sequence[int]]) -> None:
        """Take in what the ranks of an agreement have each counted."""
        rows = [
            [counts[rank][row] if rank in counts else known for rank, known in enumerate(self.by_rank(row))]
            for row in (STEPS, BATCHES)
        ]
        self.agreed = list(map(sum, rows))
        if self.transport is not None:
            self.transport.raise_tally(rows)
        self.lockstep.share(Point.STEP)

    def count(self, row: int) -> None:
        if self.transport is None:
            self._alone[row][0] += 1
        elif self.is_counting:
            self.transport.count(row)
        else:
            self.uncounted_batches += row == BATCHES

    def raise_to(self, step: int, batches: int | None = None) -> None:
        """Account for each rank's steps and `batches` that were taken without AsyDAGP. By default a step is a batch."""
        if step > self.step or (batches or 0) * self.size > self.total(BATCHES):
            counts = {"steps": [step] * self.size, "batches": [batches or step] * self.size}
            self.restore({**counts, "position": self.position, "rows": self.ledger.save()})

    def save(self) -> dict[str, Any]:
        return {
            "steps": list(self.by_rank(STEPS)),
            "batches": list(self.by_rank(BATCHES)),
            "position": list(self.position),
            "rows": self.ledger.save(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Among other ranks the counts only rise, so an old checkpoint does not set the job back."""
        steps, batches, size = list(saved["steps"]), list(saved["batches"]), len(self.by_rank(STEPS))
        if len(steps) != size:  # The job's step stays, and so do the epochs' worth of batches.
            steps, batches = [sum(steps) // len(steps)] * size, [sum(batches) // size] * size
        if self.transport is None:
            self._alone = [steps, batches]
        else:
            steps, batches = (
                self._by_group(row, lambda counts: sum(counts) // len(counts)) for row in (steps, batches)
            )
            self.transport.raise_tally([steps, batches])
        self.lockstep.job_steps = max(self.lockstep.job_steps, sum(steps))
        self.agreed = [max(before, sum(row)) for before, row in zip(self.agreed, (steps, batches), strict=True)]
        self.position = (saved["position"][0], saved["position"][1])
        self.ledger.restore(saved["rows"])

    def _by_group(self, counts: list[int], level: Callable[[list[int]], int]) -> list[int]:
        """Give the ranks of each group one count."""
        if self.transport is None or not (grouping := self.transport.grouping):
            return counts
        levels = [level([counts[rank] for rank in group]) for group in grouping.groups]
        return [levels[node] for node in grouping.node]
