"""Shortening steps that swing. Ranks swing against each other at under half the lr at which DDP swings.

    factor = back_off (1 + min(0, r) (1 - noise_share) / 2)          r is the correlation of a move with the last

The second term sees a swing from step to step at once. Momentum and delay make slower ones, which pass for noise
until they grow. So `back_off` falls by a fifth whenever |e| has doubled while the moves were turning, and slowly
comes back. A gradient that grows as a model learns is left alone, since it grows slowly or keeps its direction.
"""

import math

import numpy as np

_SMOOTHING = 0.2
_GROWTH, _CREEP = math.log(4), 0.02  # Of the logarithm of |e|^2: that which counts, and what a step is forgiven.
_CUT, _RECOVERY, _SHORTEST = 0.8, 1.003, 0.2
_TURNING = 0.8


class Damping:
    def __init__(self) -> None:
        self._back_off, self._level, self._low = 1.0, math.nan, math.inf

    def factor(self, correlation: float, noise_share: float) -> float:
        return self._back_off * (1 + min(0.0, correlation) * (1 - noise_share) / 2)

    def observe(self, corrected: np.ndarray, correlation: float) -> None:
        if not 0 < (power := float(corrected.dot(corrected))) < math.inf:
            return
        level = math.log(power)
        self._level = level if math.isnan(self._level) else self._level + _SMOOTHING * (level - self._level)
        self._low = min(self._low + _CREEP, self._level)
        self._back_off = min(1.0, self._back_off * _RECOVERY)
        if self._level > self._low + _GROWTH:
            self._low = self._level
            if correlation < _TURNING:
                self._back_off = max(_SHORTEST, self._back_off * _CUT)
