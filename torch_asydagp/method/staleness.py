"""How old a rank's news is, and the gains that follow from it. No fixed point moves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

FADED_STEPS = 10
FRESH_STEPS = 1.5  # Under this, a link has only missed a step now and then.
UNHEARD = -1  # The round of a neighbour from which no whole update has come.
_SMOOTHING = 0.1
HIGHEST_ETA = 2.0  # At this, p takes its neighbours' mean in one step.
_ALIKE_PACE = 0.2
_DRAINING_ETA = 1.5  # At the highest, two ranks would swap their p for ever.


class Rounds:
    """The round of each of `size` nodes. It advances once every in-neighbour that still steps has been heard in it.

    So a round is one step in lockstep, and longer with latency, loss, sparse updates or a slow neighbour.
    Arguments are numbers for one node, or arrays.

    Attributes:
        steps: those taken in the present round, the latest included.
    """

    def __init__(self, size: int) -> None:
        self.number, self.steps, self._seen = np.zeros((3, size), dtype=int)
        self._usual_steps = np.ones(size)

    def count_step(self, nodes: Any, oldest: Any) -> None:
        """`oldest` is the earliest round held from an in-neighbour, or None if none of them steps."""
        columns = self.number, self.steps, self._seen, self._usual_steps
        (own, steps, seen, usual), larger = _values(nodes, columns)
        has_ended = True if oldest is None else oldest >= own
        self.number[nodes] = larger(own, (own if oldest is None else oldest) + 1)
        self._seen[nodes] = seen = seen + (is_seen := has_ended & (steps > 0))
        self._usual_steps[nodes] = usual + larger(_SMOOTHING, 1 / (1 + seen)) * is_seen * (steps - usual)
        self.steps[nodes] = 1 + steps * (1 - has_ended)

    def length(self, nodes: Any) -> Any:
        """Return the steps of a usual round, or of this one if it is longer already."""
        lengths, larger = _values(nodes, (self._usual_steps, self.steps))
        return larger(*lengths)


def _values(nodes: Any, columns: Sequence[np.ndarray]) -> tuple[list[Any], Any]:
    """Also return their `max`. For one node NumPy's own numbers would take ten times as long."""
    if isinstance(nodes, int):
        return [column.item(nodes) for column in columns], max
    return [column[nodes] for column in columns], np.maximum


class Speeds:
    """The others' speeds over this rank's, by their `counts` of steps.

    A low speed is measured from the first news of it, so that a late count does not pass for a low one.
    """

    def __init__(self, rank: int, counts: Sequence[int]) -> None:
        self._rank, self._before = rank, counts
        self._first: dict[int, tuple[int, int]] = {}  # Its count and this rank's, at that news.

    def evenness(self, counts: Sequence[int], ranks: Iterable[int], period: float) -> float:
        """Return the harmonic mean of these ranks' speeds over their plain mean.

        That is the share of their gradients' worth which is left if each rank counts alike, however many it gives.
        A count may be up to `period` steps behind.
        """
        own, speeds = counts[self._rank], [1.0]
        for rank in ranks:
            if rank != self._rank and counts[rank] > self._before[rank]:
                first, own_first = self._first.setdefault(rank, (counts[rank], own))
                at_most = (counts[rank] - first + period - 0.5) / max(1, own - own_first)
                at_least = (counts[rank] - self._before[rank]) / (own - self._before[self._rank] + 1)
                speeds.append(at_least if at_least > 1 else min(1.0, at_most))
        return len(speeds) ** 2 / sum(speeds) / sum(1 / speed for speed in speeds)


def theta_for(theta: Any, round_length: Any) -> Any:
    """theta / round_length: the quick part of the tracker does as much in a round, however long that is."""
    return theta / round_length


def rho_for(rho: Any, steps_in_round: Any) -> Any:
    """rho min(1, (5 / steps_in_round)^2). These factors sum to under FADED_STEPS, however long the silence.

    While a straggler is silent, an active constraint winds g up at every step, and the straggler then overshoots.
    """
    fading = (FADED_STEPS / 2 / steps_in_round) ** 2
    return rho * (min(1.0, fading) if isinstance(fading, float) else np.minimum(1.0, fading))


def pace_for(rate: float, unlikeness: float, alike: float) -> float:
    """u min(1, 2 rate) + (1 - u) alike, for an unlikeness u and updates that come at `rate` a step.

    That is the share of the graph's gain at which the tracker runs. Unlike data needs it quick, since even seldom news
    is all that a rank knows of the others' data. However slowly it starts, it finds such data, and u then quickens it.
    """
    return unlikeness * min(1.0, HIGHEST_ETA * rate) + (1 - unlikeness) * alike


def alike_pace(rate: float, round_length: float, slowness: float, evenness: float, *, is_quick: bool) -> float:
    """max(1/2, evenness)^6 slowness min(rate, 1.5 / round_length)^1.5 / 5

    Where data is alike the tracker passes on only noise, and old noise does harm. The ranks' corrections sum to zero,
    so at even speeds their errors cancel in the model, and at uneven ones they do not. But a tracker that stood still
    would keep its errors for ever. By `slowness`, a straggler's p keeps up with the others'.

    With `is_quick` there is no division by 5. That is for Muon and Lion, which normalise their momentum: the tracker
    averages the ranks' momenta beforehand, but only if it is quicker than they are.
    """
    share = 1.0 if is_quick else _ALIKE_PACE
    return share * max(0.5, evenness) ** 6 * slowness * min(rate, FRESH_STEPS / round_length) ** 1.5


def drain_for(eta: float, unlikeness: float) -> float:
    """(1 - u) (1.5 - eta), which is added to eta for a value whose gradient is zero, if the optimizer normalises.

    A slow tracker hands a rare gradient to the other ranks in many small parts, and Adam makes a whole move of each.
    """
    return (1 - unlikeness) * max(0.0, _DRAINING_ETA - eta)
