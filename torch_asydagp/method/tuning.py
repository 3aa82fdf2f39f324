"""Choosing the gains for a graph: the quickest that the linear model finds safe.

rho, alpha, gamma and eta are chosen for the paper's rule, so that they are safe to give. theta is then chosen for them.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import astuple

import numpy as np
from numpy.typing import ArrayLike

from ..support.checks import integer, number
from ..topology import Topology
from .linear import exact_factor, hub_damping, influence, latency_factors, modal_factors, modes, straggler_factors
from .rule import GAIN_RANGES, Gains
from .staleness import FADED_STEPS

# Curvatures are lr f''. lr = 0.5 / L keeps them under 0.5; None is an active constraint.
_USUAL_CURVATURES = (0.02, 0.5)
_USUAL_DELAY = 0.5
_FLAT_CURVATURE = 0.01
_HARSH_CURVATURES = (0.05, 0.5, None)
_HARSH_TIMINGS = ((0.0, 1), (5.0, 1), (0.0, 20))  # Delay and burst. 75% loss is a delay of 3.
_LATENCIES = (1, 2, 3, 6)
_STRAGGLER_CURVATURES = (  # The straggler's, one other rank's, and the rest's.
    (0.5, 0.5, 0.5),
    (0.0, 0.2, 0.2),
    (0.0, None, 0.02),
    (0.05, None, None),
    (None, 0.3, 0.3),
)
_SLOWNESS = (100, 10, 1)
# The model has one curvature at a time and real losses mix them, so a larger alpha must be stable too.
_ALPHA_MARGIN = 1.4

_THETAS = (1.0, 0.75, 0.5, 0.35, 0.25, 0.12, 0.0)
# More narrows plain SGD's stable range of lr, and sets many ranks' multipliers swinging.
_HIGHEST_PLAIN_THETA = 0.5

_CANDIDATES = {
    "rho": 0.4 * 2 ** (-np.arange(26) / 2),
    "alpha": 0.7 * 2 ** (-np.arange(30) / 2),
    "gamma": np.array([0.5, 0.25, 0.75]),
    "eta": np.array([1.0, 1.5, 0.5]),
}


def choose_gains(
    topology: Topology,
    *,
    rho: float | None = None,
    alpha: float | None = None,
    gamma: float | None = None,
    eta: float | None = None,
) -> Gains:
    """Return the gains that `AsyDAGP` uses on this graph. Those you give are kept, and the rest fit them."""
    given = {"rho": rho, "alpha": alpha, "gamma": gamma, "eta": eta}
    checked = (None if value is None else number(name, value, GAIN_RANGES[name]) for name, value in given.items())
    return _search(topology, tuple(checked))


@functools.lru_cache(maxsize=64)
def choose_theta(topology: Topology, gains: Gains, *, wraps: bool = False) -> float:
    """Return the quickest theta that is safe with these gains, or 0."""
    if topology.size == 1:
        return 0.0
    model = _model(topology, True)
    rows = np.array([(*astuple(gains), theta) for theta in _THETAS if wraps or theta <= _HIGHEST_PLAIN_THETA])
    safe = model.safe(rows[model.usual(rows).argsort(kind="stable")])
    return float(safe[0, 4]) if len(safe) else 0.0


@functools.lru_cache(maxsize=64)
def needs_filters(topology: Topology, gains: Gains, theta: float) -> bool:
    """Whether theta = 1, with a lower eta in its place, is unsafe on this graph, as on a long ring."""
    row = np.array([(gains.rho, gains.alpha, gains.gamma, gains.eta * theta, 1.0)])
    return topology.size > 1 and not (theta and len(_model(topology, True).safe(row)))


def complete_gains(topology: Topology, given: Mapping[str, float | None]) -> Gains:
    """Like `choose_gains`, with a warning if the user's own values are predicted to diverge."""
    gains = choose_gains(topology, **given)
    if any(value is not None for value in given.values()):
        usual, harsh = predicted_factors(topology, given)
        if max(usual, harsh) >= 1:
            when = "even with little delay" if usual >= 1 else "under long delays, bursts or a straggler"
            warnings.warn(
                f"{gains} is predicted to diverge on this graph {when}, at lr = 0.5 / L. "
                "Leave rho, alpha, gamma and eta out to get safe ones",
                RuntimeWarning,
                stacklevel=3,
            )
    return gains


def convergence_factor(
    topology: Topology,
    curvature: ArrayLike = 0.5,
    *,
    active: Collection[int] = (),
    delay: float = 0.0,
    burst: int = 1,
    rho: float | None = None,
    alpha: float | None = None,
    gamma: float | None = None,
    eta: float | None = None,
) -> float:
    """Return the factor by which the error of a quadratic problem shrinks a step; over 1, it diverges.

    This is exact without delay. With delay it describes the mean error. It takes rho to be constant.

    Args:
        curvature: lr times the second derivative: a number, or one for each rank.
        active: the ranks whose constraint is active along this direction.
        delay: the mean age of the values that a rank holds, in steps.
        burst: the steps that ranks take on the same messages.
        rho, alpha, gamma, eta: as for `AsyDAGP`.
    """
    size = topology.size
    curvatures = np.asarray(curvature, dtype=float)
    if curvatures.shape not in ((), (size,)) or not ((curvatures >= 0) & (curvatures < np.inf)).all():
        raise ValueError(f"curvature must be one non-negative number or {size} of them, got {curvature!r}")
    if not set(active) <= set(range(size)):
        raise ValueError(f"active must hold ranks from 0 to {size - 1}, got {active!r}")
    curvatures, free = np.broadcast_to(curvatures, size), ~np.isin(np.arange(size), list(active))
    timing = number("delay", delay, "[0, inf)"), integer("burst", burst, 1)
    chosen = choose_gains(topology, rho=rho, alpha=alpha, gamma=gamma, eta=eta)
    gains = np.array([*astuple(chosen), choose_theta(topology, chosen) if rho is None else 0.0])
    if size == 1:
        return float(abs(1 - curvatures[0]) * free[0])
    return exact_factor(topology, gains, curvatures, free, hub_damping(topology) if rho is None else 1.0, *timing)


