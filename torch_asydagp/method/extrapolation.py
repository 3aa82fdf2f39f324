"""Carrying a wrapped optimizer's moves on: for the next gradient alone, and between rare updates for good.

    y' = x' + ((1 - rate) (1 - u) + rate (1 - noise_share) r) d + (2 u - 1) (1 - age) m

Updates come at `rate` a step, u is the data's unlikeness, and r the correlation of the move d with the one before.
The term in d is Nesterov's remedy for momentum that rings. It rings where a rank is long alone with its small batches,
and where gradients have no noise. Elsewhere d is mostly a rank's own noise, which mixing is about to undo.

The term in the mixing m counts only at a rate of 1, and while both of its factors are positive. A rank's own moves hold
it a little towards its own data, where its gradient hides much of the error, and the next mixing will be like this one.

Between rare updates the ranks drift apart by their own moves. So these are shortened by 1 - outer, and the rest comes
from a velocity v, which has been through mixing and is much the same on all ranks. This is DiLoCo's outer momentum:

    x' = x + m + d + outer v
    v' = v + rate (x' - x - v)
    outer = min(1/2, 1.5 gap) (1 - rate) noise_share min(1, steps / 1000)

v lags by some updates, which costs a short run more than it gains. More than the graph's spectral gap allows would send
a wave round a directed ring. Where outer is 0, v leaves d out, and so holds m at a rate of 1.
"""

from typing import NamedTuple

import numpy as np

_SMOOTHING = 0.1
_MOST_OUTER, _OUTER_FOR_GAP, _LONG_RUN = 0.5, 1.5, 1000


class Ahead(NamedTuple):
    """y - x, in multiples of d and v."""

    move: float = 0.0
    velocity: float = 0.0


class Momenta(NamedTuple):
    """One step's factors. `repeat` is that on the last d in x', as `mixing` explains, and `follow` the rate in v'."""

    ahead: Ahead = Ahead()
    repeat: float = 0.0
    outer: float = 0.0
    follow: float = 0.0


class Correlation:
    """That of a vector with the last one, over some ten steps."""

    def __init__(self) -> None:
        self.value = self._product = self._power = self._last_power = 0.0
        self._last: np.ndarray | None = None

    def observe(self, vector: np.ndarray) -> None:
        product, power = 0.0 if self._last is None else float(vector.dot(self._last)), float(vector.dot(vector))
        self._product += _SMOOTHING * (product - self._product)
        self._power += _SMOOTHING * ((power + self._last_power) / 2 - self._power)
        self.value = self._product / self._power if self._power else 0.0
        self._last, self._last_power = vector, power


def look_ahead(rate: float, age: float, unlikeness: float, noise_share: float, correlation: float) -> Ahead:
    on_move = (1 - rate) * (1 - unlikeness) + rate * (1 - noise_share) * correlation
    return Ahead(on_move, (rate == 1) * max(0.0, 2 * unlikeness - 1) * min(1.0, max(0.0, 1 - age)))


def outer_momentum(rate: float, steps: float, gap: float, noise_share: float) -> float:
    return min(_MOST_OUTER, _OUTER_FOR_GAP * gap) * (1 - rate) * noise_share * min(1.0, steps / _LONG_RUN)
