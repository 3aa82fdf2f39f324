"""Synchronous DAGP, the paper's Algorithm 1."""

import numpy as np

from ...support.checks import number
from ...topology import SELF_WEIGHT, Topology
from ..mail import Batch, Mail
from .base import Method


class DAGP(Method):
    """Every round waits for the slowest node and the slowest message."""

    synchronous = True

    def __init__(self, lr: float, *, rho: float, alpha: float) -> None:
        super().__init__(lr)
        self._rho, self._alpha = number("rho", rho, "(0, inf)"), number("alpha", alpha, "(0, inf)")

    def _start(self, topology: Topology) -> np.ndarray:
        self._weights = self._edge_weights(topology)
        self._g, self._h = np.zeros_like(self.x), np.zeros_like(self.x)
        return self._messages()

    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        x, g, h = self.x, self._g, self._h
        heard = batch.sum_incoming(mail.newest * self._weights)
        error = self._problem.gradients(batch.nodes, x) - g
        z = (1 - SELF_WEIGHT) * x + heard[:, 0] - self.lr * error
        self.x = self._problem.project(batch.nodes, z)
        self._g = g + self._rho * (error + (z - self.x) / self.lr) + self._alpha * (h - g)
        self._h = h - SELF_WEIGHT * (h - g) + heard[:, 1]
        return self._messages()

    def _messages(self) -> np.ndarray:
        return np.stack([self.x, self._h - self._g], 1)[self._edges.src]
