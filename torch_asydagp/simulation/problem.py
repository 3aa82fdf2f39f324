"""What the simulated nodes minimise."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..constraints.base import Projection, as_set


class Problem:
    """Minimise the mean of `losses` over the intersection of `constraints`, with one of each a node.

    A loss maps a float64 vector to a scalar tensor. `x0` is one vector for all nodes, or one row each.
    For speed, a subclass may override `gradients` and `project`, which take many nodes at once.
    """

    def __init__(
        self,
        losses: Sequence[Callable[[Tensor], Tensor]],
        x0: Tensor | np.ndarray,
        constraints: Sequence[Projection | None] | None = None,
    ) -> None:
        self.losses = list(losses)
        sets = [None] * len(self.losses) if constraints is None else constraints
        self.constraints = [None if member is None else as_set(member) for member in sets]
        if len(self.constraints) != len(self.losses):
            raise ValueError(f"there are {len(self.losses)} losses but {len(self.constraints)} constraints")
        start = torch.as_tensor(x0, dtype=torch.float64).detach().numpy()
        if start.ndim == 0 or start.shape[:-1] not in ((), (len(self.losses),)):
            raise ValueError(f"x0 must be a vector or {len(self.losses)} rows, got shape {start.shape}")
        self.x0 = np.tile(start, (len(self.losses), 1)) if start.ndim == 1 else start.copy()

    def gradients(self, nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the gradient of node `nodes[i]`'s loss at `x[i]`, for each i."""
        with torch.enable_grad():
            rows = [torch.tensor(row, requires_grad=True) for row in x]
            losses = [self.losses[node](row) for node, row in zip(nodes, rows, strict=True)]
            return torch.stack(torch.autograd.grad(losses, rows)).numpy()

    def project(self, nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the projection of `x[i]` onto node `nodes[i]`'s set, for each i."""
        result = x.copy()
        for node, row in zip(nodes, result, strict=True):
            if (member := self.constraints[node]) is not None:
                row[:] = member.project(torch.from_numpy(row)).numpy()
        return result
