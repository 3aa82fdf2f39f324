"""The optimizer against the paper's equations, and against its known optima, on real ranks."""

import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, Topology, constraints

EDGES = [(0, 1), (0, 2), (1, 2), (2, 0)]
W = np.array([[2, 0, -2], [-2, 2, 0], [-1, -1, 2]]) / 4
Q = np.array([[2, 0, -2], [-1, 2, 0], [-1, -2, 2]]) / 4
MU, RHO, ALPHA, GAMMA, ETA = 0.2, 0.05, 0.3, 0.4, 0.9
SCHEDULE = [0, 1, 2, 0, 0, 0, 2, 1, 1, 2, 2, 0, 1, 2]  # Buffers come to hold none, one and several messages.


def algorithm_2(messages):
    """The paper's Algorithm 2, except that a[v][u] starts at v's own x."""
    x = [np.full(quadratic.DIMENSION, float(v)) for v in range(3)]
    g, h, p = ([0 * x[0]] * 3 for _ in range(3))
    a, b = [[x[v]] * 3 for v in range(3)], [[0 * x[0]] * 3 for _ in range(3)]
    buffers, history = {edge: [] for edge in EDGES}, [[], [], []]
    for v in SCHEDULE:
        a[v][v], b[v][v] = x[v], p[v]
        for u in range(3):
            if held := buffers.get((u, v)):
                a[v][u], b[v][u] = np.mean(held, 0) if messages == "mean" else held[-1]
                held.clear()
        matrix, target = quadratic.data(v)
        gradient, c = matrix.T @ (matrix @ x[v] - target), quadratic.normal(v)
        z = x[v] - W[v] @ a[v] - MU * (gradient - g[v])
        x[v] = z - max(0, c @ z - 1) * c / (c @ c)
        g[v], h[v], p[v] = (
            g[v] + RHO * (gradient - g[v]) + RHO / MU * (z - x[v]) + ALPHA * (h[v] - g[v]),
            GAMMA * h[v] - Q[v] @ b[v],
            p[v] - ETA * Q[v] @ b[v] + ETA * (GAMMA - 1) * g[v],
        )
        for edge in EDGES:
            if edge[0] == v:
                buffers[edge].append((x[v], p[v]))
        history[v].append([x[v], g[v], h[v], p[v]])
    return history


def follow_schedule(rank, messages, wraps):
    x, history = quadratic.variable(float(rank)), []
    gains = {"rho": RHO, "alpha": ALPHA, "gamma": GAMMA, "eta": ETA}
    options = {"topology": Topology.from_edges(3, EDGES), "init_sync": False, "messages": messages}
    source = [torch.optim.SGD([x], lr=MU)] if wraps else [[x], MU]
    with AsyDAGP(*source, constraint=quadratic.rank_set(rank), **options, **gains) as opt:
        for turn, v in enumerate(SCHEDULE):
            if v == rank:
                quadratic.step(rank, x, opt)
                vectors = opt.state_dict()["asydagp"]["vectors"]
                history.append([quadratic.values(vector) for vector in (x, *map(vectors.get, "ghp"))])
            while (v, rank) in EDGES and opt.stats()[f"messages/from_{v}"] < SCHEDULE[: turn + 1].count(v):
                time.sleep(0.001)
            dist.barrier()
    return history


@pytest.mark.processes
@pytest.mark.parametrize("messages", ["mean", "newest"])
@pytest.mark.parametrize("wraps", [False, True])
def test_every_step_equals_the_papers_equations(messages, wraps):
    for actual, expected in zip(run(3, follow_schedule, messages, wraps), algorithm_2(messages), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-13, rtol=0)


def test_a_world_of_one_is_projected_gradient_descent():
    x, expected = quadratic.variable(), np.zeros(quadratic.DIMENSION)
    opt = AsyDAGP([x], lr=0.1, constraint=constraints.Box(-1, 1))
    matrix, target = quadratic.data(0)
    for _ in opt.steps(20):
        quadratic.step(0, x, opt)
        expected = np.clip(expected - 0.1 * matrix.T @ (matrix @ expected - target), -1, 1)
    assert opt.finish().steps == {0: 20}
    np.testing.assert_allclose(quadratic.values(x), expected, atol=1e-14)


@pytest.mark.processes
@pytest.mark.soak
def test_log_cosh_with_half_spaces_on_an_unbalanced_graph():
    from scipy.optimize import LinearConstraint, minimize

    rng = np.random.default_rng(9)  # Two sets are active and none nearly so, which would take far longer.
    a, c = rng.normal(size=(2, 6, 3))
    b, d = 2 * rng.normal(size=6), c @ rng.normal(size=3) + rng.uniform(size=6)
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 2), (0, 3), (0, 4), (1, 4)]

    def train(rank):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        own_set, lr = constraints.HalfSpace(c[rank], d[rank]), 0.5 / (a**2).sum(1).max()
        with AsyDAGP([x], lr=lr, constraint=own_set, topology=Topology.from_edges(6, edges)) as opt:
            for _ in opt.steps(tol=1e-8):
                opt.zero_grad()
                (torch.from_numpy(a[rank]) @ x - b[rank]).cosh().log().backward()
                opt.step()
        return quadratic.values(x)

    solver = minimize(
        lambda x: np.log(np.cosh(a @ x - b)).mean(),
        np.zeros(3),
        jac=lambda x: a.T @ np.tanh(a @ x - b) / 6,
        constraints=LinearConstraint(c, ub=d),
        method="SLSQP",
        tol=1e-15,
    )
    assert (c @ solver.x - d).max() > -1e-9, "a constraint is active"
    quadratic.assert_all_at(run(6, train), solver.x, atol=1e-5)


@pytest.mark.processes
@pytest.mark.parametrize("options", [{"pace": 0}, {"messages": "mean"}, {"compress": True}])
def test_options_keep_the_optimum(options):
    def train(rank):
        x, opt = quadratic.make(rank, constrained=True, **options)
        quadratic.solve(rank, x, opt)
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), quadratic.optimum(range(2), constrained=True))


@pytest.mark.processes
def test_parameters_larger_than_a_tile_and_a_packet_window():
    shapes = [(700, 300), (5,), (), (0, 3), (1, 70_000)]

    def targets(rank):
        generator = torch.Generator().manual_seed(rank)
        return [torch.randn(shape, generator=generator) for shape in shapes]

    def train(rank):
        params = [torch.zeros(shape, requires_grad=True) for shape in shapes]
        own = targets(rank)
        with AsyDAGP(params, lr=0.4, constraint=constraints.NonNegative()) as opt:
            for _ in opt.steps(tol=1e-3):
                for param, target in zip(params, own, strict=True):
                    param.grad = param.detach() - target
                opt.step()
        return [param.detach() for param in params]

    expected = [((first + second) / 2).clamp_min(0) for first, second in zip(targets(0), targets(1), strict=True)]
    torch.testing.assert_close(run(2, train)[1], expected, atol=1e-3, rtol=0)
