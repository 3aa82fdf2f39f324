"""The decisions around the rule: the gains for a graph, rounds, fading, damping, and unheard neighbours.

The optimizer asks about one node and the simulator about an array of them, so both decide alike.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..topology import SELF_WEIGHT, Topology
from .fading import fading
from .linear import hub_damping
from .rule import Gains, Scale, State, StepGains
from .tuning import choose_gains, for_adaptive_optimizer

Nodes = int | np.ndarray


class Policy:
    """`gains` are those for the whole of `topology`, and `given` those among them that the user set.

    A rho that the user gave turns off everything that the paper's rule lacks.

    Attributes:
        gains: those for the graph in force.
        damping: each node's factor on its step.
        round: each node's round, which its updates carry. It advances once every in-neighbour that still
            steps has been heard in it.
    """

    def __init__(
        self,
        topology: Topology,
        gains: Gains,
        given: Mapping[str, float | None],
        *,
        adaptive: bool = False,
        constrained: bool = False,
    ) -> None:
        self._whole, self._whole_gains = topology, gains
        # gamma never changes: ranks that differed on it would settle at a wrong point.
        self._given = {**given, "gamma": gains.gamma}
        self._adapts = given["rho"] is None
        self._adaptive, self._constrained = adaptive, constrained
        self.round, self._steps_in_round = np.zeros((2, topology.size), dtype=int)
        self.damping = np.ones(topology.size)
        self.fit(topology, list(range(topology.size)))

    def fit(self, topology: Topology, nodes: list[int]) -> None:
        """Decide for the graph in force, whose ranks 0, 1, ... are `nodes`."""
        self.gains = self._whole_gains if topology == self._whole else choose_gains(topology, **self._given)
        if self._adapts:
            self.damping[nodes] = hub_damping(topology)
            if self._adaptive:
                self.gains = for_adaptive_optimizer(topology, self.gains, constrained=self._constrained)

    def begin_step(self, nodes: Nodes, oldest: Any) -> StepGains:
        """Count a step and return its gains. `oldest` is the earliest round held, or None if nobody steps."""
        own = self.round[nodes]
        oldest = own if oldest is None else oldest
        self.round[nodes] = np.maximum(own, oldest + 1)
        self._steps_in_round[nodes] = steps = self._steps_in_round[nodes] * (oldest < own) + 1
        rho = as_scale(self.gains.rho * fading(steps)) if self._adapts else self.gains.rho
        return StepGains(rho, self.gains.alpha, self.gains.gamma, self.gains.eta)

    def stand_in(self, state: State, inflow_weight: Scale) -> tuple[Tensor, Tensor]:
        """Return the a and b of a neighbour not heard yet: those that leave x and h as they are.

        `inflow_weight` is the sum of -Q[v,u] over the in-neighbours.
        """
        return state.x, (SELF_WEIGHT * state.p + (1 - self.gains.gamma) * state.h) / inflow_weight


def as_scale(values: Any) -> Scale:
    """Turn one node's value into a number, and several nodes' into a column."""
    return torch.from_numpy(values[:, None]) if isinstance(values, np.ndarray) else float(values)
