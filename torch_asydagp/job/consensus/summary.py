"""What ranks come to a consensus for, and what they are told of it."""

from dataclasses import dataclass
from enum import IntEnum


class Intent(IntEnum):
    """What a rank will do after a consensus."""

    GO_ON = 0
    STAY = 1  # It has come to a point of the script from which it cannot follow the asker.
    REGROUP = 2
    FINISH = 3


@dataclass(frozen=True)
class Summary:
    """What `finish()` returns: the same on all of `ranks`.

    Attributes:
        ranks: the ranks that agreed on these parameters.
        lost: the others. Their data and constraints do not count, and if they are still running beyond a
            network partition, they end with other parameters.
        steps: the steps that each of `ranks` took.
        epochs: the passes that each made over its loader, for those that trained on shared work.
        disagreement: the furthest that a rank's parameters were from the final ones.
        violation: the largest distance from the final parameters to a rank's set.
        tolerance: the bound that `violation` has to meet.
    """

    ranks: tuple[int, ...]
    lost: tuple[int, ...]
    steps: dict[int, int]
    epochs: dict[int, float]
    disagreement: float
    violation: float
    tolerance: float

    @property
    def complete(self) -> bool:
        """Whether every rank of the job is part of this result."""
        return not self.lost
