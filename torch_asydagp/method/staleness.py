"""How old a rank's news is, and the gains that follow from it. No fixed point moves."""

from typing import Any

import numpy as np

from .rule import StepGains

FADED_STEPS = 10
FRESH_STEPS = 1.5  # Under this, a link has only missed a step now and then.
UNPROVEN_STEPS = 3.0
_SMOOTHING = 0.1
_HIGHEST_ETA = 2.0  # At this, p takes its neighbours' mean in one step.
_LEAST_TRACKING = 0.125  # In a round. More lets a straggler's p hold the others back.


class Rounds:
    """The round of each of `size` nodes. It advances once every in-neighbour that still steps has been heard in it.

    So a round is one step in lockstep, and longer with latency, loss, sparse updates or a slow neighbour.
    Until rounds have been seen, one is taken to last `usual_steps`. Arguments are numbers for one node, or arrays.

    Attributes:
        steps: those taken in the present round, the latest included.
    """

    def __init__(self, size: int, usual_steps: float) -> None:
        self.number, self.steps, self._seen = np.zeros((3, size), dtype=int)
        self._usual_steps = np.full(size, usual_steps)

    def count_step(self, nodes: Any, oldest: Any) -> None:
        """`oldest` is the earliest round held from an in-neighbour, or None if none of them steps."""
        own, steps = self.number[nodes], self.steps[nodes]
        has_ended = True if oldest is None else oldest >= own
        self.number[nodes] = np.maximum(own, (own if oldest is None else oldest) + 1)
        self._seen[nodes] += (is_seen := has_ended & (steps > 0))
        smoothing = np.maximum(_SMOOTHING, 1 / (1 + self._seen[nodes]))
        self._usual_steps[nodes] += smoothing * is_seen * (steps - self._usual_steps[nodes])
        self.steps[nodes] = np.where(has_ended, 1, steps + 1)

    def length(self, nodes: Any) -> Any:
        """Return the steps of a usual round, or of this one if it is longer already."""
        return np.maximum(self._usual_steps[nodes], self.steps[nodes])


def theta_for(theta: Any, round_length: Any) -> Any:
    """theta / round_length: the quick part of the tracker does as much in a round, however long that is."""
    return theta / round_length


def freshness(round_length: float) -> float:
    """min(1, 1.5 / round_length)^3."""
    return min(1.0, FRESH_STEPS / round_length) ** 3


def trust(round_length: float, unlikeness: float, age: float = 0.0) -> float:
    """u / (1 + age) + (1 - u) freshness, for an unlikeness u. It is a factor from 0 to 1.

    Where data is alike, news brings only noise to average, and old noise does harm. Where it is not, even seldom news
    is all that a rank knows of the others' data, and only its age on arrival counts against it.
    """
    return unlikeness / (1 + max(0.0, age)) + (1 - unlikeness) * freshness(round_length)


def ratio_for(noise_ratio: float, round_length: float, unlikeness: float) -> float:
    """noise_ratio^(1 - u (1 - freshness) / 2). Between rare news, longer moves drift further to a rank's own data."""
    return noise_ratio ** (1 - unlikeness * (1 - freshness(round_length)) / 2)


def rho_for(rho: Any, steps_in_round: Any) -> Any:
    """rho min(1, (5 / steps_in_round)^2). These factors sum to under FADED_STEPS, however long the silence.

    While a straggler is silent, an active constraint winds g up at every step, and the straggler then overshoots.
    """
    return rho * np.minimum(1.0, (FADED_STEPS / 2 / steps_in_round) ** 2)


def eta_for(eta: float, slowness: float, rate: float, unlikeness: float) -> float:
    """min(2, eta slowness^(1 - u)) / rate^(u / 2), for updates at `rate` a step and an unlikeness u.

    With alike data, a straggler's p would otherwise hold all the others' back. Unlike data cannot wait for a tracker
    that has slowed to the rate of sparse updates.
    """
    return min(_HIGHEST_ETA, eta * slowness ** (1 - unlikeness)) / rate ** (unlikeness / 2)


def unfiltered(gains: StepGains, usual_theta: float, round_length: float) -> StepGains:
    """theta' = 1 and eta' = eta max(theta, usual_theta / (8 round_length)), which needs neither g nor h.

    The tracker slows down where it would have left more to the filters. It never stops, or the result would be biased.
    """
    share = max(float(gains.theta), usual_theta * _LEAST_TRACKING / round_length)
    return gains._replace(theta=1.0, eta=gains.eta * share)
