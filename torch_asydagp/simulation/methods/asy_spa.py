"""Asynchronous subgradient-push, by Zhang and You."""

import numpy as np

from ...support.checks import number
from ...topology import Topology
from ..mail import Batch, Mail
from .base import Method


class AsySPA(Method):
    """Push-sum in which a slow node makes up the steps it missed. Step k has size `lr / k**decay`.

    At a fixed step size it reaches only a neighbourhood of the optimum. A node that has been sent nothing
    skips its turn: its weight would shrink at each one, until its estimate blew up.
    """

    reads_totals = True
    takes_constraints = False

    def __init__(self, lr: float, *, decay: float = 0.0) -> None:
        super().__init__(lr)
        self._decay = number("decay", decay, "[0, 1]")

    def _start(self, topology: Topology) -> np.ndarray:
        # A row is a share of x, then a share of the weight y, then the step counter.
        self._sent = np.hstack([self.x, np.ones((topology.size, 2))])
        return self._sent[self._edges.dst]

    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        received = batch.sum_incoming(mail.total[batch.incoming])
        first_turn = self._sent[batch.nodes, -1] == 1
        acts = (received[:, -2] > 0) | first_turn
        if acts.any():
            counters = np.maximum.reduceat(mail.newest[batch.incoming, -1], batch.starts)
            self._update(batch.nodes[acts], received[acts], counters[acts])
        senders = self._edges.src[batch.outgoing]
        messages = self._sent[senders]
        messages[~np.isin(senders, batch.nodes[acts]), :-1] = 0
        return messages

    def _update(self, nodes: np.ndarray, received: np.ndarray, counters: np.ndarray) -> None:
        total = received + self._sent[nodes]
        w, y = total[:, :-2], total[:, -2:-1]
        own = self._sent[nodes, -1]
        largest = np.maximum(own, counters)
        owed = [(np.arange(low, high + 1) ** -self._decay).sum() for low, high in zip(own, largest, strict=True)]
        self.x[nodes] = w / y
        moved = w - self.lr * np.array(owed)[:, None] * self._problem.gradients(nodes, self.x[nodes])
        self._sent[nodes, :-1] = np.hstack([moved, y]) / (1 + self._edges.out_degree[nodes, None])
        self._sent[nodes, -1] = largest + 1
