"""Mixing by age, and keeping the model at the job's pace.

Under DDP the model makes one move for every M gradients. Here an old x undoes some moves, and a newer one repeats some.
For the k neighbours whose x is new, with <.> a running mean over steps:

    weight = 1 / (k + kept)                          for each; `kept` is 1, and 1 for each other neighbour soon due
    owed   = <weight sum_u age_u + gap - 1>          the moves that a step owes the job beyond its own, from -3/4 to 1

An age counts the job's steps from a neighbour's x to this rank's, and `gap` those since this rank's last step.
What is owed is paid by repeating the last move. A longer step would do that too, but it swings at a lower lr.
Over a long link the weight is lower, so that mixing undoes at most 3/4 of a move a step. Not so with unlike
data, which needs all of the mixing, and between rare updates even more: there `kept` goes down to 1/2.
"""

from collections.abc import Sequence
from typing import NamedTuple

_SMOOTHING = 0.1
_OUTDATED_STEPS = 4.0
_MOST_UNDONE = 0.75


class News(NamedTuple):
    """A neighbour's x from when the ranks had taken `total` steps in all. It is new in this share of its values."""

    total: float
    share: float = 1.0


class Mixing:
    """One rank's account. No clock is involved.

    Attributes:
        total: that of this rank's x.
        slowness: the usual gap.
        age: the usual one of a neighbour's x when it arrives.
    """

    def __init__(self) -> None:
        self.total, self.slowness, self.age, self._owed, self._steps = 0.0, 1.0, 0.0, 0.0, 0

    @property
    def owed(self) -> float:
        return min(1.0, max(-_MOST_UNDONE, self._owed))

    def advance(
        self, total: int, ranks: int, news: Sequence[News | None], rate: float, unlikeness: float, factor: float = 1.0
    ) -> float:
        """Count a step, and return the weight. `total` includes this step, and updates come at `rate` a step.

        `news` has None for an in-neighbour whose x has been mixed in before. `factor` is that of `weighting`.
        """
        before = self.total if self._steps else total - ranks
        self.total, self._steps, gap = total, self._steps + 1, (total - before) / ranks
        ages = [((before - each.total) / ranks, each.share) for each in news if each is not None]
        for age, share in ages:
            self.age += _SMOOTHING * share * (min(age, 2 * abs(self.age) + _OUTDATED_STEPS) - self.age)
        self.slowness += _SMOOTHING * (min(gap, _OUTDATED_STEPS * self.slowness) - self.slowness)
        weight = factor * self._weight(ages, len(news), rate, unlikeness)
        owed = weight * sum(age * share for age, share in ages) + gap - 1
        self._owed += max(_SMOOTHING * rate, 1 / (1 + self._steps)) * (owed - self._owed)
        return weight

    def _weight(self, ages: Sequence[tuple[float, float]], neighbors: int, rate: float, unlikeness: float) -> float:
        together = max(1, sum(share == 1 for _, share in ages))
        kept = neighbors + 1 - together if rate == 1 else 1 - (neighbors > 1) * unlikeness / 2
        # After a pause this rank's own x is far behind, and would drag the others back.
        behind = max(0.0, -min((age for age, _ in ages), default=0.0)) * rate
        weight = 1 / (together + kept / (1 + (behind / _OUTDATED_STEPS) ** 2))
        undone = (1 - unlikeness) * weight * neighbors * rate * self.age
        return weight if behind else weight / max(1.0, undone / _MOST_UNDONE)
