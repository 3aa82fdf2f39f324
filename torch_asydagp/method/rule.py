"""The whole update, and its arithmetic on tensors, in place. The optimizer and the simulator share it.

Rank v holds x, the trackers g, h and p, the push n of its set, and the last x and p that came from each in-neighbour
u, which are a[u] and b[u]. With every right-hand side at its old value:

    flow = -sum_u Q[v,u] b[u] / (1 - gamma)
    e    = grad f(y) - (1 - theta) g - theta flow               the corrected gradient
    m    = -sum_u W[v,u] a[u]                                   mixing
    d    = -lr (e + n)                                          the move
    z    = x + m + d + mu n                                     mu is the peak lr
    x'   = project(z)
    n'   = (z - x') / mu
    g'   = g + rho (e + n') + alpha (h - g)
    h'   = gamma h + (1 - gamma) flow
    p'   = p + eta (1 - gamma) ((1 - theta) (flow - g) - theta (e + n'))
    y'   = x'                                                   the parameters

A given rho makes theta 0, and at lr = mu this is then the paper's Algorithm 2. At theta 1 it is gradient tracking with
running sums, which needs no filters g and h. The fixed point has e + n = 0 and g = h = flow, whatever theta is.

With rho left out, `Policy` changes these terms, each by the formula in the file named:

    theta        `tuning` chooses it for the graph, and `staleness` lowers it as news grows old
    rho          `staleness` fades it while a neighbour is silent
    lr, mu       `linear.hub_damping` shortens them on a hub
    lr, mu, m    `weighting` shortens them on a node whose gradient counts for more, whatever rho is
    n'           `urging` makes it count for more or less in g' and p', on many ranks with nothing wrapped

Around a wrapped optimizer, d is that optimizer's move on the gradient e + n, and also:

    m            `mixing` takes each a[u] in once, and repays the moves that an old one undoes
    lr           `stride` lengthens it to DDP's, by `noise_scale`, and warms it up after a rejoin
    lr           `damping` shortens it while the moves swing
    theta, eta   `staleness` sets them by the news' age, the ranks' speeds and `heterogeneity`; rho is at most 0.1
    theta        `matching` lowers it where a decoupled weight decay meets gradients without noise
    x'           a value with p = e = 0 is not mixed, and a decoupled weight decay moves it by the job's steps

A rank with no set also has these. All but y' need a graph that mixes well, and none of the gains given:

    g, h         they are left out: theta is 1, and eta is lowered in its place
    eta          where a gradient is zero, `staleness` raises it, or Adam would blow a lingering flow up
    x', y'       `extrapolation` adds an outer momentum to x' between rare updates, and puts y' ahead of x'

With `max_grad_norm`, `clipping` shortens e before any of these terms use it.

A step is `track`, `mix`, `move`, `project`. The first three are elementwise, and `kernels` fuses them.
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

    For a step that is only a part of one of the rule's, `rate` scales Q, and g also gets `lead` times n' - n.
    Where the gradient is exactly zero, `drain` is added to eta.
    """

    rho: Scale
    alpha: float
    gamma: float
    eta: float
    theta: Scale = 0.0
    rate: float = 1.0
    lead: float = 0.0
    drain: float = 0.0


NO_TRACKING = StepGains(0.0, 0.0, 0.0, 0.0)


class State(NamedTuple):
    """A rank's vectors. `n` is None where there is no constraint. `g` and `h` may then be too, while theta is 1."""

    x: Tensor
    g: Tensor | None
    h: Tensor | None
    p: Tensor
    n: Tensor | None

    def part(self, where: slice) -> "State":
        g, h, n = (None if each is None else each[where] for each in (self.g, self.h, self.n))
        return State(self.x[where], g, h, self.p[where], n)


