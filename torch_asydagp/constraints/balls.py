"""Norm balls and the simplex."""

from typing import Any

import torch
from torch import Tensor

from ..support.checks import number
from .base import Constant, VectorSet, as_data, as_radius


class L2Ball(VectorSet):
    """`||x - center||_2 <= radius`."""

    def __init__(self, radius: float, center: Any = None) -> None:
        self._radius = as_radius("radius", radius)
        self._center = None if center is None else Constant(as_data("center", center).flatten())
        if self._center is not None and len(self._center.value) > 1:
            self._size = len(self._center.value)

    def _nearest(self, rows: Tensor) -> Tensor:
        if self._center is None:
            return rows * self._shrinkage(rows)
        center = self._center.like(rows)
        return torch.lerp(center, rows, self._shrinkage(rows - center))

    def _shrinkage(self, rows: Tensor) -> Tensor:
        # sum() adds pairwise, so it stays accurate in float32 over millions of values; norm() does not.
        norm = rows.square().sum(1, keepdim=True).sqrt()
        return torch.where(norm > self._radius, self._radius / norm, 1.0)


class L1Ball(VectorSet):
    """`sum |x_i| <= radius`."""

    def __init__(self, radius: float) -> None:
        self._radius = as_radius("radius", radius)

    def _nearest(self, rows: Tensor) -> Tensor:
        size = rows.abs()
        outside = size.sum(1, keepdim=True) > self._radius
        if not outside.any():
            return rows.clone()
        return torch.where(outside, _onto_simplex(size, self._radius).copysign(rows), rows)


class Simplex(VectorSet):
    """`x >= 0` and `sum(x) = total`."""

    def __init__(self, total: float = 1.0) -> None:
        self._total = number("total", as_radius("total", total))

    def _nearest(self, rows: Tensor) -> Tensor:
        return _onto_simplex(rows, self._total)


def _onto_simplex(rows: Tensor, total: float) -> Tensor:
    """Lower all values by one level and cut at zero. The level is the largest that any top k call for."""
    top = rows.sort(1, descending=True).values
    counts = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    level = ((top.cumsum(1) - total) / counts).amax(1, keepdim=True)
    return (rows - level).clamp_min(0)
