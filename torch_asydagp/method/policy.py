"""Putting the pieces together into the plan of one step. `rule` writes out the whole update.

The optimizer asks about one node and the simulator about an array of them, so both decide alike.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..topology import SELF_WEIGHT, Topology
from .extrapolation import Momenta, look_ahead, outer_momentum
from .linear import hub_damping, levels, resting_shares, spectral_gap
from .matching import Matching
from .mixing import News
from .rule import Gains, Scale, State, StepGains
from .staleness import FRESH_STEPS, HIGHEST_ETA, UNHEARD, Rounds, alike_pace, drain_for, pace_for, rho_for, theta_for
from .stride import Stride, ratio_for, tracking
from .tuning import choose_gains, choose_theta, needs_filters
from .urging import FEWEST_RANKS, Urging

Nodes = int | np.ndarray
_HIGHEST_WRAPPED_RHO = 0.1  # More sets an optimizer that normalises ringing against its set.


class Timing(NamedTuple):
    total: int  # The steps that all ranks have taken, this one included.
    ranks: int  # Those that are training.
    period: float  # The steps between a neighbour's updates.
    evenness: float  # See `Speeds`.


class Plan(NamedTuple):
    """All that is decided about one rank's step. All but `gains` concern a wrapped optimizer."""

    gains: StepGains
    stride: Stride | None = None
    momenta: Momenta = Momenta()


