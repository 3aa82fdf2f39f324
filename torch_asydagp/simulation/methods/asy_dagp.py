"""ASY-DAGP, by the optimizer's own update code."""

import numpy as np
import torch

from ... import update
from ..._checks import choice
from ...analysis.linear import hub_damping
from ...analysis.tuning import complete_gains
from ...topology import Topology
from ..mail import Batch, Mail
from .base import Method


class AsyDAGP(Method):
    """The arguments mean what they do for the optimizer. In a simulation, `gains` holds those in use."""

    def __init__(
        self,
        lr: float,
        *,
        rho: float | None = None,
        alpha: float | None = None,
        gamma: float | None = None,
        eta: float | None = None,
        messages: str = "newest",
    ) -> None:
        super().__init__(lr)
        choice("messages", messages, "newest", "mean")
        self.reads_totals = messages == "mean"
        self._given = {"rho": rho, "alpha": alpha, "gamma": gamma, "eta": eta}

    def _start(self, topology: Topology) -> np.ndarray:
        self.gains = complete_gains(topology, self._given)
        damping = hub_damping(topology) if self._given["rho"] is None else np.ones(topology.size)
        self._has_hub = bool((damping < 1).any())
        self._lrs = self.lr * damping[:, None]
        self._weights = self._edge_weights(topology)
        self._state = np.zeros((5, *self.x.shape))
        self._state[0] = self.x
        self.x, self.g, self.h, self.p, _ = self._state
        self._round, self._steps_in_round = np.zeros((2, topology.size))
        # A message is x, then p, then the sender's round.
        self._means = np.hstack([self.x, self.p, self._round[:, None] - 1])[self._edges.dst]
        return self._means

    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        nodes = batch.nodes
        heard = self._listen(batch, mail)
        lr = torch.from_numpy(self._lrs.take(nodes, 0)) if self._has_hub else self.lr
        gains = update.StepGains(self._rho(batch, mail), self.gains.alpha, self.gains.gamma, self.gains.eta)
        values = self._state.take(nodes, 1)
        x, g, h, p, n = map(torch.from_numpy, values)
        state = update.State(x, g, h, p, n if self._constrained else None)
        error = torch.from_numpy(self._problem.gradients(nodes, values[0]) - values[1])
        update.track(state, error, heard, gains, torch.empty_like(x))
        update.move(state, error.add_(n), -lr, heard, lr)
        if self._constrained:
            update.project(state, lambda z: torch.from_numpy(self._problem.project(nodes, z.numpy())), lr, gains.rho)
        self._state[:, nodes] = values
        return np.concatenate([self.x, self.p, self._round[:, None]], 1).take(self._edges.src[batch.outgoing], 0)

    def _listen(self, batch: Batch, mail: Mail) -> list[update.Heard]:
        """Fold each node's in-neighbours into one, so that all these nodes update in one call."""
        incoming = batch.incoming
        if self.reads_totals:
            fresh = incoming[mail.count[incoming] > 0]
            self._means[fresh] = mail.total[fresh] / mail.count[fresh, None]
        held = (self._means if self.reads_totals else mail.newest).take(incoming, 0)[:, :-1]
        sums = batch.sum_incoming(held.reshape(len(incoming), 2, -1) * self._weights.take(incoming, 0))
        a, b = torch.from_numpy(sums[:, 0] / update.SELF_WEIGHT), torch.from_numpy(sums[:, 1])
        return [update.Heard(a, b, update.SELF_WEIGHT, 1.0)]

    def _rho(self, batch: Batch, mail: Mail) -> float | torch.Tensor:
        if self._given["rho"] is not None:
            return self.gains.rho
        nodes = batch.nodes
        oldest = np.minimum.reduceat(mail.newest[batch.incoming, -1], batch.starts)
        own = self._round[nodes]
        self._round[nodes] = np.maximum(own, oldest + 1)
        self._steps_in_round[nodes] = steps = self._steps_in_round[nodes] * (oldest < own) + 1
        return torch.from_numpy(self.gains.rho * update.fading(steps)[:, None])
