"""Predicting convergence, and choosing the gains and the step size."""

from ..method.linear import spectral_gap
from ..method.rule import Gains
from ..method.tuning import choose_gains, convergence_factor
from .drawing import draw
from .smoothness import estimate_lr, estimate_smoothness
from .theory import LQPEP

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
