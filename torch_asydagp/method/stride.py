"""The factors on a wrapped optimizer's lr that make the model move as far as it would under DDP.

    lr' = lr shortening noise_ratio^s (1 + (min(tracking, 2) - 1) repayable)^(1 - s)

The sensitivity s is 1 for an optimizer that divides by the gradient's size, whose moves one rank's noise shortens.
It is 0 for one that does not, whose moves the tracker shortens. `Matching` has `repayable`.
"""

from typing import NamedTuple

from .rule import StepGains

_WARM_UP_STEPS = 20
_LONGEST = 2.0


class Stride(NamedTuple):
    shortening: float = 1.0  # By `damping`, by the outer momentum, and where a step owes less than its own move.
    tracking: float = 1.0
    repayable: float = 0.0
    noise_ratio: float = 1.0

    def factors(self, sensitivity: float) -> tuple[float, float]:
        """Return the factor on lr, and the further one on a decoupled weight decay, which is never lengthened."""
        repaid = 1 + (min(self.tracking, _LONGEST) - 1) * self.repayable
        lengthening = self.noise_ratio**sensitivity * repaid ** (1 - sensitivity)
        return self.shortening * lengthening, 1 / lengthening


def ratio_for(noise_ratio: float, rate: float, age: float, unlikeness: float, steadiness: float) -> float:
    """noise_ratio^(1 - (1 - 1 / span) (1 - steadiness) (1 + u) / 2), for span = 1 / rate + u age and an unlikeness u.

    While news is rare, longer moves only part the ranks further. On unlike data they also do so while it is late.
    """
    span = 1 / rate + unlikeness * max(0.0, age)
    return noise_ratio ** (1 - (1 - 1 / span) * (1 - steadiness) * (1 + unlikeness) / 2)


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
