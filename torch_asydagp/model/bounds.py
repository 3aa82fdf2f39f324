"""A rank's `AtMost` bounds: linearised at the parameters, and projected onto together with its ordinary set.

At a fixed point the projection's push is a sum of the bounds' gradients, which is the KKT condition. A half-space
lacks its bound's curvature, and a step overshoots along it once multiplier times curvature nears 1. So the curvature
is measured, and the step is shortened to match, which moves no fixed point.

That takes second derivatives every fourth step, and is left out where an operation has none.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..constraints.base import Projection
from ..constraints.bounds import AtMost
from ..constraints.polyhedron import nonnegative_least_squares
from .layout import Layout, is_finite

_CURVATURE_EVERY = 4
_HARMLESS_CURVATURE = 0.25
_LONGEST_MOVE = 0.25  # Of max(1, ||x||). Where a bound is nearly flat, its half-space is absurdly far away.
_FAR_OFF = 0.01
_MOST_SWEEPS = 50
_RIDGE = 1e-9  # On a change of the multipliers, so that bounds may be parallel or contradict each other.


class Bounds:
    """`ordinary` projects onto the rank's other sets."""

    def __init__(self, bounds: Sequence[AtMost], layout: Layout, ordinary: Projection | None) -> None:
        self._bounds, self._layout, self._ordinary = bounds, layout, ordinary
        names = [str(index) if bound.name is None else bound.name for index, bound in enumerate(bounds)]
        if len(set(names)) < len(names):
            raise ValueError(f"this rank's bounds need different names, but have {names}")
        self.names, self.values = names, np.zeros(len(bounds))
        self._normals = layout.zeros(len(bounds) * layout.length).view(len(bounds), -1)  # Of length 1, or 0.
        self._point = layout.zeros()
        self._swing: Tensor | None = None
        self._slopes, self._excess = np.zeros((2, len(bounds)))
        self._pushes = np.zeros(len(bounds))  # Along each normal, in the last projection.
        self._curvature, self._shortening, self._calls = 0.0, 1.0, 0
        self._repeats: list[bool] | None = None

    def multipliers(self) -> np.ndarray:
        """Return the factors on the bounds' gradients in the last push."""
        return self._pushes * self._shortening / np.where(self._slopes > 0, self._slopes, math.inf)

    def are_far_off(self) -> bool:
        return bool((self._excess > _FAR_OFF * max(1.0, self._point.norm().item())).any())

    def linearise(self) -> None:
        """Call the functions at the present parameters. Their `.grad` stays as it is."""
        self._calls += 1
        multipliers, pulls = self.multipliers(), []
        for entry in self._layout.entries:
            entry.view(self._point).copy_(entry.param)
        for index, multiplier in enumerate(multipliers):
            gradients = self._differentiate(index, twice=multiplier > 0 and not self._calls % _CURVATURE_EVERY)
            pulls += [(multiplier / multipliers.sum(), each) for each in gradients if each[1].requires_grad]
        if pulls:
            self._measure_curvature(pulls, self._normals[torch.from_numpy(multipliers > 0)])
        self._shortening = 1 + max(0.0, multipliers.sum() * self._curvature - _HARMLESS_CURVATURE)
        self._pushes = multipliers * self._slopes / self._shortening

    def project(self, z: Tensor) -> Tensor:
        z = torch.lerp(self._point, z, 1 / self._shortening)
        x, self._pushes = self._nearest(z, self._excess, self._pushes)
        return x

    def settle(self, x: Tensor, tolerance: float) -> tuple[Tensor, list[str]]:
        """For `finish()`, with the parameters at `x`: return the projection, and the bounds broken.

        It aims a little inside, so that a point within `tolerance` of the result meets every bound.
        """
        kept, broken = (self._slopes.copy(), self._excess.copy()), []
        self._point.copy_(x)
        repeats = self._repeats = self._repeats or [self._is_repeatable(index) for index in range(len(self._bounds))]
        for index, bound in enumerate(self._bounds):
            self._differentiate(index, twice=False)
            if repeats[index] and self.values[index] > bound.bound:
                broken.append(f"bound {self.names[index]} is {self.values[index]:.6g}, over {bound.bound:.6g}")
        excess = np.where(repeats, self._excess + 2 * tolerance * (self._slopes > 0), -1e30)
        nearest, _ = self._nearest(x, excess, np.zeros_like(excess))
        self._slopes, self._excess = kept
        return nearest, broken

    def _is_repeatable(self, index: int) -> bool:
        first, second = (self._call(index).item() for _ in range(2))
        if not (is_same := math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-12)):
            warnings.warn(
                f"bound {self.names[index]} gives another value at each call, so finish() cannot enforce it. "
                "To have it enforced, let the function use all of its data, and no dropout, before finish()",
                RuntimeWarning,
                stacklevel=2,
            )
        return is_same

    def _call(self, index: int) -> Tensor:
        with torch.enable_grad():
            value = self._bounds[index].function()
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            got = (
                f"shape {tuple(value.shape)}, requires_grad={value.requires_grad}"
                if isinstance(value, Tensor)
                else value
            )
            raise ValueError(f"bound {self.names[index]} must return a differentiable scalar tensor, got {got!r}")
        return value

    def _differentiate(self, index: int, *, twice: bool) -> list[tuple[int, Tensor]]:
        """Set one bound's half-space, and return its gradients by the place of their parameters."""
        entries, name, normal = self._layout.entries, self.names[index], self._normals[index]
        places = [place for place, entry in enumerate(entries) if entry.param.requires_grad]
        value = self._call(index)
        found = torch.autograd.grad(
            value, [entries[at].param for at in places], create_graph=bool(twice), allow_unused=True
        )
        gradients = [(place, each) for place, each in zip(places, found, strict=True) if each is not None]
        if not gradients:
            raise ValueError(f"bound {name} depends on none of the optimizer's parameters")
        if not is_finite(value.detach(), *(each.detach() for _, each in gradients)):
            raise FloatingPointError(f"bound {name} or its gradient is NaN or infinite; nothing was changed or sent")
        normal.zero_()
        for place, gradient in gradients:
            entries[place].view(normal).copy_(gradient.detach())
        self.values[index], self._slopes[index] = value.item(), (slope := normal.norm().item())
        normal.div_(slope or 1.0)
        distance = (self.values[index] - self._bounds[index].bound) / slope if slope else -1.0
        self._excess[index] = max(-1e30, min(distance, _LONGEST_MOVE * max(1.0, self._point.norm().item())))
        return gradients

    def _measure_curvature(self, pulls: Sequence[tuple[float, tuple[int, Tensor]]], normals: Tensor) -> None:
        """Take one step of the power method on the bounds' Hessians, weighted as they now push.

        Only the curvature across the `normals` counts. That along them is often far larger, but there x is held.
        """
        entries = [entry for entry in self._layout.entries if entry.param.requires_grad]
        if self._swing is None or not self._curvature:
            self._swing = torch.randn(self._layout.length, generator=torch.Generator().manual_seed(0), device="cpu").to(
                self._point
            )
        swing = self._swing.div_(_across(normals, self._swing).norm().item() or 1.0)
        along = [share * self._layout.entries[place].view(swing).to(each.dtype) for share, (place, each) in pulls]
        try:
            found = torch.autograd.grad(
                [each for _, (_, each) in pulls], [entry.param for entry in entries], along, allow_unused=True
            )
        except RuntimeError:  # Some operations have no second derivative.
            return
        swing.zero_()
        for entry, product in zip(entries, found, strict=True):
            if product is not None:
                entry.view(swing).copy_(product)
        self._curvature = size if math.isfinite(size := _across(normals, swing).norm().item()) else 0.0

    def _nearest(self, z: Tensor, excess: np.ndarray, pushes: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """Climb the dual from `pushes`. One sweep is exact with no other set; what is left waits for the next call."""
        normals = self._normals
        gram = (normals @ normals.T).double().cpu().numpy()
        # Rounding can leave the Gram matrix of parallel normals slightly indefinite.
        ridge = max(_RIDGE, 10 * len(gram) * torch.finfo(z.dtype).eps)
        factor = np.linalg.cholesky(gram + ridge * np.eye(len(gram)))
        precision = 10 * torch.finfo(z.dtype).eps * max(1.0, z.norm().item())

        def pushed() -> Tensor:
            moved = z - torch.from_numpy(pushes).to(z) @ normals
            return moved if self._ordinary is None else self._ordinary(moved)

        x = pushed()
        for _ in range(2 if self._ordinary is None else _MOST_SWEEPS):
            over = excess + (normals @ (x - self._point)).double().cpu().numpy()
            # A far half-space plays no part, and would only spoil the conditioning.
            over = np.maximum(over, -10 * (pushes.sum() + max(0.0, over.max())) - precision)
            target = factor.T @ pushes + np.linalg.solve(factor, over)
            scale = np.abs(pushes).max() + np.abs(over).max() or 1.0
            before, pushes = pushes, scale * nonnegative_least_squares(factor.T, target / scale)
            x = pushed()
            if np.abs(pushes - before).max() <= precision:
                break
        return x, pushes


def _across(normals: Tensor, vector: Tensor) -> Tensor:
    """Take from `vector`, in place, its part in the span of the `normals`."""
    gram, along = (product.double().cpu().numpy() for product in (normals @ normals.T, normals @ vector))
    if np.isfinite(along).all():
        vector.sub_(torch.from_numpy(np.linalg.lstsq(gram, along, rcond=1e-6)[0]).to(vector) @ normals)
    return vector
