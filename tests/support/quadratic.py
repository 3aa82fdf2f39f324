"""A small least-squares problem with different data and a different active set on each rank."""

import functools

import numpy as np
import torch

from torch_asydagp import AsyDAGP, constraints

DIMENSION = 6
LR = 0.25


@functools.cache
def data(rank):
    rng = np.random.default_rng(rank)
    matrix = np.eye(DIMENSION) + 0.15 * rng.normal(size=(DIMENSION, DIMENSION))
    return matrix, 3.0 - np.arange(DIMENSION) / 3 + rng.normal(size=DIMENSION)


def loss(rank, x):
    matrix, target = (torch.from_numpy(array).to(x.dtype) for array in data(rank))
    return (matrix @ x - target).square().sum() / 2


def normal(rank):
    return np.eye(DIMENSION)[rank % DIMENSION] + 0.05


def rank_set(rank):
    return constraints.HalfSpace(normal(rank), 1.0)


def optimum(ranks, constrained=False, ridge=0.0, weights=None):
    import cvxpy as cp  # Slow to import, and the ranks never need it.

    x = cp.Variable(DIMENSION)
    shares = {rank: 1 if weights is None else weights[rank] for rank in ranks}
    total = sum(share * cp.sum_squares(data(rank)[0] @ x - data(rank)[1]) for rank, share in shares.items())
    mean = total / (2 * sum(shares.values()))
    limits = [normal(rank) @ x <= 1 for rank in ranks if constrained]
    objective = cp.Minimize(mean + ridge / 2 * cp.sum_squares(x))
    cp.Problem(objective, limits).solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


def variable(value=0.0, dtype=torch.float64):
    return torch.full((DIMENSION,), value, dtype=dtype, requires_grad=True)


def make(rank, constrained=False, **options):
    x = variable()
    return x, AsyDAGP([x], lr=LR, constraint=rank_set(rank) if constrained else None, **options)


def step(rank, x, opt):
    opt.zero_grad()
    loss(rank, x).backward()
    opt.step()


def solve(rank, x, opt, tol=1e-8):
    for _ in opt.steps(tol=tol):
        step(rank, x, opt)
    return opt.finish()


def values(x):
    return x.detach().double().numpy().copy()


def assert_all_at(points, expected, atol=1e-6):
    """The ranks hold identical parameters, and these are the expected ones."""
    for point in points:
        np.testing.assert_array_equal(point, points[0])
    np.testing.assert_allclose(points[0], expected, atol=atol, rtol=0)
