"""Half-spaces, hyperplanes and affine sets."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import number
from .base import Constant, VectorSet, as_data


class _Plane(VectorSet):
    def __init__(self, normal: Any, offset: float) -> None:
        direction = as_data("normal", normal).flatten()
        length = direction.norm().item()
        self._size = len(direction)
        self._normal = Constant(direction / (length or 1.0))
        self._offset = number("offset", offset) / (length or 1.0)
        if length == 0 and self._excess(torch.zeros(1, self._size, dtype=torch.float64)) != 0:
            raise ValueError(f"the set is empty: the normal is zero and the offset is {offset}")

    def _excess(self, rows: Tensor) -> Tensor:
        return (rows * self._normal.like(rows)).sum(1, keepdim=True) - self._offset

    def _nearest(self, rows: Tensor) -> Tensor:
        return torch.addcmul(rows, self._excess(rows), self._normal.like(rows), value=-1)


class Hyperplane(_Plane):
    """`<normal, x> = offset`."""


class HalfSpace(_Plane):
    """`<normal, x> <= offset`."""

    def _excess(self, rows: Tensor) -> Tensor:
        return super()._excess(rows).clamp_min(0)


class Affine(VectorSet):
    """`matrix @ x = offsets`. Rows may be redundant, but not contradictory."""

    def __init__(self, matrix: Any, offsets: Any) -> None:
        a, b = unit_rows(matrix, offsets)
        left, singular, right = torch.linalg.svd(a, full_matrices=False)
        kept = singular > singular[0] * max(a.shape) * torch.finfo(a.dtype).eps
        coordinates = left[:, kept].T @ b / singular[kept]
        if (a @ (coordinates @ right[kept]) - b).norm() > 1e-6 * b.norm():
            raise ValueError("the set is empty: matrix @ x = offsets has no solution")
        self._size = a.shape[1]
        self._basis, self._coordinates = Constant(right[kept]), Constant(coordinates)

    def _nearest(self, rows: Tensor) -> Tensor:
        basis = self._basis.like(rows)
        return rows - (rows @ basis.T - self._coordinates.like(rows)) @ basis


def unit_rows(matrix: Any, offsets: Any) -> tuple[Tensor, Tensor]:
    """Check a linear system, and scale each of its non-zero rows to length one."""
    a, b = as_data("matrix", matrix), as_data("offsets", offsets).flatten()
    if a.ndim != 2 or len(a) != len(b):
        raise ValueError(f"matrix needs one row for each of the {len(b)} offsets, but has shape {tuple(a.shape)}")
    lengths = a.norm(dim=1)
    lengths[lengths == 0] = 1
    return a / lengths[:, None], b / lengths