class Policy:
    """`gains` are those for the whole of `topology`, and `given` those among them that the user set.

    A rho that the user gave turns off everything that the paper's rule lacks. A node that wraps
    an optimizer, has no set and was given no gain does without g and h where that is safe.

    Attributes:
        gains, theta: those for the graph in force.
        has_filters: whether the plans for that graph use g and h.
        matching: that of one node which wraps an optimizer, where it applies.
        damping: each node's factor on its step.
    """

    def __init__(
        self,
        topology: Topology,
        gains: Gains,
        given: Mapping[str, float | None],
        matching: Matching | None = None,
    ) -> None:
        self._whole, self._whole_gains = topology, gains
        # gamma never changes: ranks that differed on it would settle at a wrong point.
        self._given = {**given, "gamma": gains.gamma}
        self._adapts = given["rho"] is None
        self.matching = matching if self._adapts else None
        is_default = all(value is None for value in given.values())
        self._may_drop_filters = is_default and matching is not None and not matching.has_set
        self.rounds = Rounds(topology.size)
        self._urging = Urging(topology.size)
        # All p share a large drift, which flows nowhere only while it is spread as the graph demands. Each node counts
        # its p in a unit of its own, its level, so that this stays so when a rank leaves or comes back.
        self.damping, self._levels = np.ones((2, topology.size))
        self._at_rest = resting_shares(topology)
        self.fit(topology, list(range(topology.size)))

    def fit(self, topology: Topology, nodes: list[int]) -> None:
        """Decide for the graph in force, whose ranks 0, 1, ... are `nodes`."""
        self.gains = self._whole_gains if topology == self._whole else choose_gains(topology, **self._given)
        self.theta = choose_theta(topology, self.gains, wraps=self.matching is not None) if self._adapts else 0.0
        self.has_filters = not self._may_drop_filters or needs_filters(topology, self.gains, self.theta)
        self._graph, self._levels[nodes] = topology, levels(self._whole, topology, nodes)
        if self._adapts:
            self.damping[nodes] = hub_damping(topology)

    def in_own_unit(self, q: float, peer: int, node: int) -> float:
        """Return the weight on a peer's p, given -Q[node,peer]."""
        return float(q * self._levels[peer] / self._levels[node])

    def gains_for_step(self, nodes: Nodes, oldest: Any) -> StepGains:
        """Count a step with nothing wrapped. `oldest` is the earliest round held, or None if nobody steps."""
        self.rounds.count_step(nodes, oldest)
        rho, theta, gains = self.gains.rho, theta_for(self.theta, self.rounds.length(nodes)), self.gains
        if self._adapts:
            rho = rho_for(rho, self.rounds.steps[nodes])
        step = StepGains(as_scale(rho), gains.alpha, gains.gamma, gains.eta, as_scale(theta))
        return self._at_level(step, nodes) if isinstance(nodes, int) else step

    def plan_step(
        self,
        node: int,
        oldest: int | None,
        timing: Timing,
        news: Sequence[News | None],
        own_ranks: int = 1,
        on_mixing: float = 1.0,
    ) -> tuple[float, Plan]:
        """Count a step around a wrapped optimizer, and return the weight of each new x too. See `Mixing.advance`.

        The node's gradient is the mean of `own_ranks` ranks'.
        """
        total, ranks, period, evenness = timing
        assert self.matching is not None
        matching = self.matching
        mixing, noise, unlikeness = matching.mixing, matching.noise_scale, matching.unlikeness
        rate = 1 / period if period >= FRESH_STEPS else 1.0
        weight, owed = mixing.advance(total, ranks, news, rate, unlikeness, on_mixing), mixing.owed
        self.rounds.count_step(node, oldest)
        step = self._wrapped_gains(node, rate, evenness, news, is_heard=oldest != UNHEARD)

        repayable = matching.repayable
        momenta = self._momenta(max(0.0, owed) * repayable, rate, total / ranks)
        shortening = (1 + min(0.0, owed)) * (1 - momenta.outer / (1 + max(0.0, owed)))
        stride = Stride(
            shortening * matching.damping.factor(matching.move.value, noise.share),
            tracking(step, mixing.age + (1 / rate - 1) / 2),
            repayable,
            ratio_for(noise.ratio(ranks / own_ranks), rate, mixing.age, unlikeness, matching.steadiness),
        )
        return weight, Plan(self._at_level(step, node), stride, momenta)

    def _momenta(self, repeat: float, rate: float, steps: float) -> Momenta:
        assert self.matching is not None
        matching, noise_share = self.matching, self.matching.noise_scale.share
        if matching.has_set:  # The parameters must not leave it.
            return Momenta(repeat=repeat)
        ahead = look_ahead(rate, matching.mixing.age, matching.unlikeness, noise_share, matching.move.value)
        outer = (
            0.0
            if self.has_filters or rate == 1
            else outer_momentum(rate, steps, spectral_gap(self._graph), noise_share)
        )
        return Momenta(ahead, repeat, outer, rate)

    def _wrapped_gains(
        self, node: int, rate: float, evenness: float, news: Sequence[News | None], *, is_heard: bool
    ) -> StepGains:
        """Where updates come at a `rate` under 1, the trackers take only that part of one of the rule's steps."""
        assert self.matching is not None
        matching, mixing, gains = self.matching, self.matching.mixing, self.gains
        length, steps = float(self.rounds.length(node)), float(self.rounds.steps[node])
        # Until the neighbours answer, p would only soak up this rank's first gradients, which are the largest.
        factor = matching.pace_factor(max(1.0, steps * rate / FRESH_STEPS)) * is_heard
        drain = 0.0
        if matching.has_set:
            theta = factor * theta_for(self.theta, max(1.0, max(length, mixing.slowness) * rate))
            eta = min(HIGHEST_ETA, gains.eta * mixing.slowness)
        else:
            alike = alike_pace(rate, length, mixing.slowness, evenness, is_quick=matching.normalises_momentum)
            pace = min(factor * pace_for(rate, 1.0, alike), pace_for(rate, matching.unlikeness, alike)) / rate
            theta, eta = self.theta * min(1.0, pace), min(HIGHEST_ETA, gains.eta * max(1.0, pace))
            if not self.has_filters:
                theta, eta = 1.0, eta * theta
                drain = drain_for(eta, matching.unlikeness) if matching.drains and is_heard else 0.0
        rho = float(rho_for(min(gains.rho, _HIGHEST_WRAPPED_RHO), steps * rate))
        # Local steps would soon undo the slack that news brings to a set, so the tracker reads that at once.
        lead = rho * (1 - rate) * min(1.0, sum(each.share for each in news if each is not None))
        return StepGains(rate * rho, rate * gains.alpha, 1 - rate * (1 - gains.gamma), eta, theta, rate, lead, drain)

    @property
    def urges(self) -> bool:
        """Whether `urge` applies. Around a wrapped optimizer, n is no measure of the slack."""
        return self._adapts and self.matching is None and self._graph.size >= FEWEST_RANKS

    def urge(self, nodes: Nodes, product: Any, old_push: Any, push: Any) -> Scale:
        """Return the further multiple of n' for the trackers, given e . n and the lengths of n and n'. See `Urging`."""
        slack = np.where(old_push > 0, product / np.where(old_push > 0, old_push, 1.0) + push, 0.0)
        mixing_steps = 1 / max(spectral_gap(self._graph), 1e-9)
        steps = self.rounds.length(nodes)
        return as_scale(self._urging.factor(nodes, push, slack, self._graph.size, mixing_steps, steps))

    def stand_in(self, state: State, peer: int, node: int) -> tuple[Tensor, Tensor]:
        """Return the a and b of a neighbour not heard yet: those that leave x and h as they are."""
        p = state.p if state.h is None else state.p.add(state.h, alpha=self._p_for_h(node))
        return state.x, p * self.resting_ratio(peer, node)

    def take_level(self, state: State, b: Tensor, peer: int, node: int) -> None:
        """Give p the drift that the others have gathered: make it the p whose stand-in for `peer` is b."""
        torch.div(b, self.resting_ratio(peer, node), out=state.p)
        if state.h is not None:
            state.p.sub_(state.h, alpha=self._p_for_h(node))

    def resting_ratio(self, peer: int, node: int) -> float:
        """Return the peer's p over this node's, where nothing flows."""
        return float(self._at_rest[peer] / self._at_rest[node])

    def _p_for_h(self, node: int) -> float:
        return (1 - self.gains.gamma) / (SELF_WEIGHT * float(self._levels[node]))

    def _at_level(self, gains: StepGains, node: int) -> StepGains:
        level = float(self._levels[node])
        if level == 1:
            return gains
        return gains._replace(rate=gains.rate * level, eta=gains.eta / level, drain=gains.drain / level)


def as_scale(values: Any) -> Scale:
    """Turn one node's value into a number, and several nodes' into a column."""
    return torch.from_numpy(values[:, None]) if getattr(values, "ndim", 0) else float(values)
