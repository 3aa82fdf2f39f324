"""What all sets share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Projection = Callable[[Tensor], Tensor]


class ConvexSet(ABC):
    """A non-empty closed convex set. For one of your own, subclass this and define `project`."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """Return the point of the set nearest to `x`, in the shape of `x`, and leave `x` as it is."""

    def distance(self, x: Tensor) -> float:
        """Return the Euclidean distance from `x` to the set."""
        point = at_least_single(x.detach())
        return torch.linalg.vector_norm(point - self.project(point)).item()

    def contains(self, x: Tensor, tol: float = 1e-6) -> bool:
        return self.distance(x) <= tol

    def __call__(self, x: Tensor) -> Tensor:
        return self.project(x)

    def _project_rows(self, rows: Tensor) -> Tensor:
        return torch.stack([self.project(row) for row in rows])

    def _bind(self, shapes: Sequence[torch.Size]) -> Projection:
        """Return the projection of a flat vector that holds tensors of these shapes, end to end."""
        return self.project

    def _split(self) -> "tuple[list[Any], ConvexSet | None]":
        """Return the `AtMost` bounds in this, and the set without them."""
        return [], self

    def _is_elementwise(self) -> bool:
        """Whether it treats every value alike and on its own, so that any part of the vector can be projected."""
        return False


class VectorSet(ConvexSet):
    """A set that reads a tensor of any shape as one vector, and can project many rows at once."""

    _size: int | None = None

    def project(self, x: Tensor) -> Tensor:
        result = self._project_rows(at_least_single(x).reshape(1, -1))
        return shaped_like(x, result)

    def _project_rows(self, rows: Tensor) -> Tensor:
        if self._size not in (None, rows.shape[1]):
            raise ValueError(
                f"this {type(self).__name__} is a set of vectors of {self._size} values, "
                f"but was applied to {rows.shape[1]}"
            )
        return self._nearest(rows)

    @abstractmethod
    def _nearest(self, rows: Tensor) -> Tensor: ...


class Constant:
    """A set's own data: kept in float64, and converted once for each dtype and device that it meets."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._converted: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, x: Tensor) -> Tensor:
        key = x.dtype, x.device
        if key not in self._converted:
            self._converted[key] = self.value.to(x)
        return self._converted[key]


class _UserSet(ConvexSet):
    def __init__(self, projection: Projection) -> None:
        self._projection = projection

    def project(self, x: Tensor) -> Tensor:
        result = self._projection(x.clone())
        if not isinstance(result, Tensor) or result.shape != x.shape:
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(f"a constraint must return a tensor of shape {tuple(x.shape)}, got {got}")
        return result.to(x)


def as_set(constraint: Any) -> ConvexSet:
    if isinstance(constraint, ConvexSet):
        return constraint
    if callable(constraint) and not isinstance(constraint, type):
        return _UserSet(constraint)
    hint = "; combine sets with constraints.Intersection" if isinstance(constraint, list | tuple) else ""
    raise TypeError(f"a constraint is a set or a function that projects a tensor, got {constraint!r}{hint}")


def as_data(name: str, value: Any, *, allow_infinite: bool = False) -> Tensor:
    """Return a float64 copy of a number, a sequence or a tensor."""
    try:
        data = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor: {error}") from None
    if data.numel() == 0:
        raise ValueError(f"{name} is empty")
    if data.isnan().any() or (not allow_infinite and data.isinf().any()):
        raise ValueError(f"{name} holds NaN" if allow_infinite else f"{name} must be finite")
    return data


def as_radius(name: str, value: Any) -> float:
    radius = as_data(name, value, allow_infinite=True)
    if radius.numel() != 1:
        raise ValueError(f"{name} must be one number, got {radius.numel()}")
    if radius < 0:
        raise ValueError(f"the set is empty: {name} is {radius.item()}, which is negative")
    return radius.item()


def at_least_single(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def shaped_like(x: Tensor, result: Tensor) -> Tensor:
    """Give a projection the shape of its input, and its dtype unless that is an integer type."""
    return result.reshape(x.shape).to(x.dtype if x.is_floating_point() else result.dtype)
