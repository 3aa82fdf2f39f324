import itertools

import numpy as np
import pytest
import torch

from examples.paper import problems, robustness
from tests.method import test_rule
from tests.support import quadratic
from torch_asydagp import Topology
from torch_asydagp.simulation import Network, Problem, Simulation, methods

UNEVEN = Network(compute=lambda rng, nodes, steps: rng.integers(1, 3 + nodes), delay=2.0)


def own_problem(size, constrained=False, x0=None):
    losses = [lambda x, rank=rank: quadratic.loss(rank, x) for rank in range(size)]
    sets = [quadratic.rank_set(rank) for rank in range(size)] if constrained else None
    return Problem(losses, torch.zeros(quadratic.DIMENSION) if x0 is None else x0, sets)


@pytest.mark.parametrize("messages", ["mean", "newest"])
def test_it_takes_the_steps_of_the_papers_equations(messages):
    turns = [[time for time, v in enumerate(test_rule.SCHEDULE, 1) if v == node] for node in range(3)]
    gaps = [np.diff([0, *times, 1000]) for times in turns]
    network = Network(lambda rng, nodes, steps: [gaps[node][step] for node, step in zip(nodes, steps, strict=True)])
    gains = {name: getattr(test_rule, name.upper()) for name in ("rho", "alpha", "gamma", "eta")}
    problem = own_problem(3, True, np.arange(3.0)[:, None] * np.ones(quadratic.DIMENSION))
    method = methods.AsyDAGP(test_rule.MU, messages=messages, **gains)
    simulation = Simulation(problem, Topology.from_edges(3, test_rule.EDGES), method, network).run(time=100)
    expected = [history[-1][0] for history in test_rule.algorithm_2(messages)]
    np.testing.assert_allclose(simulation.x, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "topology", "constrained", "atol"),
    [
        (methods.AsyDAGP(0.25), Topology.random(4, 0.5), True, 1e-6),
        (methods.DAGP(0.25, rho=0.1, alpha=0.2), Topology.random(4, 0.5), True, 1e-6),
        (methods.APPG(0.05), Topology.random(4, 0.5), False, 1e-6),
        (methods.AsySPA(0.1, decay=0.5), Topology.complete(4), False, 0.03),
        (methods.AsyPGExtra(0.25), Topology.ring(4, two_way=True), True, 1e-6),
    ],
    ids=lambda value: type(value).__name__,
)
def test_each_method_reaches_the_solvers_optimum_on_a_users_own_losses(method, topology, constrained, atol):
    simulation = Simulation(own_problem(4, constrained), topology, method, UNEVEN).run(steps=1200)
    np.testing.assert_allclose(simulation.x, [quadratic.optimum(range(4), constrained)] * 4, atol=atol)


def test_appg_does_not_survive_lost_messages():
    problem = problems.Quadratic(np.full(4, 0.5))
    simulation = Simulation(problem, Topology.complete(4), methods.APPG(0.2), Network(drop=0.3)).run(steps=1000)
    assert np.abs(simulation.x - problem.optimum).max() > 1e-2


def test_runs_follow_the_seed_and_can_be_sampled():
    def make(seed):
        problem, network = problems.Synthetic(4), Network([1, 2, 3, 4], delay=3.0, drop=0.2)
        return Simulation(problem, Topology.ring(4), methods.AsyDAGP(0.05), network, seed=seed)

    whole = make(0).run(time=120)
    assert np.array_equal(whole.x, make(0).run(time=50).run(time=120).x)
    assert not np.array_equal(whole.x, make(1).run(time=120).x)
    assert whole.steps.tolist() == [120, 60, 40, 30] and whole.messages == 250


def test_a_delayed_message_holds_the_values_of_when_it_was_sent():
    """Node 0 runs off along its gradient. Node 1 has a flat loss, so its first move shows what it heard."""
    problem = Problem([lambda x: -x.sum(), lambda x: 0 * x.sum()], np.zeros(1))
    network = Network(delay=lambda rng, src, dst: np.full(len(src), 9.5))
    simulation = Simulation(problem, Topology.ring(2), methods.AsyDAGP(0.25, rho=0.1), network, trace=True)
    first = simulation.run(steps=1).x[0, 0]
    assert simulation.run(steps=10).x[1, 0] == 0 and simulation.x[0, 0] > first
    assert simulation.run(steps=11).x[1, 0] == first / 2 == 0.125
    assert sorted(simulation.trace) == [(0, 1, 1, 10), (1, 0, 1, 10)]


