"""Directed communication graphs, their gossip matrices and their files."""

from .graph import SELF_WEIGHT, Topology, default_topology, shares

__all__ = ["SELF_WEIGHT", "Topology", "default_topology", "shares"]
