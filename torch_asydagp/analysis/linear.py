"""The update, linearised along one direction, and its convergence factor.

A rank's state is (x, lr g, lr h, lr p, a, b), where a and b stand for the weighted means of what it holds
from its in-neighbours. Scaled so, lr appears only in the curvature `c = lr f''`. A factor is the error's
shrinkage a step: under 1 converges. Functions on arrays of gains take a last axis (rho, alpha, gamma, eta).
"""


import numpy as np
from numpy.typing import ArrayLike

from ..topology import Topology
from ..update import SELF_WEIGHT, fading

_HEAVIEST_UNDAMPED = 1.5  # Times an even share.
_X, _G, _H, _P, _A, _B = np.eye(6)


def exact_factor(
    topology: Topology, gains: np.ndarray, curvatures: np.ndarray, free: np.ndarray, delay: float, burst: int
) -> float:
    """Return the factor of the whole network, given each rank's gains, curvature, and whether it is free."""
    local = np.linalg.matrix_power(_local(gains, curvatures, free), burst)
    step = _coupled(local, *adjacency(topology), delay)
    # Some states never shrink and do no harm: p's level, how active ranks split the multiplier, a flat loss.
    neutral = int((~free).sum()) or 1 + int(not curvatures.any())
    kept = (6 if delay else 4) * topology.size
    return float(_radius(step[:kept, :kept], neutral) ** (1 / burst))


def spectral_gap(topology: Topology) -> float:
    """One minus the second largest eigenvalue, by size, of I - W or I - Q: how fast gossip alone mixes."""
    return float(1 - np.abs(1 - SELF_WEIGHT * (1 - modes(topology))).max()) if topology.size > 1 else 1.0


def adjacency(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """Return the off-diagonal parts of W and Q, scaled to be row- and column-stochastic."""
    w, q = (np.eye(topology.size) - matrix / SELF_WEIGHT for matrix in topology.matrices())
    return w, q


def modes(topology: Topology) -> np.ndarray:
    """Return the eigenvalues of both adjacencies, other than 1: the ways in which ranks can disagree."""
    found = []
    for matrix in adjacency(topology):
        values = np.linalg.eigvals(matrix)
        found.append(np.delete(values, np.abs(values - 1).argmin()))
    values = np.concatenate(found).round(9)
    return np.unique(values.real + 1j * np.abs(values.imag))


def modal_factors(
    gains: np.ndarray, mode: np.ndarray, curvature: float | None, delay: float = 0.0, burst: int = 1
) -> np.ndarray:
    """Return each set of gains' worst factor over the modes, when all ranks have one curvature.

    None stands for an active constraint on every rank. This is exact when W and Q share their
    eigenvectors, as on every graph whose ranks all look alike, and an estimate on the others.
    """
    local = np.linalg.matrix_power(_local(gains, curvature or 0.0, curvature is not None), burst)
    coupling = mode[:, None, None]
    step = _coupled(local[:, None, None], coupling, coupling, delay)
    radii = _radius(step if delay else step[..., :4, :4], int(curvature is None))
    return radii.max(1) ** (1 / burst)


def influence(topology: Topology) -> np.ndarray:
    """Return how much each rank weighs against all the others together: in x's mean, then in p's flow."""
    w, q = adjacency(topology)
    ones = np.ones(topology.size)
    weights = np.array([np.linalg.solve(np.eye(topology.size) - walk + 1, ones) for walk in (w.T, q)])
    return weights / np.maximum(1 - weights, 0.5)


def hub_damping(topology: Topology) -> np.ndarray:
    """Return each rank's factor on a default alpha. It is under 1 only where the flow of p converges.

    A hub's h gathers the gradients of many ranks, so at the common alpha a slow hub would overshoot.
    """
    return 1 / np.maximum(1, influence(topology)[1] * (topology.size - 1) / _HEAVIEST_UNDAMPED)


def straggler_factors(
    gains: np.ndarray,
    size: int,
    shares: tuple[float, float],
    damping: float,
    curvatures: tuple[float | None, float | None],
    slowness: int,
    *,
    fades: bool,
) -> np.ndarray:
    """Return the factor for each of a straggler's steps, with all other ranks lumped into one crowd.

    The crowd takes `slowness` steps to its one, and `shares` are the straggler's `influence`, and `damping`
    its factor on alpha. `curvatures` are its own and the crowd's; one may be None, for an active constraint.
    Without fading this is exact on a complete graph, and on a star with a slow hub.
    """
    pulls = np.array([[0, 1], [shares[0], 1 - shares[0]]])
    pushes = np.array([[0, shares[1] * (size - 1)], [1 / (size - 1), 1 - shares[1]]])

    def step(slow: np.ndarray, fade: float) -> np.ndarray:
        crowd = _local(gains * [fade, 1, 1, 1], curvatures[1] or 0.0, curvatures[1] is not None)
        return _coupled(np.stack(np.broadcast_arrays(slow, crowd), 1), pulls, pushes, 0)[:, :8, :8]

    period = np.eye(8)
    for ages in np.split(np.arange(1, slowness), [5, 10, 25]):
        if len(ages):
            waiting = step(np.eye(6), fading(ages).mean() if fades else 1.0)
            period = np.linalg.matrix_power(waiting, len(ages)) @ period
    slow = _local(gains * [1, damping, 1, 1], curvatures[0] or 0.0, curvatures[0] is not None)
    return _radius(step(slow, fading(slowness) if fades else 1.0) @ period, 1)


def _local(gains: np.ndarray, curvature: ArrayLike, free: ArrayLike) -> np.ndarray:
    """One rank's step as a 6 by 6 matrix, which leaves a and b as they are."""
    rho, alpha, gamma, eta = np.moveaxis(gains, -1, 0)[..., None]
    mixed = _X - SELF_WEIGHT * (_X - _A)
    flow = SELF_WEIGHT * (_B - _P)
    x = np.asarray(free)[..., None] * (mixed - np.asarray(curvature)[..., None] * _X + _G)
    g = _G + rho * (mixed - x) + alpha * (_H - _G)
    h = gamma * _H + flow
    p = _P + eta * flow + eta * (gamma - 1) * _G
    return np.stack(np.broadcast_arrays(x, g, h, p, _A, _B), -2)


def _coupled(local: np.ndarray, pulls: np.ndarray, pushes: np.ndarray, delay: float) -> np.ndarray:
    """Join the ranks' local steps: first each refreshes its a and b, with probability 1 / (1 + delay)."""
    size = pulls.shape[-1]
    fresh = 1 / (1 + delay)
    listen = (
        np.kron(np.diag([1, 1, 1, 1, 1 - fresh, 1 - fresh]), np.eye(size))
        + np.kron(np.outer(_A, _X), fresh * pulls)
        + np.kron(np.outer(_B, _P), fresh * pushes)
    )
    blocks = np.einsum("...vij,vu->...ivju", local, np.eye(size))
    return blocks.reshape(*blocks.shape[:-4], 6 * size, 6 * size) @ listen


def _radius(step: np.ndarray, neutral: int) -> np.ndarray:
    """Return the spectral radius, leaving out the `neutral` eigenvalues nearest to 1."""
    values = np.linalg.eigvals(step)
    order = np.abs(values - 1).argsort(-1)
    return np.abs(np.take_along_axis(values, order[..., neutral:], -1)).max(-1)
