"""How much of this rank's gradient G is its own, and lasts: neither shared with the others, nor noise.

    share      = mean of cos(G, the sum of its earlier gradients) - cos(G, -b)      over the first steps with news
    unlikeness = (2 share)^2, at most 1

Early on, -b is a sum of the neighbours' gradients. Noise is in neither sum, and a shared gradient is in both.
Later steps would mislead, as a fitted model's gradients are all noise.
"""

import numpy as np

_JUDGED_STEPS = 7


class Heterogeneity:
    def __init__(self) -> None:
        self.terms: list[float] = []
        self._sum: np.ndarray | None = None

    @property
    def unlikeness(self) -> float:
        """It rises as the terms come in."""
        return min(1.0, max(0.0, 2 * sum(self.terms) / _JUDGED_STEPS)) ** 2

    @property
    def record(self) -> list[float]:
        """Terms to the same effect, for a checkpoint, which holds none that is negative."""
        return [max(0.0, sum(self.terms)) / len(self.terms) for _ in self.terms]

    def observe(self, gradient: np.ndarray, b: np.ndarray) -> None:
        """`b` is the sum of those that are new at this step."""
        if len(self.terms) < _JUDGED_STEPS:
            if self._sum is not None and b.any():
                self.terms.append(_cosine(gradient, self._sum) + _cosine(gradient, b))
            self._sum = gradient if self._sum is None else self._sum + gradient


def _cosine(one: np.ndarray, other: np.ndarray) -> float:
    lengths = np.linalg.norm(one) * np.linalg.norm(other)
    return float(one @ other / lengths) if lengths else 0.0