def predicted_factors(topology: Topology, given: Mapping[str, float | None]) -> tuple[float, float]:
    """Return the worst factor of the disagreement between ranks, in usual and in harsh conditions."""
    if topology.size == 1:
        return 0.0, 0.0
    model = _model(topology, given["rho"] is None)
    row = np.array([(*astuple(choose_gains(topology, **given)), 0.0)])
    return float(model.usual(row)[0]), float(model.harsh(row)[0])


class _Model:
    """`adapts` says that rho is left out, so that it fades and hubs are damped."""

    def __init__(self, topology: Topology, adapts: bool) -> None:
        self._size, self._fades = topology.size, adapts
        weights = influence(topology)
        central = weights.prod(0).argmax()
        self._shares = weights[0, central], weights[1, central]
        self._damping = hub_damping(topology)[central] if adapts else 1.0
        every = modes(topology)
        # Of the modes at about the same distance from 1, the least damped one decides.
        bands = np.floor(2 * np.log2(np.abs(1 - every)))
        self._modes = np.array([max(every[bands == band], key=abs) for band in np.unique(bands)])

    def usual(self, gains: np.ndarray) -> np.ndarray:
        factors = [modal_factors(gains, self._modes, c, _USUAL_DELAY) for c in _USUAL_CURVATURES]
        return np.max(factors, 0)

    def harsh(self, gains: np.ndarray) -> np.ndarray:
        return np.max([factors(gains) for factors in self._scenarios()], 0)

    def safe(self, gains: np.ndarray) -> np.ndarray:
        """Return the rows that are stable in every harsh condition."""
        for margin, factors in itertools.product((_ALPHA_MARGIN, 1.0), self._scenarios()):
            gains = gains[factors(gains * [1, margin, 1, 1, 1]) < 1 - 1e-9] if len(gains) else gains
        return gains

    def best(self, gains: np.ndarray) -> np.ndarray:
        """Return the quickest safe row, or failing that the least unsafe."""
        # The ranks' mean descends at lr alpha / (alpha + rho), so a large rho slows a flat direction.
        descent = (1 + gains[:, 0] / gains[:, 1]) / _FLAT_CURVATURE
        agreement = 1 / np.maximum(1 - self.usual(gains), 1e-15)
        ranked = gains[(descent + agreement).argsort(kind="stable")]
        for rows in np.split(ranked, [4, 16, 64]):
            if len(safe := self.safe(rows)):
                return safe[0]
        return ranked[self.harsh(ranked).argmin()]

    def _scenarios(self) -> Iterator[Callable[[np.ndarray], np.ndarray]]:
        for slowness, pair in itertools.product(_SLOWNESS, _STRAGGLER_CURVATURES):
            if self._fades or slowness <= FADED_STEPS:
                yield functools.partial(
                    straggler_factors,
                    size=self._size,
                    shares=self._shares,
                    damping=self._damping,
                    curvatures=pair,
                    slowness=slowness,
                    fades=self._fades,
                )
        for (delay, burst), curvature in itertools.product(_HARSH_TIMINGS, _HARSH_CURVATURES):
            yield functools.partial(modal_factors, mode=self._modes, curvature=curvature, delay=delay, burst=burst)
        for latency, curvature in itertools.product(_LATENCIES, _HARSH_CURVATURES):
            yield functools.partial(latency_factors, mode=self._modes, curvature=curvature, latency=latency)


_model = functools.lru_cache(maxsize=16)(_Model)


@functools.lru_cache(maxsize=64)
def _search(topology: Topology, given: tuple[float | None, ...]) -> Gains:
    options = [
        values if value is None else np.array([value])
        for values, value in zip(_CANDIDATES.values(), given, strict=True)
    ]
    best = np.array([values[0] for values in options])
    if topology.size > 1 and None in given:
        # A coarse grid of rho and alpha, then the winner's surroundings in all four.
        model = _model(topology, given[0] is None)
        coarse = [options[0][::2], options[1][::2], options[2][:1], options[3][:1]]
        best = model.best(np.array(list(itertools.product(*coarse, [0.0]))))
        near = [values[np.abs(np.log2(values / best[i])) < 0.6] for i, values in enumerate(options[:2])]
        best = model.best(np.array(list(itertools.product(*near, *options[2:], [0.0]))))[:4]
    return Gains(*(float(f"{chosen:.3g}") if own is None else own for chosen, own in zip(best, given, strict=True)))
