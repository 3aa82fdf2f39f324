"""Asynchronous decentralized optimization for PyTorch, with a constraint set on each rank."""

from . import constraints
from .job import launched as _launched
from .job.consensus.summary import Summary
from .job.metrics.notices import RankLostError
from .optimizer import AsyDAGP
from .topology import Topology
from .transport import Faults

__all__ = ["AsyDAGP", "Faults", "RankLostError", "Summary", "Topology", "constraints"]

_launched.prepare_for_restarts()
