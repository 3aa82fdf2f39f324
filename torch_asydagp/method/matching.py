"""What one rank measures around a wrapped optimizer, so that it trains as it would under DDP."""

from typing import NamedTuple

import numpy as np

from .extrapolation import Correlation
from .heterogeneity import Heterogeneity
from .noise_scale import NoiseScale
from .odometer import Odometer

_NOISY, _UNLIKE = 0.05, 0.5
_STEPS_TO_TELL = 10


class Sample(NamedTuple):
    """The same few values of one step's vectors, with x at three moments."""

    gradient: np.ndarray
    b: np.ndarray  # The sum of those that are new.
    x: np.ndarray
    fed: np.ndarray  # e + n
    mixed: np.ndarray
    moved: np.ndarray


class Matching:
    def __init__(self, *, has_set: bool, has_decoupled_decay: bool) -> None:
        self.odometer, self.noise_scale, self.heterogeneity = Odometer(), NoiseScale(), Heterogeneity()
        self.mixing, self.move, self.has_set = Correlation(), Correlation(), has_set
        self._has_decoupled_decay, self._steps = has_decoupled_decay, 0

    @property
    def unlikeness(self) -> float:
        """0 with a set, whose push would swing under the quicker gains that unlike data gets."""
        return 0.0 if self.has_set else self.heterogeneity.unlikeness

    @property
    def is_dispensable(self) -> bool:
        """Whether the other ranks' minibatches can stand in for this one's."""
        return self.heterogeneity.unlikeness < _UNLIKE and self.noise_scale.share > _NOISY

    @property
    def theta_factor(self) -> float:
        """min(1, noise share / 0.05) under a decoupled weight decay, and else 1.

        theta passes erratic timing on as noise. An optimizer that divides by the gradient's size then moves less, and
        the decay wins over it. That shows only where the gradient has no noise of its own.
        """
        if not self._has_decoupled_decay or self._steps <= _STEPS_TO_TELL:
            return 1.0
        return min(1.0, self.noise_scale.share / _NOISY)

    def observe(self, sample: Sample) -> None:
        self._steps += 1
        self.noise_scale.observe(sample.gradient, sample.fed)
        self.heterogeneity.observe(sample.gradient, sample.b)
        if not self.has_set:  # The parameters must not leave it, so they stay at x.
            self.mixing.observe(sample.mixed - sample.x)
            self.move.observe(sample.moved - sample.mixed)
