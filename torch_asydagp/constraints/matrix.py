"""Sets of matrices. A tensor of more dimensions, such as a convolution kernel, is read as (dim 0, rest)."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from .balls import L1Ball
from .base import ConvexSet, Projection, at_least_single, shaped_like
from .boxes import LInfBall


class _MatrixSet(ConvexSet):
    def project(self, x: Tensor) -> Tensor:
        if x.ndim < 2:
            raise ValueError(f"{type(self).__name__} is a set of matrices, but got shape {tuple(x.shape)}")
        result = self._nearest(at_least_single(x).flatten(1))
        return shaped_like(x, result)

    def _bind(self, shapes: Sequence[torch.Size]) -> Projection:
        if len(shapes) != 1:
            raise ValueError(
                f"{type(self).__name__} is a set of matrices, but was applied to {len(shapes)} tensors; "
                "give it a parameter group of one matrix, or wrap it in constraints.PerTensor"
            )
        return lambda flat: self.project(flat.view(shapes[0])).flatten()

    @abstractmethod
    def _nearest(self, matrix: Tensor) -> Tensor: ...


class _SingularValueSet(_MatrixSet):
    _spectrum: ConvexSet

    def _nearest(self, matrix: Tensor) -> Tensor:
        left, singular, right = torch.linalg.svd(matrix, full_matrices=False)
        # Subtracting the excess returns a feasible matrix exactly as it came.
        return matrix - left * (singular - self._spectrum.project(singular)) @ right


class SpectralNormBall(_SingularValueSet):
    """The largest singular value is at most `radius`."""

    def __init__(self, radius: float) -> None:
        self._spectrum = LInfBall(radius)


class NuclearNormBall(_SingularValueSet):
    """The singular values sum to at most `radius`."""

    def __init__(self, radius: float) -> None:
        self._spectrum = L1Ball(radius)


class PositiveSemidefinite(_MatrixSet):
    """Symmetric, with no negative eigenvalue."""

    def _nearest(self, matrix: Tensor) -> Tensor:
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"PositiveSemidefinite needs a square matrix, got shape {tuple(matrix.shape)}")
        values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
        result = matrix - vectors * values.clamp_max(0) @ vectors.T
        return (result + result.T) / 2
