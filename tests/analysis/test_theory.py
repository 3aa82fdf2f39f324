"""The paper's matrices against real iterates."""

import itertools
import math

import numpy as np
import pytest

from examples.paper.problems import Quadratic
from torch_asydagp import Topology, constraints
from torch_asydagp.analysis import LQPEP, Gains
from torch_asydagp.simulation import Network, Simulation, methods

pytestmark = pytest.mark.filterwarnings("ignore:Gains.*predicted to diverge")
GAINS = Gains(0.1, 0.7, 0.5, 0.9)
LR, ZETA, CURVATURES = 0.2, 0.001, np.array([1.0, 0.3, 0.6])
UNBALANCED = Topology.from_edges(3, [(0, 1), (0, 2), (1, 2), (2, 0)])


def simulate(topology, network=None):
    problem = Quadratic(CURVATURES)
    problem.constraints[0] = constraints.Box(None, 0.0)
    method = methods.AsyDAGP(LR, messages="mean", **vars(GAINS))
    return problem, Simulation(problem, topology, method, network, trace=True)


def iterates(topology, steps):
    """Return Psi_0, Psi_1, ... without delay, and the gaps that each bounds."""
    problem, simulation = simulate(topology)
    state = [
        [v.copy() for v in (m.x, m.g, m.h, m.p)] for m in (simulation.run(steps=k).method for k in range(steps + 1))
    ]
    best = np.tile(np.minimum(problem.optimum, 0), (3, 1))
    gradients = problem.gradients(np.arange(3), best)
    normals = np.outer([1, 0, 0], -gradients.sum(0))
    g_best = gradients + normals
    p_best = np.linalg.lstsq(topology.matrices()[1], (GAINS.gamma - 1) * g_best, rcond=None)[0]
    x, g, h, p = np.swapaxes(np.array(state) - [best, g_best, g_best, p_best], 0, 1)
    psi = [np.vstack([x[k + 1], p[k + 1], x[k], g[k], h[k], p[k], *[x[k]] * 3, *[p[k]] * 3]) for k in range(steps)]
    gaps = [
        LR * (CURVATURES[:, None] / 2 * after**2 - normals * after).sum()
        + ZETA / 2 * ((after - after[:, None]) ** 2).sum()
        for after in x[1:]
    ]
    return psi, gaps


@pytest.mark.parametrize("free_p", [True, False])
def test_real_iterates_follow_r_bar_and_p_and_obey_the_bound_by_s(free_p):
    model, (psi, gaps) = LQPEP(UNBALANCED, GAINS, LR, 1.0, zeta=ZETA, free_p=free_p), iterates(UNBALANCED, 40)
    for now, after in itertools.pairwise(psi):
        np.testing.assert_allclose(after, model.r_bar @ now + model.p @ model.p.T @ after, atol=1e-12)
    bounds = [-(state * (model.s @ state)).sum() for state in psi]
    assert all(0 <= gap <= bound + 1e-12 for gap, bound in zip(gaps, bounds, strict=True))
    assert sum(bounds) < 4 * sum(gaps), "the bound is not vacuous"


def test_the_constant_bounds_a_real_run_where_it_is_finite():
    constant = LQPEP(Topology.ring(3), GAINS, LR, 1.0, zeta=ZETA, free_p=False).constant(25)
    psi, gaps = iterates(Topology.ring(3), 25)
    assert sum(gaps) <= constant * (psi[0] ** 2).sum() < math.inf


def test_where_nothing_is_certified():
    assert LQPEP(Topology.ring(3), GAINS, LR, 1.0).constant(10) == math.inf, "p is a free input"
    assert LQPEP(Topology.ring(3), GAINS, 3.0, 1.0, free_p=False).constant(10) == math.inf, "lr is over 2 / L"


@pytest.mark.parametrize("free_p", [True, False])
def test_delayed_iterates_follow_the_dynamics_of_their_trace(free_p):
    _, simulation = simulate(Topology.ring(3), Network(delay=1.5))
    model, states = LQPEP(Topology.ring(3), GAINS, LR, 1.0, free_p=free_p), []
    for step in range(13):
        method = simulation.run(steps=step).method
        states.append([vector.copy() for vector in (method.x, method.g, method.h, method.p)])
    x, g, h, p = np.swapaxes(states, 0, 1)
    sources = np.zeros((12, 36, 4))  # All else starts at zero, and a shift to the optimum changes no equation.
    sources[:, :3] = x[1:]
    sources[:, 3:6] = p[1:] * free_p
    psi = np.linalg.solve(np.eye(12 * 36) - model._dynamics(12, simulation.trace), sources.reshape(-1, 4))
    own = psi.reshape(12, 36, 4)
    np.testing.assert_allclose([own[:, 9:12], own[:, 12:15], own[:, 15:18]], [g[:12], h[:12], p[:12]], atol=1e-12)


def test_roots_make_the_transfer_matrix_singular_and_come_in_pairs():
    model = LQPEP(UNBALANCED, GAINS, LR, 1.0)
    roots = model.roots(0.5)
    assert len(roots) >= 12
    for z in roots:
        assert np.linalg.svd(model.transfer_matrix(z, 0.5), compute_uv=False)[-1] < 1e-8
        assert np.abs(roots * z - 1).min() < 1e-4
    assert np.linalg.svd(model.transfer_matrix(0.3 + 0.3j, 0.5), compute_uv=False)[-1] > 1e-5


def test_the_delay_response():
    model = LQPEP(Topology.ring(3), GAINS, LR, 1.0)
    none, short, long = (simulate(Topology.ring(3), Network(delay=d))[1].run(steps=40).trace for d in (0, 0.5, 5))
    assert 0 == model.delay_response(none) < model.delay_response(short) < model.delay_response(long)
    inside = np.array([z for z in model.roots(1.0) if abs(z) < 0.999])
    assert model.delay_response([(0, 1, 1, 3)], [1.0]) == pytest.approx(abs((inside**2 - 1).sum()))
