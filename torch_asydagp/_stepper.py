"""One rank's step: the update rule applied to a model's parameters, a tile at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import update
from ._checks import number
from ._layout import Layout, Piece, absorb, is_finite
from ._regions import Region
from ._wrapped import Wrapped, decay_rate
from .update import Heard, State, StepGains

_DIVERGED_NORM = 1e18  # Its square still fits in float32.
DIVERGENCE_ADVICE = (
    "Lower lr: 0.5 / L is safe, and torch_asydagp.analysis.estimate_lr measures it. "
    "If you set rho, alpha, gamma or eta, leave them out"
)

Groups = Sequence[dict[str, Any]]


class Residuals(NamedTuple):
    """Both are zero on every rank only at the solution."""

    disagreement: float
    stationarity: float


class _Tile:
    def __init__(self, pieces: list[Piece], state: State, work: Tensor, scratch: Tensor) -> None:
        self.where = slice(pieces[0].where.start, pieces[-1].where.stop)
        self.group = pieces[0].entry.group
        self.state = state.part(self.where)
        self.is_whole = len(self.state.x) == len(state.x)
        self.work = work[self.where] if len(work) == len(state.x) else work[: len(self.state.x)]
        self.scratch = scratch[: len(self.state.x)]
        self.pieces = pieces
        self.x_views, self.g_views, self.work_views, self.scratch_views = (
            self._split(flat) for flat in (self.state.x, self.state.g, self.work, self.scratch)
        )

    def _split(self, flat: Tensor) -> list[Tensor]:
        shapes = [piece.of(piece.entry.param).shape for piece in self.pieces]
        return [part.view(shape) for part, shape in zip(flat.split([s.numel() for s in shapes]), shapes, strict=True)]

    def select(self, heard: Sequence[Heard]) -> Sequence[Heard]:
        return heard if self.is_whole else [Heard(a[self.where], b[self.where], w, q) for a, b, w, q in heard]


class Stepper:
    def __init__(self, layout: Layout, regions: list[Region], groups: Groups, inner: Any) -> None:
        self.layout, self.regions = layout, regions
        x, g, h, p = (layout.zeros() for _ in range(4))
        self.state = State(x, g, h, p, layout.zeros() if regions else None)
        runs = list(layout.tiles())
        scratch = layout.zeros(max(run[-1].where.stop - run[0].where.start for run in runs))
        work = layout.zeros(len(scratch) if inner is None else None)
        self._tiles = [_Tile(run, self.state, work, scratch) for run in runs]
        self._region_states = [self.state.part(region.where) for region in regions]
        self.wrapped = None if inner is None else Wrapped(inner, layout, x, work)
        self.peak_lrs = [0.0] * len(groups)
        self._damping = 1.0
        self._references: list[float] = []
        self._read_rates(groups)
        self.residuals = Residuals(math.nan, math.nan)
        self.norm = 0.0
        self.gather()

    def step(self, groups: Groups, heard: Sequence[Heard], gains: StepGains, *, measure: bool) -> None:
        """Update the state and the parameters. With nobody to hear, this is projected gradient descent."""
        rates, wrapped = self._read_rates(groups), self.wrapped
        squares = [0.0, 0.0]
        for tile in self._tiles:
            group, near, state = groups[tile.group], tile.select(heard), tile.state
            error = self._load(tile, maximize=group.get("maximize", False))
            if wrapped is not None and decay_rate(group):
                error = self._with_decay(tile, wrapped)
            if measure:
                squares = [a + b for a, b in zip(squares, _squared_residuals(state, error, near, gains), strict=True)]
            if heard:
                update.track(state, error, near, gains, tile.scratch)
            if state.n is not None:
                tile.work.add_(state.n)
            if wrapped is None:
                update.move(state, tile.work, -rates[tile.group] * self._damping, near, self._references[tile.group])
            elif group.get("maximize"):
                tile.work.neg_()
        if wrapped is not None:
            wrapped.step()
            for tile in self._tiles:
                for piece, x, move in zip(tile.pieces, tile.x_views, tile.work_views, strict=True):
                    torch.sub(wrapped.result(piece), x, out=move)
                update.move(tile.state, tile.work, self._damping, tile.select(heard), self._references[tile.group])
        if measure:
            self.residuals = Residuals(*map(math.sqrt, squares))
        self._project_and_store(gains.rho if heard else 0.0)

    def relay(self, heard: Sequence[Heard], gains: StepGains) -> None:
        """Take the step of a rank whose loss is zero, to pass the others' updates on."""
        for tile in self._tiles:
            near, mu = tile.select(heard), self._references[tile.group]
            update.track(tile.state, torch.neg(tile.state.g, out=tile.work), near, gains, tile.scratch)
            if tile.state.n is not None:
                tile.work.add_(tile.state.n)
            update.move(tile.state, tile.work, -mu, near, mu)
        self._project_and_store(gains.rho)

    def check_inputs(self, *, gradients: bool = True) -> None:
        """Refuse, before anything changes, what would spoil this rank's state or its neighbours'."""
        for param, name, _, _ in self.layout.entries:
            gradient = param.grad if gradients else None
            if gradient is not None and gradient.layout != torch.strided:
                raise ValueError(
                    f"{name} has a sparse gradient, but ASY-DAGP moves every value at each step. Use sparse=False"
                )
            if not is_finite(param):
                raise FloatingPointError(f"{name} holds NaN or infinite values; nothing was changed or sent")
            if gradient is not None and not is_finite(gradient):
                raise FloatingPointError(
                    f"the gradient of {name} is NaN or infinite; nothing was changed or sent. Check the data "
                    f"and the loss. If the loss had been growing, training has diverged. {DIVERGENCE_ADVICE}"
                )
        for name, param in self.layout.frozen:
            if gradients and param.requires_grad and param.grad is not None:
                raise RuntimeError(
                    f"{name} was frozen when the optimizer was made, so the messages have no room for it. "
                    "Call finish() and make a new AsyDAGP on every rank"
                )

    def gather(self) -> None:
        for entry in self.layout.entries:
            absorb(entry.view(self.state.x), entry.param)

    def scatter(self) -> None:
        for entry in self.layout.entries:
            entry.param.copy_(entry.view(self.state.x))

    def projection_distance(self) -> float:
        """How far the projection moved the last step."""
        return math.hypot(
            *(
                state.n.norm().item() * self._references[region.groups[0]]
                for region, state in zip(self.regions, self._region_states, strict=True)
                if state.n is not None
            )
        )

    def _read_rates(self, groups: Groups) -> list[float]:
        """Return each group's lr, and keep the reference step mu at the peak of its schedule."""
        if len(groups) != len(self.peak_lrs):
            raise RuntimeError("parameter groups cannot be added or removed once AsyDAGP has been made")
        rates, peaks = [], []
        for group, peak in zip(groups, self.peak_lrs, strict=True):
            lr = group["lr"]
            rates.append(lr if type(lr) is float and 0 <= lr < math.inf else _checked_rate(lr))
            peaks.append(max(peak, rates[-1], float(group.get("initial_lr", 0)), float(group.get("max_lr", 0))))
        if peaks != self.peak_lrs or not self._references:
            self.set_peak_lrs(peaks)
        return rates

    def damp(self, damping: float) -> None:
        """Scale this rank's steps, as if its lr were that much smaller."""
        if damping != self._damping:
            self._damping = damping
            self.set_peak_lrs(self.peak_lrs)

    def set_peak_lrs(self, peaks: Sequence[float]) -> None:
        self.peak_lrs, self._references = list(peaks), [peak * self._damping for peak in peaks]
        # One mu for a whole region: scaled part by part, n would no longer be normal to the set.
        for region in self.regions:
            for group in region.groups:
                self._references[group] = max(peaks[member] for member in region.groups) * self._damping

    def _load(self, tile: _Tile, *, maximize: bool) -> Tensor:
        """Read the tile's parameters into x, and return grad - g."""
        for piece, x, g, error in zip(tile.pieces, tile.x_views, tile.g_views, tile.work_views, strict=True):
            param = piece.entry.param
            absorb(x, piece.of(param))
            if param.grad is None or not param.requires_grad:
                torch.neg(g, out=error)
            elif maximize:
                torch.add(piece.of(param.grad), g, out=error).neg_()
            else:
                torch.sub(piece.of(param.grad), g, out=error)
        return tile.work

    def _with_decay(self, tile: _Tile, wrapped: Wrapped) -> Tensor:
        tile.scratch.copy_(tile.work)
        for piece, x, into in zip(tile.pieces, tile.x_views, tile.scratch_views, strict=True):
            wrapped.add_decay(piece, x, into)
        return tile.scratch.clone()

    def _project_and_store(self, rho: float | Tensor) -> None:
        if self.regions:
            self._check_norm()  # A projection could hide the overflow, or fail on it.
        for region, state in zip(self.regions, self._region_states, strict=True):
            update.project(state, region.project, self._references[region.groups[0]], rho)
            if not is_finite(state.x):
                self.reset_trackers()
                raise FloatingPointError("the constraint returned NaN or infinite values; nothing was sent")
        if not self.regions:
            self._check_norm()
        for tile in self._tiles:
            for piece, x in zip(tile.pieces, tile.x_views, strict=True):
                if piece.entry.param.requires_grad:
                    piece.of(piece.entry.param).copy_(x)

    def _check_norm(self) -> None:
        x, p = self.state.x, self.state.p
        self.norm = math.sqrt(torch.dot(x, x))
        if not (self.norm < _DIVERGED_NORM and torch.dot(p, p).item() < _DIVERGED_NORM**2):
            self.reset_trackers()
            raise FloatingPointError(
                f"training has diverged: the update overflows, and was not sent. {DIVERGENCE_ADVICE}"
            )

    def reset_trackers(self) -> None:
        for vector in self.state[1:]:
            if vector is not None:
                vector.zero_()


def _checked_rate(lr: Any) -> float:
    # A schedule that ends at zero can land a rounding error below it.
    return 0.0 if isinstance(lr, float) and -1e-12 < lr < 0 else number("lr", lr, "[0, inf)")


def _squared_residuals(state: State, error: Tensor, heard: Sequence[Heard], gains: StepGains) -> tuple[float, float]:
    """Measure x against the neighbours' mean, and grad f + n against a share that sums to zero over ranks."""
    gap = update.inflow(state.p, heard, torch.empty_like(error)).div_(gains.gamma - 1).add_(error).add_(state.g)
    if state.n is not None:
        gap.add_(state.n)
    stationarity = torch.dot(gap, gap).item()
    gap.zero_()
    for neighbor in heard:
        gap.add_(neighbor.a - state.x, alpha=1 / len(heard))
    return torch.dot(gap, gap).item(), stationarity
