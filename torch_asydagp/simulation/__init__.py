"""A seeded, event-driven network in virtual time, with ASY-DAGP and the paper's rivals to run on it."""

from . import methods
from .engine import Simulation
from .network import Network
from .problem import Problem

__all__ = ["Network", "Problem", "Simulation", "methods"]
