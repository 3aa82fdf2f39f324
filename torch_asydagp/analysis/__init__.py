"""Predicting convergence, and choosing the gains and the step size."""

from ..update import Gains
from .drawing import draw
from .linear import spectral_gap
from .smoothness import estimate_lr, estimate_smoothness
from .theory import LQPEP
from .tuning import choose_gains, convergence_factor

__all__ = [
    "LQPEP",
    "Gains",
    "choose_gains",
    "convergence_factor",
    "draw",
    "estimate_lr",
    "estimate_smoothness",
    "spectral_gap",
]
