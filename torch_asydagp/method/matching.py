"""What one rank measures around a wrapped optimizer, so that it trains as it would under DDP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .damping import Damping
from .extrapolation import Correlation
from .heterogeneity import Heterogeneity
from .mixing import Mixing
from .noise_scale import NoiseScale

_NOISY, _UNLIKE = 0.05, 0.5
_STEPS_TO_TELL = 10
_LEAST_PACE = 0.125


class Sample(NamedTuple):
    """The same few values of one step's vectors."""

    gradient: np.ndarray
    b: np.ndarray  # The sum of the neighbours'.
    fed: np.ndarray  # e + n
    move: np.ndarray


class Matching:
    def __init__(self, *, has_set: bool, has_decoupled_decay: bool, sensitivities: Sequence[float]) -> None:
        self.mixing, self.noise_scale, self.heterogeneity = Mixing(), NoiseScale(), Heterogeneity()
        self.move, self.damping, self.has_set = Correlation(), Damping(), has_set
        self._has_decoupled_decay, self._steps = has_decoupled_decay, 0
        self._normalises, self.sensitivity = any(sensitivities), min(sensitivities)  # See `stride`.
        self.normalises_momentum = any(0 < each < 1 for each in sensitivities)

    @property
    def unlikeness(self) -> float:
        """0 with a set, whose push would swing under the quicker gains that unlike data gets."""
        return 0.0 if self.has_set else self.heterogeneity.unlikeness

    @property
    def steadiness(self) -> float:
        """How far the ranks keep to one way together. Then longer moves gain more than they part the ranks."""
        return (1 - self.unlikeness) * self.noise_scale.steadiness

    @property
    def repayable(self) -> float:
        """The share of lost moves to make up for. Without noise, curvature limits a step's length."""
        return min(1.0, self.noise_scale.share * (1 + self.steadiness))

    @property
    def is_dispensable(self) -> bool:
        """Whether the other ranks' minibatches can stand in for this one's."""
        return self.heterogeneity.own < _UNLIKE and self.noise_scale.share > _NOISY

    @property
    def drains(self) -> bool:
        """Whether `drain_for` applies. Without noise, a zero gradient is no rare one, but this rank's lasting share."""
        return self._normalises and self.noise_scale.share > _NOISY

    def pace_factor(self, silence: float) -> float:
        """The noise share / 0.05, from 1 / (8 silence) to 1, under a decoupled weight decay, and else 1.

        That is the most of its full pace at which the tracker may run.
        `silence` is the number of updates' time for which a neighbour has not been heard, and at least 1.

        The tracker passes erratic timing on as noise. An optimizer that divides by the gradient's size then moves
        less, and the decay wins over it. That shows only where the gradient has no noise of its own.
        """
        if not self._has_decoupled_decay or self._steps <= _STEPS_TO_TELL:
            return 1.0
        return min(1.0, max(_LEAST_PACE / silence, self.noise_scale.share / _NOISY))

    def observe(self, sample: Sample) -> None:
        self._steps += 1
        self.noise_scale.observe(sample.gradient, sample.fed)
        self.heterogeneity.observe(sample.gradient, sample.gradient - sample.fed, sample.b)
        if not self.has_set:  # The parameters must not leave it, so they stay at x.
            self.move.observe(sample.move)
            self.damping.observe(sample.fed, self.move.value)
