"""The job's work so far: every rank's steps and batches, as far as this rank knows."""

from collections.abc import Mapping, Sequence

from ..model.shards import ShardGroup
from ..transport import Transport

STEPS, BATCHES = range(2)


class Progress:
    """`position` is this rank's place in its loader: the epoch, and the batches taken in it."""

    def __init__(self, transport: Transport | None, shards: ShardGroup) -> None:
        self._transport, self.shards = transport, shards
        self._agreed_steps = 0
        self._alone = [[0], [0]]
        self.position = (0, 0)

    def by_rank(self, row: int) -> list[int]:
        return (self._alone if self._transport is None else self._transport.tally())[row]

    def total(self, row: int) -> int:
        return self._alone[row][0] if self._transport is None else self._transport.total(row)

    @property
    def step(self) -> int:
        steps = self._agreed_steps if self.shards else self.total(STEPS)
        return steps // (1 if self._transport is None else self._transport.size)

    def agree(self) -> None:
        """The ranks of a shard group each hear of the job on their own, but must schedule alike."""
        self._agreed_steps = int(self.shards.highest(self.total(STEPS))[0])

    def count(self, row: int) -> None:
        if self._transport is None:
            self._alone[row][0] += 1
        else:
            self._transport.count(row)

    def raise_to(self, step: int) -> None:
        """Account for steps that were taken without AsyDAGP, at a batch each."""
        if step > self.step:
            counts = [step] * len(self.by_rank(STEPS))
            self.restore({"steps": counts, "batches": counts, "position": self.position})

    def save(self) -> dict[str, list[int]]:
        return {
            "steps": list(self.by_rank(STEPS)),
            "batches": list(self.by_rank(BATCHES)),
            "position": list(self.position),
        }

    def restore(self, saved: Mapping[str, Sequence[int]]) -> None:
        """Among other ranks the counts only rise, so an old checkpoint does not set the job back."""
        steps, batches, size = list(saved["steps"]), list(saved["batches"]), len(self.by_rank(STEPS))
        if len(steps) != size:  # The job's step stays, and so do the epochs' worth of batches.
            steps, batches = [sum(steps) // len(steps)] * size, [sum(batches) // size] * size
        if self._transport is None:
            self._alone = [steps, batches]
        else:
            self._transport.raise_tally([steps, batches])
        self.position = (saved["position"][0], saved["position"][1])
