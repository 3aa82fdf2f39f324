"""How much of this rank's gradient G is its own, and lasts: neither shared with the others, nor noise.

    own        = 8 <G . c> / <|G|^2>          from 0 to 1, with <.> a running mean over steps
    unlikeness = min(own, 8 times the least `own` of an in-neighbour)

The correction c = G - e is made of earlier gradients, so it can foretell only what lasts. It also soaks up a little of
the gradient that all ranks share. That part points the way in which the neighbours' -b is moving, and is left out.

A rank whose tracker is much quicker than its neighbours' soaks up far more, takes that for data of its own, and would
get quicker still. But the corrections sum to zero, so then another rank's foretells nothing. Hence any neighbour
can veto, though it need not find as much, since its news is older.
"""

from collections.abc import Iterable

import numpy as np

_SMOOTHING = 0.05
_UNLIKE_SHARE = 0.125


class Heterogeneity:
    def __init__(self) -> None:
        self._foretold = self._power = 0.0
        self._others = 1.0
        self._usual_b: np.ndarray | None = None

    @property
    def own(self) -> float:
        return min(1.0, max(0.0, self._foretold / self._power / _UNLIKE_SHARE)) if self._power else 0.0

    @property
    def unlikeness(self) -> float:
        return min(self.own, self._others / _UNLIKE_SHARE)

    def report(self, *, is_slow: bool) -> float:
        """Return `own` for the neighbours. Until it is known, only a slow rank vetoes: its next news is far off."""
        return self.own if self._power or is_slow else 1.0

    def hear(self, others: Iterable[float]) -> None:
        """Take the latest `report` of each in-neighbour that still steps."""
        self._others = max(0.0, min(others, default=1.0))

    def observe(self, gradient: np.ndarray, correction: np.ndarray, b: np.ndarray) -> None:
        if self._usual_b is None:
            self._usual_b = b.copy()
        shared = self._usual_b - b
        self._usual_b -= _SMOOTHING * shared
        if not (length := float(shared.dot(shared))):  # Nobody has been heard yet.
            return
        foretold, along = float(gradient.dot(correction)), float(correction.dot(shared))
        if along > 0:
            foretold -= along * float(gradient.dot(shared)) / length
        self._foretold += _SMOOTHING * (foretold - self._foretold)
        self._power += _SMOOTHING * (float(gradient.dot(gradient)) - self._power)
