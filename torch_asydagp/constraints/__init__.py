"""Closed convex sets and their Euclidean projections."""

from .balls import L1Ball, L2Ball, Simplex
from .base import ConvexSet
from .bounds import AtMost
from .boxes import Box, LInfBall, NonNegative
from .combine import Intersection, PerRow, PerTensor
from .cone import SecondOrderCone
from .linear import Affine, HalfSpace, Hyperplane
from .matrix import NuclearNormBall, PositiveSemidefinite, SpectralNormBall
from .polyhedron import Polyhedron

__all__ = [
    "Affine",
    "AtMost",
    "Box",
    "ConvexSet",
    "HalfSpace",
    "Hyperplane",
    "Intersection",
    "L1Ball",
    "L2Ball",
    "LInfBall",
    "NonNegative",
    "NuclearNormBall",
    "PerRow",
    "PerTensor",
    "Polyhedron",
    "PositiveSemidefinite",
    "SecondOrderCone",
    "Simplex",
    "SpectralNormBall",
]
