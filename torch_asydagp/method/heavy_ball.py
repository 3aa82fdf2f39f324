"""Letting SGD with momentum take long steps, as it can under DDP, where gradients are exact.

Two things hold such steps back. Neighbours' x are old, and that lag sets momentum ringing. And a rank's own move
counts in full at once, where under DDP it is one of M. So two things change, and neither moves a fixed point:

- rho rises to alpha. The optimizer's input then runs ahead of the gradient, as in Nesterov's method.
- The next gradient is taken short of x, with the rank's own move at the weight that mixing left to its own x.

Both amplify minibatch noise, and successive gradients cannot tell that from a lively start. So a rank probes: for
one step its parameters stay where they are, while x moves on. The gradient is exact if the same one comes again.
"""

import math

from .matching import Gauge
from .rule import Gains

_FIRST_PROBE, _MOST_STEPS_TO_A_PROBE = 2, 128
_MOST_GROWTH, _SHORTENING, _SHORTEST = 30.0, 0.7, 0.4  # Growth is that of the corrected gradient's power.
_LEAST_ALPHA = 0.5  # A graph that needs less mixes too slowly for so quick a tracker.
_MOST_RHO_AND_ALPHA = 1.4  # At 2, g itself would swing.


class HeavyBall:
    """Whether one rank makes these changes. `suits` says that it wraps SGD with momentum, and has no constraint.

    Attributes:
        probes: whether the parameters are to stay where they are at this step.
        length: a factor on the step, which falls each time that the gradient grows as it does in a divergence.
            If that does not help, the changes are off for good.
    """

    def __init__(self, *, suits: bool) -> None:
        self.is_on = self.probes = self._is_exact = False
        self.length, self._least_power = 1.0, math.inf
        self._steps, self._probe_at = 0, _FIRST_PROBE if suits else -math.inf

    def begin_step(self, gauge: Gauge, gains: Gains, *, hears_every_step: bool) -> None:
        self._steps += 1
        if self._steps == self._probe_at + 2:  # The gauge has now seen the gradient after the probe.
            if gauge.repeats:  # One minibatch may have been drawn twice, and a full batch may give way to minibatches.
                self._probe_at += min(3 * self._probe_at, _MOST_STEPS_TO_A_PROBE)
            elif self._is_exact:  # The user may have changed the model or the loss just then.
                self._probe_at = self._steps
            self._is_exact = gauge.repeats
        self.probes = self._steps == self._probe_at
        self.is_on = self._is_exact and hears_every_step and gains.alpha >= _LEAST_ALPHA and self.length > _SHORTEST
        if self.is_on and gauge.power > _MOST_GROWTH * self._least_power:
            self.length, self._least_power = self.length * _SHORTENING, gauge.power
        self._least_power = min(self._least_power, gauge.power) if self.is_on else math.inf

    def rho(self, usual: float, gains: Gains) -> float:
        return max(usual, min(gains.alpha, _MOST_RHO_AND_ALPHA - gains.alpha)) if self.is_on else usual

    def boost(self, usual_rho: float, gains: Gains) -> float:
        """Return the factor on the step. It makes up for the gradient that the quicker tracker absorbs."""
        absorbed = (gains.alpha + self.rho(usual_rho, gains)) / (gains.alpha + usual_rho)
        return self.length * absorbed if self.is_on else 1.0

    def held_back(self, mixed_in: float, gap: float) -> float:
        """Return the share of the move to leave out. After a `gap` of several of the job's steps, it is one of many."""
        return 1 - (1 - mixed_in) / max(1.0, gap) if self.is_on else 0.0
