"""The second-order cone."""

import torch
from torch import Tensor

from .base import VectorSet


class SecondOrderCone(VectorSet):
    """`||x[:-1]||_2 <= x[-1]`."""

    def _nearest(self, rows: Tensor) -> Tensor:
        base, height = rows[:, :-1], rows[:, -1:]
        norm = base.square().sum(1, keepdim=True).sqrt()
        rim = ((norm + height) / 2).clamp_min(0)
        surface = torch.cat([base * torch.where(norm > 0, rim / norm, 0.0), rim], 1)
        return torch.where(norm <= height, rows, surface)
