"""Polyhedra, projected exactly by an active-set method."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .base import VectorSet
from .linear import unit_rows


class Polyhedron(VectorSet):
    """`matrix @ x <= offsets`. Meant for up to a few hundred rows; it projects on the CPU."""

    def __init__(self, matrix: Any, offsets: Any) -> None:
        self._matrix, self._offsets = (part.numpy() for part in unit_rows(matrix, offsets))
        self._size = self._matrix.shape[1]
        # The move lies in the span of the rows, so the search runs in at most that many dimensions.
        self._basis, self._normals = np.linalg.qr(self._matrix.T)
        self._move(np.zeros(self._size))

    def _nearest(self, rows: Tensor) -> Tensor:
        points = rows.detach().cpu().double().numpy()
        return torch.from_numpy(np.stack([x + self._move(x) for x in points])).to(rows)

    def _move(self, x: np.ndarray) -> np.ndarray:
        """Find the shortest feasible move, through its dual: a non-negative least-squares problem."""
        excess = self._matrix @ x - self._offsets
        scale = excess.max()
        if not 0 < scale < np.inf:
            return np.zeros_like(x)
        system = np.vstack([self._normals, excess / scale])
        target = np.eye(len(system))[-1]
        residual = target - system @ nonnegative_least_squares(system, target)
        if residual[-1] < 1e-13:
            raise ValueError("the set is empty: matrix @ x <= offsets has no solution")
        return self._basis @ residual[:-1] * (scale / residual[-1])


def nonnegative_least_squares(system: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Lawson and Hanson's method."""
    weights = np.zeros(system.shape[1])
    best = np.inf
    while True:
        residual = target - system @ weights
        gains = np.where(weights > 0, -np.inf, system.T @ residual)
        # Each round lowers the residual, unless rounding has taken over.
        if gains.max() <= 1e-14 or residual @ residual > best:
            return weights
        best = np.nextafter(residual @ residual, 0)
        free = weights > 0
        free[gains.argmax()] = True
        while True:
            trial = np.zeros_like(weights)
            trial[free] = np.linalg.lstsq(system[:, free], target, rcond=None)[0]
            blocked = np.flatnonzero(trial < 0)
            if not len(blocked):
                break
            reach = weights[blocked] / (weights[blocked] - trial[blocked])
            weights = np.maximum(weights + reach.min() * (trial - weights), 0)
            free[blocked[reach.argmin()]] = False
        weights = trial
