"""Asynchronous push-pull gradient, by Zhang and You."""

import numpy as np

from ...topology import Topology
from ..mail import Batch, Mail
from .base import Method


class APPG(Method):
    """Averages x, and tracks the gradient by passing shares of it on. A lost share is lost for good."""

    reads_totals = True
    takes_constraints = False

    def _start(self, topology: Topology) -> np.ndarray:
        self._gradient = self._problem.gradients(np.arange(topology.size), self.x)
        # What each node last sent, to itself too. It starts with the whole of its first gradient.
        self._sent = np.stack([self.x, self._gradient], 1)
        return self._sent[self._edges.dst]

    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        nodes = batch.nodes
        total = batch.sum_incoming(mail.total[batch.incoming]) + self._sent[nodes]
        mean = total[:, 0] / (1 + batch.sum_incoming(mail.count[batch.incoming]))[:, None]
        gradient = self._problem.gradients(nodes, mean)
        y = total[:, 1] + gradient - self._gradient[nodes]
        self._gradient[nodes] = gradient
        self.x[nodes] = mean - self.lr * y
        self._sent[nodes] = np.stack([self.x[nodes], y / (1 + self._edges.out_degree[nodes, None])], 1)
        return self._sent[self._edges.src[batch.outgoing]]
