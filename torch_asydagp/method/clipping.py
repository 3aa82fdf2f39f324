"""The length of the job's gradient, as one node can tell it from its own corrected gradient e.

DDP clips the mean of M nodes' gradients, in which each one's noise is divided by M, and the others' noise is added:

    norm^2 = (|e|^2 + (M - 1) (1 + M r) s^2) / M^2

s^2 is the usual |e|^2. r is the share of it that all nodes have, which shows as the cosine of e with the last one.
Only e is shortened, and never the correction, so the fixed point stays where it is.
"""

import math
from collections import deque

_STEPS = 10  # That the running means span.
_MOST_GROWTH = 10.0  # One huge gradient is not to shorten the following steps.


class JobNorm:
    def __init__(self) -> None:
        self._usual, self._cosine, self._cosines = 0.0, 1.0, 0
        self._recent: deque[float] = deque(maxlen=_STEPS)

    def terms(self, nodes: int) -> tuple[float, float]:
        """Return the factor on |e|^2 in norm^2, and the rest. Only earlier steps count, so no device is awaited."""
        others = (nodes - 1) * (1 + nodes * abs(self._cosine)) / nodes**2  # All nodes share a swing too.
        return (1 / nodes**2, others * self._usual) if self._usual else (1 / nodes**2 + others, 0.0)

    def observe(self, square: float, cosine: float | None) -> None:
        """Count a step, given |e|^2 and its cosine, if there is one."""
        if not square < math.inf:
            return
        if cosine is not None:
            self._cosines = min(self._cosines + 1, _STEPS)
            self._cosine += (cosine - self._cosine) / self._cosines
        self._recent.append(square)
        usual = min(self._usual or square, max(self._recent))  # A running mean is slow to follow a steep fall.
        self._usual = usual + (min(square, _MOST_GROWTH * usual) - usual) / _STEPS
