"""Simulated messages, in flight and delivered. Each is a copy, taken when it was sent."""

from typing import NamedTuple

import numpy as np
import torch

from ..topology import Topology


class Edges:
    """A graph's edges as arrays, ordered by receiver."""

    def __init__(self, topology: Topology) -> None:
        self.dst, self.src = np.array(sorted((dst, src) for src, dst in topology.edges)).T
        self.in_degree, self.out_degree = np.bincount(self.dst), np.bincount(self.src)

    def batch(self, mask: bytes) -> "Batch":
        active = np.frombuffer(mask, dtype=bool)
        degrees = self.in_degree[active]
        incoming, outgoing = active[self.dst].nonzero()[0], active[self.src].nonzero()[0]
        return Batch(active.nonzero()[0], incoming, outgoing, degrees.cumsum() - degrees)


class Batch(NamedTuple):
    """The nodes that finish a step at one instant, with the indices of their edges."""

    nodes: np.ndarray
    incoming: np.ndarray
    outgoing: np.ndarray
    starts: np.ndarray

    def sum_incoming(self, values: np.ndarray) -> np.ndarray:
        """Reduce one value for each incoming edge to one for each node."""
        return values if len(values) == len(self.starts) else np.add.reduceat(values, self.starts)


class Mail:
    """For each edge: the `newest` message delivered, and the `total` and `count` since the last read."""

    def __init__(self, initial: np.ndarray, *, keep_totals: bool) -> None:
        self.newest = initial.copy()
        self.total = np.zeros_like(initial)
        self.count = np.zeros(len(initial), dtype=int)
        self._keep_totals = keep_totals
        self._newest_step = np.zeros(len(initial), dtype=int)
        self._payload = np.zeros_like(initial)
        self._arrival = np.full(len(initial), np.inf)
        self._edge, self._step = np.zeros_like(self.count), np.zeros_like(self.count)

    def send(self, edges: np.ndarray, steps: np.ndarray, payload: np.ndarray, arrival: np.ndarray) -> None:
        while len(free := (self._arrival == np.inf).nonzero()[0]) < len(edges):
            self._arrival = np.concatenate([self._arrival, np.full_like(self._arrival, np.inf)])
            self._payload, self._edge, self._step = (
                np.concatenate([array, array]) for array in (self._payload, self._edge, self._step)
            )
        slots = free[: len(edges)]
        self._payload[slots], self._arrival[slots] = payload, arrival
        self._edge[slots], self._step[slots] = edges, steps

    def deliver(self, now: float) -> tuple[np.ndarray, np.ndarray]:
        """Deliver what has arrived by `now`. Return the edges and the senders' step numbers."""
        slots = (self._arrival <= now).nonzero()[0]
        self._arrival[slots] = np.inf
        edges, steps = self._edge[slots], self._step[slots]
        np.maximum.at(self._newest_step, edges, steps)
        latest = steps == self._newest_step[edges]
        self.newest[edges[latest]] = self._payload.take(slots[latest], 0)
        if self._keep_totals:
            arrived = torch.from_numpy(self._payload.take(slots, 0))
            torch.from_numpy(self.total).index_add_(0, torch.from_numpy(edges), arrived)
            np.add.at(self.count, edges, 1)
        return edges, steps

    def clear(self, edges: np.ndarray) -> None:
        if self._keep_totals:
            self.total[edges], self.count[edges] = 0, 0
