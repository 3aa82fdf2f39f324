"""What the event loop asks of a method."""

from abc import ABC, abstractmethod

import numpy as np

from ...support.checks import number
from ...topology import Topology
from ..mail import Batch, Edges, Mail
from ..problem import Problem


class Method(ABC):
    """A decentralized method. Its arrays have one row a node, and its messages one row an edge."""

    synchronous = False
    reads_totals = False
    takes_constraints = True

    def __init__(self, lr: float) -> None:
        self.lr = number("lr", lr, "(0, inf)")

    def start(self, problem: Problem, topology: Topology, edges: Edges) -> np.ndarray:
        """Make fresh state, and return what each edge's receiver assumes until a message comes."""
        self._constrained = any(member is not None for member in problem.constraints)
        if self._constrained and not self.takes_constraints:
            raise ValueError(f"{type(self).__name__} cannot handle constraints")
        self._problem, self._edges = problem, edges
        self.x = problem.x0.copy()
        return self._start(topology)

    @abstractmethod
    def _start(self, topology: Topology) -> np.ndarray: ...

    @abstractmethod
    def step(self, batch: Batch, mail: Mail) -> np.ndarray:
        """Update `batch.nodes`, and return the message for each of `batch.outgoing`."""

    def _edge_weights(self, topology: Topology) -> np.ndarray:
        """Return -W and -Q by edge, shaped to scale messages of two vectors."""
        weights = [-matrix[self._edges.dst, self._edges.src] for matrix in topology.matrices()]
        return np.stack(weights, 1)[:, :, None]
