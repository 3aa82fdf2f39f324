"""Sets that bound each value on its own."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import Constant, VectorSet, as_data, as_radius


class Box(VectorSet):
    """`lower <= x <= upper`. A bound is a number, a tensor with one value for each of x, or None."""

    def __init__(self, lower: Any, upper: Any) -> None:
        low = as_data("lower", -math.inf if lower is None else lower, allow_infinite=True).flatten()
        high = as_data("upper", math.inf if upper is None else upper, allow_infinite=True).flatten()
        sizes = {len(low), len(high)} - {1}
        if len(sizes) > 1:
            raise ValueError(f"lower has {len(low)} values but upper has {len(high)}")
        if (empty := (low > high) | low.isposinf() | high.isneginf()).any():
            index = int(empty.nonzero()[0])
            low, high = torch.broadcast_tensors(low, high)
            raise ValueError(
                f"the set is empty: no number lies from lower={low[index]:g} to upper={high[index]:g}"
                + (f" at index {index}" if sizes else "")
            )
        self._size = sizes.pop() if sizes else None
        self._lower, self._upper = Constant(low), Constant(high)

    def _is_elementwise(self) -> bool:
        return self._size is None

    def _nearest(self, rows: Tensor) -> Tensor:
        return rows.clamp(self._lower.like(rows), self._upper.like(rows))


class NonNegative(Box):
    """`x >= 0`."""

    def __init__(self) -> None:
        super().__init__(0.0, None)


class LInfBall(Box):
    """The max-norm ball, `max |x_i| <= radius`."""

    def __init__(self, radius: float) -> None:
        radius = as_radius("radius", radius)
        super().__init__(-radius, radius)
