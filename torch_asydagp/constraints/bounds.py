"""A bound on a function of the model."""

from collections.abc import Callable

from torch import Tensor

from ..support.checks import number
from .base import ConvexSet


class AtMost(ConvexSet):
    """`function() <= bound`, where `function` returns a differentiable scalar of the current parameters.

    `AsyDAGP` calls it once a step, and projects onto the half-space that linearises it there. Put several bounds
    and ordinary sets in one `Intersection`. `name` labels the bound in TensorBoard and in errors.
    """

    def __init__(self, function: Callable[[], Tensor], bound: float, *, name: str | None = None) -> None:
        if not callable(function):
            raise TypeError(f"AtMost needs a function of no argument, such as `lambda: loss(model)`; got {function!r}")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, got {name!r}")
        self.function, self.bound, self.name = function, number("bound", bound), name

    def project(self, x: Tensor) -> Tensor:
        raise ValueError(
            "AtMost bounds a function of the whole model, and has no projection of its own. "
            "Pass it as AsyDAGP's constraint=, alone or in an Intersection"
        )

    def _split(self) -> "tuple[list[AtMost], ConvexSet | None]":
        return [self], None
