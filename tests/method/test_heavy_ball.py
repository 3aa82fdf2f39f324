"""SGD with momentum on exact gradients, against a linear solve and against heavy ball on the mean gradient."""

import contextlib
import functools
import itertools

import pytest
import torch

from tests.support.virtual import Network
from torch_asydagp import Topology, constraints

VALUES = 12
TIMINGS = {
    "staggered": {},
    "latency": {"delay": 3.0},
    "loss": {"drop": 0.5},
    "straggler": {"compute": lambda rank, time: 5 if rank == 0 else 1},
}


class Problem:
    """Unlike quadratics, whose mean has curvatures from about `flattest` to 1."""

    def __init__(self, size, flattest=0.02):
        draw = functools.partial(torch.randn, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
        roots = (torch.eye(VALUES) + 0.15 * draw(size, VALUES, VALUES)) * torch.logspace(1, 0, VALUES, flattest**0.5)
        self.hessians, self.targets = roots.mT @ roots, draw(size, VALUES)
        self.hessians /= torch.linalg.eigvalsh(self.hessians.mean(0))[-1]
        self.optimum = torch.linalg.solve(self.hessians.mean(0), self.targets.mean(0))

    def gradient(self, rank, x):
        return self.hessians[rank] @ x - self.targets[rank]

    def is_solved(self, points, tolerance):
        return (points - self.optimum).norm(dim=-1).max() < tolerance * self.optimum.norm()

    def steps_on(self, network, tolerance):
        steps = 0
        while not self.is_solved(network.run(self.gradient, 5), tolerance):
            steps += 5
            assert steps < 2000
        return steps + 5

    def steps_centrally(self, make_inner, tolerance):
        inner, steps = make_inner([x := torch.zeros(VALUES, dtype=torch.float64, requires_grad=True)]), 0
        while not self.is_solved(x.detach(), tolerance):
            x.grad, steps = sum(self.gradient(rank, x.detach()) for rank in range(4)) / 4, steps + 1
            inner.step()
        return steps


def heavy_ball(lr, momentum=0.7):
    return functools.partial(torch.optim.SGD, lr=lr, momentum=momentum)


def start(topology, make_inner, **options):
    return Network(topology, torch.zeros(VALUES, dtype=torch.float64), make_inner, **options)


def long_steppers(network):
    return [node.rank for node in network.nodes if node.exchange.policy.heavy_ball.is_on]


@pytest.mark.parametrize(("timing", "ratio"), [("staggered", 1.5), ("straggler", 2.5)])
def test_momentum_saves_nearly_the_steps_that_it_does_under_ddp(timing, ratio):
    problem, make_inner = Problem(4), heavy_ball(0.8)
    steps = problem.steps_on(start(Topology.complete(4), make_inner, **TIMINGS[timing]), 1e-6)
    assert steps < ratio * problem.steps_centrally(make_inner, 1e-6)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("topology", [Topology.ring(2), Topology.exponential(5), Topology.star(4)], ids=repr)
def test_it_stays_exact_and_stays_there(topology, timing):
    problem, network = Problem(topology.size, 0.3), start(topology, heavy_ball(0.4, 0.5), **TIMINGS[timing])
    problem.steps_on(network, 1e-9)
    assert problem.is_solved(network.run(problem.gradient, 200), 1e-9)


def test_an_lr_near_ddps_limit_is_shortened_until_it_converges():
    problem, network = Problem(4), start(4, heavy_ball(2.0), delay=0.5)
    problem.steps_on(network, 1e-6)
    assert min(node.exchange.policy.heavy_ball.length for node in network.nodes) < 1


def test_a_constrained_rank_keeps_its_short_steps_and_all_reach_the_optimum():
    problem = Problem(4)
    level = problem.optimum.sum() - 5
    ones = torch.ones(VALUES, dtype=torch.float64)
    pull = torch.linalg.solve(problem.hessians.mean(0), ones)
    problem.optimum -= 5 * pull / pull.sum()
    network = start(4, heavy_ball(0.3), delay=1, sets=lambda rank: None if rank else constraints.HalfSpace(ones, level))
    problem.steps_on(network, 1e-8)
    assert long_steppers(network) == [1, 2, 3]


@pytest.mark.parametrize(
    ("make_inner", "gains"),
    [(heavy_ball(0.3, 0.0), {}), (functools.partial(torch.optim.Adam, lr=0.01), {}), (heavy_ball(0.3), {"rho": 0.1})],
    ids=["no momentum", "Adam", "the paper's rule"],
)
def test_other_optimizers_are_not_probed(make_inner, gains):
    problem, network, seen = Problem(4), start(4, make_inner, **gains), []
    network.run(lambda rank, x: seen.append(x.sum().item()) or problem.gradient(rank, x), 10)
    assert not long_steppers(network) and len(set(seen)) == len(seen) - 3, "only the start is seen again"


def test_noise_is_found_wherever_it_is_and_whenever_it_begins():
    """The gauge's sample of a large gradient leaves out its second value."""
    generator, noisy = torch.Generator().manual_seed(0), {0}

    def gradient(rank, x):
        values = x - rank - 1
        values[1] += 30 * torch.randn((), generator=generator) * (rank in noisy)
        return values

    network = Network(3, torch.zeros(20_000), heavy_ball(0.01))
    network.run(gradient, 6)
    assert long_steppers(network) == [1, 2]
    noisy.add(1)
    network.run(gradient, 6)
    assert long_steppers(network) == [2]


def test_clipping_does_not_hide_noise():
    generator, network = torch.Generator().manual_seed(0), start(3, heavy_ball(0.01))
    network.run(lambda rank, x: torch.nn.functional.normalize(torch.randn(VALUES, generator=generator).to(x), dim=0), 6)
    assert not long_steppers(network)


def test_a_loss_that_changes_during_a_probe_is_not_taken_for_noise():
    network = start(3, heavy_ball(0.01))
    network.run(lambda rank, x: x - (1 if network.nodes[rank].steps[rank] < 8 else 2), 16)
    assert long_steppers(network) == [0, 1, 2]


def test_an_error_in_the_optimizer_during_a_probe_loses_nothing():
    def fail_once(*_):
        if next(calls) == 2:
            raise MemoryError

    calls, network = itertools.count(1), Network(2, torch.full((VALUES,), 100.0), heavy_ball(0.01))
    node = network.nodes[0]
    node.stepper.wrapped.inner.register_step_pre_hook(fail_once)
    node.params[0].grad = torch.ones(VALUES)
    for _ in range(3):
        with torch.no_grad(), contextlib.suppress(MemoryError):
            node.step()
    assert next(calls) == 4 and torch.allclose(node.params[0], torch.tensor(100.0), atol=0.2)