class Heard(NamedTuple):
    """An in-neighbour u's x and p as last heard, with their weights -W[v,u] and -Q[v,u].

    If `mixed` is given, w is 0 outside those stretches.
    """

    a: Tensor
    b: Tensor
    w: float
    q: float
    mixed: Sequence[slice] | None = None

    def part(self, where: slice) -> "Heard":
        a, b, w, q, mixed = self
        if mixed is not None:
            cuts = ((max(each.start, where.start), min(each.stop, where.stop)) for each in mixed)
            mixed = [slice(start - where.start, stop - where.start) for start, stop in cuts if start < stop]
        return Heard(a[where], b[where], w, q, mixed)

    def mixed_ends(self, length: int) -> list[int]:
        """Return the starts and stops of two stretches, which are the whole `length` unless `mixed` is given."""
        if self.mixed is None:
            return [0, length, 0, 0]
        return [*(end for each in self.mixed for end in (each.start, each.stop)), 0, 0, 0, 0][:4]


def inflow(p: Tensor, heard: Sequence[Heard], gains: StepGains, out: Tensor) -> Tensor:
    """Write flow to `out`."""
    scale = gains.rate / (1 - gains.gamma)
    torch.mul(p, -SELF_WEIGHT * scale, out=out)
    for neighbor in heard:
        out.add_(neighbor.b, alpha=neighbor.q * scale)
    return out


def correction(state: State, heard: Sequence[Heard], gains: StepGains, out: Tensor) -> Tensor:
    """Write grad f - e to `out`."""
    if not heard:
        return out.zero_() if state.g is None else out.copy_(state.g)
    flow = inflow(state.p, heard, gains, out)
    return flow if state.g is None else flow.lerp_(state.g, 1 - gains.theta)


def track(state: State, error: Tensor, heard: Sequence[Heard], gains: StepGains, scratch: Tensor) -> None:
    """Turn `error` from grad f - g into e, and advance g, h and p. `project` adds the terms in n'."""
    rho, alpha, gamma, eta, theta, _, lead, _ = gains
    flow = inflow(state.p, heard, gains, scratch)
    if state.g is None or state.h is None:
        _add_scaled(state.p, error.sub_(flow), -eta * (1 - gamma))
        return
    excess = flow.sub_(state.g)
    _add_scaled(error, excess, -theta)
    _add_scaled(state.p, excess, eta * (1 - gamma) * (1 - theta))
    _add_scaled(state.p, error, -eta * (1 - gamma) * theta)
    flow = excess.add_(state.g)
    _add_scaled(state.g.lerp_(state.h, alpha), error, rho)
    if state.n is not None:
        _add_scaled(state.g, state.n, -lead)
    state.h.lerp_(flow, 1 - gamma)


def drain(p: Tensor, error: Tensor, is_zero: Tensor, gains: StepGains) -> None:
    """Give p its further term in e, where the gradient `is_zero`."""
    p.addcmul_(error, is_zero, value=-gains.drain * (1 - gains.gamma))


def mix(x: Tensor, heard: Sequence[Heard]) -> None:
    """Add m to x."""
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


def project(state: State, projection: Callable[[Tensor], Tensor], mu: Scale, gains: StepGains) -> None:
    """Turn z into x', and record in n, g and p how far the projection moved it."""
    x, n = state.x, state.n
    assert n is not None
    n.copy_(x)  # Before the call: a user's projection may work in place.
    x.copy_(projection(x))
    n.sub_(x).mul_(1 / mu if isinstance(mu, Tensor) or mu > 0 else 0.0)
    track_push(state, 1.0, gains)


def track_push(state: State, factor: Scale, gains: StepGains) -> None:
    """Give g and p their terms in n', times `factor`."""
    assert state.n is not None and state.g is not None
    _add_scaled(state.g, state.n, factor * (gains.rho + gains.lead))
    _add_scaled(state.p, state.n, -factor * gains.eta * (1 - gains.gamma) * gains.theta)


def _add_scaled(total: Tensor, term: Tensor, scale: Scale) -> None:
    if isinstance(scale, Tensor):
        total.addcmul_(term, scale)
    elif scale:
        total.add_(term, alpha=scale)
