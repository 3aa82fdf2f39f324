"""Mixing by age, and counting the moves that mixing undoes or repeats.

Under DDP the model makes one move for every M gradients. Here an old x undoes some moves, and a newer one repeats some.
So each x carries a `lag`: the moves by which it is short of the job's progress. For the k neighbours whose x is new:

    weight = 1 / (k + kept)                       for each; `kept` is 1, and 1 for each other neighbour soon due
    lag'   = lag + weight sum_u (lag_u - lag)     it is mixed as x is
    timing = 1 + (lag' - 1) / 10                  the factor on this step, from 1/4 to 2, which repays the lag

Over a long link the weight is lower, so that mixing undoes at most 3/4 of a move a step. Not so with unlike
data, which needs all of the mixing.
"""

from collections.abc import Sequence
from typing import NamedTuple

_SMOOTHING = 0.1
_REPAID_A_STEP = 0.1
_SHORTEST, LONGEST = 0.25, 2.0
_OUTDATED_STEPS = 4.0
_MOST_UNDONE = 0.75


class Mark(NamedTuple):
    """How far an x has come: it was `lag` moves short of the job when the ranks had taken `total` steps in all."""

    lag: float
    total: float

    def lag_at(self, total: float, ranks: int) -> float:
        return self.lag + (total - self.total) / ranks


class News(NamedTuple):
    """A neighbour's x that is new at this step, in this share of its values."""

    mark: Mark
    share: float = 1.0


class Odometer:
    """One rank's account. No clock is involved.

    Attributes:
        mark: that of this rank's x.
        gap, slowness: the job's steps in this rank's last one, and in a usual one.
        age: the moves that a neighbour's x usually lacks when it arrives, against this rank's own.
    """

    def __init__(self) -> None:
        self.mark, self.gap, self.slowness, self.age = Mark(0.0, 0.0), 1.0, 1.0, 0.0
        self._has_begun = False

    def advance(
        self, total: int, ranks: int, news: Sequence[News | None], damping: float, rate: float, unlikeness: float
    ) -> tuple[float, float]:
        """Return the weight and the timing. `total` includes this step, and updates come at `rate` a step.

        `news` has None for an in-neighbour whose x has been mixed in before.
        """
        if not self._has_begun:
            self.mark, self._has_begun = Mark(0.0, total - ranks), True
        lag = self.mark.lag_at(total, ranks)
        ages = [(each.mark.lag_at(total, ranks) - lag, each.share) for each in news if each is not None]
        for age, share in ages:
            self.age += _SMOOTHING * share * (min(age, 2 * abs(self.age) + _OUTDATED_STEPS) - self.age)
        weight = self._weight(ages, len(news), rate, unlikeness)
        lag += weight * sum(age * share for age, share in ages)
        repaid = _REPAID_A_STEP * max(rate, 0.25)
        timing = min(max(1 + repaid * (lag - 1), _SHORTEST), LONGEST)
        self.gap = (total - self.mark.total) / ranks
        self.slowness += _SMOOTHING * (min(self.gap, 4 * self.slowness) - self.slowness)
        self.mark = Mark(1 + (timing - 1) / repaid - timing * damping, total)
        return weight, timing

    def _weight(self, ages: Sequence[tuple[float, float]], neighbors: int, rate: float, unlikeness: float) -> float:
        together = max(1, sum(share == 1 for _, share in ages))
        # The other neighbours' shares are kept for them only if they come at about the same step.
        kept = 1 + (neighbors - together) * min(1.0, neighbors * rate)
        # After a pause this rank's own x is far behind, and would drag the others back.
        behind = max(0.0, -min((age for age, _ in ages), default=0.0)) * rate
        weight = 1 / (together + kept / (1 + (behind / _OUTDATED_STEPS) ** 2))
        undone = (1 - unlikeness) * weight * neighbors * rate * self.age
        return weight if behind else weight / max(1.0, undone / _MOST_UNDONE)
