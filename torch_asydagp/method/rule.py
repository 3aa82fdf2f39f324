"""The ASY-DAGP rule on tensors, in place. No I/O and no threads: the optimizer and the simulator share it.

With every right-hand side at its old value, and `e = grad f(x) - g`:

    z  = x - sum_u W[v,u] a[u] + d + mu n       d = -lr (e + n), or a wrapped optimizer's move
    x' = project(z)
    n' = (z - x') / mu
    g' = g + rho (e + n') + alpha (h - g)
    h' = gamma h - sum_u Q[v,u] b[u]
    p' = p - eta sum_u Q[v,u] b[u] + eta (gamma - 1) g

At lr = mu, n drops out of z and this is the paper's Algorithm 2. A step is `track`, `mix`, `move`, `project`.
The first three are elementwise, so a caller may apply them to one slice of the vectors at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.checks import number
from ..topology import SELF_WEIGHT

Scale = float | Tensor  # The simulator stacks many ranks, with a column of values for them.

GAIN_RANGES = {"rho": "(0, 1]", "alpha": "(0, 1]", "gamma": "[0, 1)", "eta": "(0, 2]"}


@dataclass(frozen=True)
class Gains:
    """The method's four parameters besides the step size."""

    rho: float
    alpha: float
    gamma: float
    eta: float

    def __post_init__(self) -> None:
        for name, interval in GAIN_RANGES.items():
            number(name, getattr(self, name), interval)


class StepGains(NamedTuple):
    """The gains of one step on one rank.

    For a step that is only a part of one of the rule's, `rate` scales Q, and g also gets `kick` times n' - n.
    """

    rho: Scale
    alpha: float
    gamma: float
    eta: float
    rate: float = 1.0
    kick: float = 0.0


class State(NamedTuple):
    """A rank's vectors. `n` is None where there is no constraint."""

    x: Tensor
    g: Tensor
    h: Tensor
    p: Tensor
    n: Tensor | None

    def part(self, where: slice) -> "State":
        x, g, h, p, n = self
        return State(x[where], g[where], h[where], p[where], None if n is None else n[where])


class Heard(NamedTuple):
    """An in-neighbour u's x and p as last heard, with their weights -W[v,u] and -Q[v,u].

    If `mixed` is given, w is 0 outside those stretches. `a` lacks this many `moves`, which the caller may add.
    """

    a: Tensor
    b: Tensor
    w: float
    q: float
    mixed: Sequence[slice] | None = None
    moves: float = 0.0

    def part(self, where: slice) -> "Heard":
        a, b, w, q, mixed, moves = self
        if mixed is not None:
            cuts = ((max(each.start, where.start), min(each.stop, where.stop)) for each in mixed)
            mixed = [slice(start - where.start, stop - where.start) for start, stop in cuts if start < stop]
        return Heard(a[where], b[where], w, q, mixed, moves)


def inflow(p: Tensor, heard: Sequence[Heard], rate: float, out: Tensor) -> Tensor:
    """Write -sum_u Q[v,u] b[u] to `out`."""
    torch.mul(p, -SELF_WEIGHT * rate, out=out)
    for neighbor in heard:
        out.add_(neighbor.b, alpha=neighbor.q * rate)
    return out


def track(state: State, error: Tensor, heard: Sequence[Heard], gains: StepGains, scratch: Tensor) -> None:
    """Advance g, h and p, given `error = grad f(x) - g`. `project` adds the term in n' to g."""
    flow = inflow(state.p, heard, gains.rate, scratch)
    state.p.add_(flow, alpha=gains.eta).add_(state.g, alpha=gains.eta * (gains.gamma - 1))
    _add_scaled(state.g.lerp_(state.h, gains.alpha), error, gains.rho)
    if gains.kick and state.n is not None:
        state.g.sub_(state.n, alpha=gains.kick)
    torch.add(flow, state.h, alpha=gains.gamma, out=state.h)


def mix(x: Tensor, heard: Sequence[Heard]) -> None:
    """Subtract sum_u W[v,u] a[u] from x."""
    total = 1 - sum(neighbor.w for neighbor in heard if neighbor.mixed is None)
    for neighbor in heard:
        if neighbor.mixed is not None:
            for where in neighbor.mixed:
                x[where].lerp_(neighbor.a[where], neighbor.w)
        elif neighbor.w:
            # A running weighted mean: unlike a weighted sum, it has no rounding drift when all agree.
            total += neighbor.w
            x.lerp_(neighbor.a, min(1.0, neighbor.w / total))


def move(state: State, direction: Tensor | None, length: Scale, mu: Scale) -> None:
    """Turn the mixed x into z, for `d = length * direction`. With no direction, x has d in it already."""
    if direction is not None:
        _add_scaled(state.x, direction, length)
    if state.n is not None:
        _add_scaled(state.x, state.n, mu)


def project(state: State, projection: Callable[[Tensor], Tensor], mu: Scale, rho: Scale) -> None:
    """Turn z into x', and record in n and g how far the projection moved it."""
    x, n = state.x, state.n
    assert n is not None
    n.copy_(x)  # Before the call: a user's projection may work in place.
    x.copy_(projection(x))
    n.sub_(x).mul_(1 / mu if isinstance(mu, Tensor) or mu > 0 else 0.0)
    _add_scaled(state.g, n, rho)


def urge(state: State, factor: Scale) -> None:
    """Add `factor` times n to g."""
    assert state.n is not None
    _add_scaled(state.g, state.n, factor)


def _add_scaled(total: Tensor, term: Tensor, scale: Scale) -> None:
    if isinstance(scale, Tensor):
        total.addcmul_(term, scale)
    else:
        total.add_(term, alpha=scale)
