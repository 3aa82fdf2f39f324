"""The decisions around the rule: the gains for a graph, rounds, fading, damping, and unheard neighbours.

The optimizer asks about one node and the simulator about an array of them, so both decide alike.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..topology import SELF_WEIGHT, Topology
from .fading import fading
from .heavy_ball import HeavyBall
from .linear import hub_damping, levels, spectral_gap
from .matching import QUIET_RHO, Gauge, Mixing, News, Odometer, Stride
from .rule import Gains, Scale, State, StepGains
from .tuning import choose_gains
from .urging import FEWEST_RANKS, Urging

Nodes = int | np.ndarray
_ROUND_SMOOTHING = 0.1
_SPARSE_PERIOD = 1.5  # Under this, a link has only missed a step now and then.


class Policy:
    """`gains` are those for the whole of `topology`, and `given` those among them that the user set.

    A rho that the user gave turns off everything that the paper's rule lacks. `rings` says that an optimizer
    that normalises works against a constraint: n then rings, and a quick tracker would pass that on. `coasts`
    says that `HeavyBall` suits the node.

    Attributes:
        gains: those for the graph in force.
        gauge: where `matching` applies, which is for one node that wraps an optimizer, that of its gradients.
        damping: each node's factor on its step.
        levels: the unit of each node's p. All p share a large drift, which flows nowhere only while it is spread as
            the graph demands. Counted in these units, it stays so when a rank leaves or comes back.
        round: each node's round, which its updates carry. It advances once every in-neighbour that still
            steps has been heard in it.
    """

    def __init__(
        self,
        topology: Topology,
        gains: Gains,
        given: Mapping[str, float | None],
        *,
        gauge: Gauge | None = None,
        rings: bool = False,
        coasts: bool = False,
    ) -> None:
        self._whole, self._whole_gains = topology, gains
        # gamma never changes: ranks that differed on it would settle at a wrong point.
        self._given = {**given, "gamma": gains.gamma}
        self._adapts = given["rho"] is None
        self.gauge, self._rings = gauge if self._adapts else None, rings
        self.odometer, self.heavy_ball = Odometer(), HeavyBall(suits=coasts)
        self.round, self._steps_in_round = np.zeros((2, topology.size), dtype=int)
        self.damping, self.levels, self._steps_a_round = np.ones((3, topology.size))
        self._urging = Urging(topology.size)
        self.fit(topology, list(range(topology.size)))

    def fit(self, topology: Topology, nodes: list[int]) -> None:
        """Decide for the graph in force, whose ranks 0, 1, ... are `nodes`."""
        self.gains = self._whole_gains if topology == self._whole else choose_gains(topology, **self._given)
        self._graph, self.levels[nodes] = topology, levels(self._whole, topology, nodes)
        if self._adapts:
            self.damping[nodes] = hub_damping(topology)
        if self._adapts and self._rings:
            self.gains = replace(self.gains, rho=min(self.gains.rho, QUIET_RHO))

    def begin_step(self, nodes: Nodes, oldest: Any, period: float = 1.0, arrived: float = 1.0) -> StepGains:
        """Count a step and return its gains. `oldest` is the earliest round held, or None if nobody steps.

        Updates come every `period` steps, and at this one `arrived` updates' worth of values have come.
        """
        own, rate = self.round[nodes], self.rate(period)
        oldest = own if oldest is None else oldest
        self.round[nodes] = np.maximum(own, oldest + 1)
        self._steps_a_round[nodes] += (
            _ROUND_SMOOTHING * (oldest >= own) * (self._steps_in_round[nodes] - self._steps_a_round[nodes])
        )
        self._steps_in_round[nodes] = steps = self._steps_in_round[nodes] * (oldest < own) + 1
        # Trackers keep the job's time: were a straggler's slower, all ranks would descend at its pace.
        rho: Any = self.heavy_ball.rho(min(self.gains.rho, self._rho(rate) * self.odometer.slowness), self.gains)
        # Local steps would soon undo the slack that news brings to a set, so the tracker reads that at once.
        rho, kick = rate * rho, rho * (1 - rate) * min(1.0, arrived)
        if self._adapts:
            rho = as_scale(rho * fading(steps * rate))
        alpha, gamma, eta = self.gains.alpha, self.gains.gamma, self.gains.eta
        return StepGains(rho, rate * alpha, 1 - rate * (1 - gamma), eta, rate, kick)

    @property
    def urges(self) -> bool:
        """Whether `urge` applies. Around a wrapped optimizer, n is no measure of the slack."""
        return self._adapts and self.gauge is None and self._graph.size >= FEWEST_RANKS

    def urge(self, nodes: Nodes, product: Any, old_push: Any, push: Any) -> Scale:
        """Return the multiple of n' to add to g, given e . n and the lengths of n and n'. See `Urging`."""
        slack = np.where(old_push > 0, product / np.where(old_push > 0, old_push, 1.0) + push, 0.0)
        steps = np.maximum(self._steps_a_round[nodes], self._steps_in_round[nodes])
        mixing_steps = 1 / max(spectral_gap(self._graph), 1e-9)
        return as_scale(self._urging.factor(nodes, push, slack, self._graph.size, mixing_steps, steps))

    def rate(self, period: float) -> float:
        """Return the part of a step of the rule that the trackers take in one. Local steps need them to wait."""
        return 1 / period if self.gauge is not None and period >= _SPARSE_PERIOD else 1.0

    def match(
        self, node: int, total: int, ranks: int, news: Sequence[News | None], period: float = 1.0
    ) -> tuple[list[Mixing], Stride]:
        """Return what replaces W for this step, and its stride. See `Odometer.advance`."""
        assert self.gauge is not None
        rate, odometer = self.rate(period), self.odometer
        # This rank's moves stand for the others' only in part, and without noise curvature limits the step.
        trust = min(0.5, 1 - self.gauge.signal)
        mixings, timing = odometer.advance(total, ranks, news, float(self.damping[node]), rate, trust)
        rho, heavy_ball = self._rho(rate), self.heavy_ball
        heavy_ball.begin_step(self.gauge, self.gains, hears_every_step=rate == 1)
        return mixings, Stride(
            timing,
            1 + rho / self.gains.alpha,
            ranks,
            odometer.is_steady and rate == 1,
            odometer.memory,
            heavy_ball.boost(rho, self.gains),
            heavy_ball.held_back(sum(mixing.weight for mixing in mixings), odometer.gap),
            heavy_ball.probes,
        )

    def stand_in(self, state: State, inflow_weight: Scale, level: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return the a and b of a neighbour not heard yet: those that leave x and h as they are.

        `inflow_weight` is the sum of -Q[v,u] over the in-neighbours.
        """
        return state.x, (SELF_WEIGHT * state.p + (1 - self.gains.gamma) / level * state.h) / inflow_weight

    def _rho(self, rate: float) -> float:
        return self.gains.rho if self.gauge is None else min(self.gains.rho, self.gauge.rho(self.gains.rho) / rate)


def as_scale(values: Any) -> Scale:
    """Turn one node's value into a number, and several nodes' into a column."""
    return torch.from_numpy(values[:, None]) if np.ndim(values) else float(values)
