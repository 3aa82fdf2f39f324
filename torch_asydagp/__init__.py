"""Asynchronous decentralized optimization for PyTorch, with a constraint set on each rank."""

from . import constraints
from ._ending import Summary
from ._peers import RankLostError
from .optimizer import AsyDAGP
from .topology import Topology
from .transport.faults import Faults

__all__ = ["AsyDAGP", "Faults", "RankLostError", "Summary", "Topology", "constraints"]
