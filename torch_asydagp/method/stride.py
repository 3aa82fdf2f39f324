"""The factors on a wrapped optimizer's lr that make the model move as far as it would under DDP.

    lr' = lr min(L, 1 + (min(L, 2) - 1) noise_share) noise_ratio^sensitivity           L = timing damping tracking

A step is lengthened only as far as its gradient is noise: without noise, curvature limits its length.
"""

from typing import NamedTuple

from .odometer import LONGEST
from .rule import StepGains

_WARM_UP_STEPS = 20


class Stride(NamedTuple):
    timing: float = 1.0  # The odometer's, times `damping`.
    tracking: float = 1.0
    noise_share: float = 0.0
    noise_ratio: float = 1.0

    def factors(self, sensitivity: float) -> tuple[float, float]:
        """Return the factor on lr, and the further one on a decoupled weight decay.

        `sensitivity` is the power of `noise_ratio` by which one rank's noise shortens this optimizer's moves.
        In noise, only the timing is to lengthen the decay. Without noise, normalising undoes what the tracker does to
        the gradient, so the decay must go along with the step to keep their balance.
        """
        length = self._limited(self.timing * self.tracking)
        decay = length + self.noise_share * (self._limited(self.timing) - length)
        on_lr = length * self.noise_ratio**sensitivity
        return on_lr, decay / on_lr

    def _limited(self, length: float) -> float:
        return min(length, 1 + (min(length, LONGEST) - 1) * self.noise_share)


def damping(move_correlation: float, noise_share: float) -> float:
    """1 + min(0, r_d) (1 - noise_share) / 2. Ranks swing against each other at half the lr at which DDP swings."""
    return 1 + min(0.0, move_correlation) * (1 - noise_share) / 2


def warm_up(steps: float) -> float:
    """min(1, steps / 20), for an optimizer that normalises and joins a running job with no state.

    Its first moves would be of full length in every value, and the schedule's own warm-up is long over.
    """
    return min(1.0, steps / _WARM_UP_STEPS)


def tracking(gains: StepGains, age: float) -> float:
    """Return the factor by which the tracker shrinks a gradient that all ranks share, if b is `age` steps behind p.

    g holds rho / alpha of e, and what p has gained in `age` steps is missing from the neighbours' flow.
    """
    filtered, theta = float((1 - gains.theta) * gains.rho / gains.alpha), float(gains.theta)
    return 1 + filtered + (filtered + theta) * gains.eta * gains.rate * max(-0.5, age) / 2