def test_a_synchronous_round_waits_for_the_slowest_node_and_message():
    network = Network([1, 5, 2], delay=lambda rng, src, dst: 1.0 + src)
    simulation = Simulation(own_problem(3), Topology.ring(3), methods.DAGP(0.1, rho=0.1, alpha=0.1), network)
    assert simulation.run(steps=3).time == 5 + 2 * (3 + 5)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Simulation(own_problem(3), Topology.ring(4), methods.AsyDAGP(0.1)), "3 nodes and the topology 4"),
        (lambda: Simulation(own_problem(3, True), Topology.ring(3), methods.APPG(0.1)), "cannot handle constraints"),
        (lambda: Simulation(own_problem(3), Topology.ring(3), methods.AsyPGExtra(0.1)), "undirected"),
        (lambda: Simulation(own_problem(3), Topology.ring(3), methods.APPG(0.1), Network([1, 1])), "shape"),
        (lambda: Simulation(own_problem(3), Topology.ring(3), methods.APPG(0.1), Network(0)), "positive"),
        (lambda: Simulation(own_problem(2), Topology.ring(2), methods.AsyDAGP(50.0)).run(steps=999), "diverged"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    with pytest.raises((ValueError, FloatingPointError), match=message):
        attempt()


def test_the_batched_problems_agree_with_autograd():
    for problem in (problems.Synthetic(3, ridge=0.5), problems.Logistic(3), problems.Quadratic(np.ones(3))):
        nodes, x = np.array([2, 0]), np.random.default_rng(0).normal(size=(2, problem.x0.shape[1]))
        np.testing.assert_allclose(problem.gradients(nodes, x), Problem.gradients(problem, nodes, x), atol=1e-12)
        np.testing.assert_allclose(problem.project(nodes, x), Problem.project(problem, nodes, x), atol=1e-12)


# Each graph and each condition once on either problem. examples/paper/robustness.py runs them all.
QUICK_CASES = [
    *zip(itertools.repeat("strongly convex"), robustness.GRAPHS, [8, 8, 16, 4, 4, 16], robustness.CONDITIONS),
    *zip(itertools.repeat("log-cosh"), reversed(robustness.GRAPHS), [32, 8, 16, 2, 2, 4], robustness.CONDITIONS),
    ("log-cosh", "star", 16, "10x slower"),
]


@pytest.mark.parametrize(("kind", "graph", "size", "condition"), QUICK_CASES)
def test_default_gains_reach_the_solvers_optimum(kind, graph, size, condition):
    assert robustness.run_case(kind, graph, size, condition, budget=50_000) <= 50_000


def test_a_constant_latency_does_not_set_the_trackers_ringing():
    assert robustness.run_case("strongly convex", "complete", 4, "latency 3", budget=2000) <= 2000


def test_a_set_that_nearly_touches_the_optimum_makes_no_plateau(monkeypatch):
    assert robustness.run_case("strongly convex", "exponential", 64, "equal", 4500, seed=107) <= 4500
    monkeypatch.setattr("torch_asydagp.method.policy.FEWEST_RANKS", 1000)
    assert robustness.run_case("strongly convex", "exponential", 64, "equal", 4500, seed=107) == float("inf")


def test_ranks_that_have_the_same_sets_stay_at_the_optimum():
    simulation = Simulation(own_problem(16, constrained=True), Topology.exponential(16), methods.AsyDAGP(quadratic.LR))
    assert np.abs(simulation.run(steps=1500).x - quadratic.optimum(range(16), constrained=True)).max() < 1e-9


def test_urging_starts_no_lasting_swing_on_a_flat_loss():
    assert robustness.run_case("log-cosh", "complete", 32, "equal", 4000, seed=102) <= 4000
