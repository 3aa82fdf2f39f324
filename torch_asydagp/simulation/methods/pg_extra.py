"""Asynchronous PG-EXTRA, by Wu, Yuan, Ling, Yin and Sayed."""

import numpy as np

from ...support.checks import number
from ...topology import Topology
from ..mail import Batch, Mail
from .base import Method


class AsyPGExtra(Method):
    """A primal-dual method for undirected graphs. Each edge's dual belongs to its lower node."""

    def __init__(self, lr: float, *, relaxation: float = 0.8) -> None:
        super().__init__(lr)
        self._relaxation = number("relaxation", relaxation, "(0, 1]")

    def _start(self, topology: Topology) -> np.ndarray:
        edges = self._edges
        index = {pair: i for i, pair in enumerate(zip(edges.src.tolist(), edges.dst.tolist(), strict=True))}
        if any((dst, src) not in index for src, dst in index):
            raise ValueError("AsyPGExtra needs an undirected graph: each edge in both directions")
        self._reverse = np.array([index[dst, src] for src, dst in index])
        self._mixing = 1 / (2 * edges.in_degree.max())
        # By incoming edge: whether its receiver owns the dual, the receiver's entry of V, and the dual.
        self._owned = (edges.dst < edges.src)[:, None]
        self._incidence = np.where(self._owned, 1, -1) * np.sqrt(self._mixing / 2)
        self._dual = np.zeros((len(index), self.x.shape[1]))
        return np.stack([self.x[edges.dst], self._dual], 1)

    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        nodes, incoming = batch.nodes, batch.incoming
        x, incidence = self.x[nodes], self._incidence[incoming]
        gap = self.x[self._edges.dst[incoming]] - mail.newest[incoming, 0]
        dual = np.where(self._owned[incoming], self._dual[incoming], mail.newest[incoming, 1])
        pull = batch.sum_incoming(self._mixing * gap + incidence * dual)
        target = self._problem.project(nodes, x - pull - self.lr * self._problem.gradients(nodes, x))
        self.x[nodes] = x + self._relaxation * (target - x)
        self._dual[incoming] = dual + self._relaxation * incidence * gap
        return np.stack([self.x[self._edges.src[batch.outgoing]], self._dual[self._reverse[batch.outgoing]]], 1)
