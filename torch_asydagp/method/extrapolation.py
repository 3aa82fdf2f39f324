"""Taking the next gradient ahead of x, where the coming steps are expected to put it.

    y' = x' + trust min(r_m / (1 - r_m), 1 + u w) m + w d            w = r_d / (1 + u)

r_m and r_d are the correlations of the mixing m and of the move d with those of the step before. u is the data's
unlikeness: at 1, m and d mostly cancel.

Each rank's own moves hold it a little towards its own data, where its gradient hides much of the error. r / (1 - r)
times m is the pull that mixing has still to give, and the limit keeps y from passing the neighbours. The term in d is
Nesterov's: a gradient is a little old when it is applied, and that sets momentum ringing. Noise has no correlation and
is not extrapolated, and a swing has a negative one and is damped. At a fixed point m and d are zero.
"""

from typing import NamedTuple

import numpy as np

_SMOOTHING = 0.1


class Weights(NamedTuple):
    mixing: float = 0.0
    move: float = 0.0


class Correlation:
    """That of a vector with the last one, over some ten steps."""

    def __init__(self) -> None:
        self.value = self._product = self._power = self._last_power = 0.0
        self._last: np.ndarray | None = None

    def observe(self, vector: np.ndarray) -> None:
        product, power = 0.0 if self._last is None else float(vector @ self._last), float(vector @ vector)
        self._product += _SMOOTHING * (product - self._product)
        self._power += _SMOOTHING * ((power + self._last_power) / 2 - self._power)
        self.value = self._product / self._power if self._power else 0.0
        self._last, self._last_power = vector, power


def weights(mixing: float, move: float, trust: float, unlikeness: float) -> Weights:
    """Return those of m and d, given r_m, r_d, `staleness.trust` and u."""
    move /= 1 + unlikeness
    return Weights(trust * min(mixing / max(1 - mixing, 1e-9), 1 + unlikeness * move), move)
