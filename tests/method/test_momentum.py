"""SGD with momentum on exact gradients, against a linear solve and against heavy ball on the mean gradient."""

import functools

import pytest
import torch

from tests.support.virtual import Ranks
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
    return Ranks(topology, torch.zeros(VALUES, dtype=torch.float64), make_inner, **options)


@pytest.mark.parametrize(("timing", "ratio"), [("staggered", 1.5), ("straggler", 2.5)])
def test_momentum_saves_nearly_the_steps_that_it_does_under_ddp(timing, ratio):
    problem, make_inner = Problem(4), heavy_ball(0.8)
    steps = problem.steps_on(start(Topology.complete(4), make_inner, **TIMINGS[timing]), 1e-6)
    assert steps < ratio * problem.steps_centrally(make_inner, 1e-6)


@pytest.mark.parametrize(
    ("topology", "timing"),
    [
        pytest.param(topology, timing, marks=[] if timing in quick else pytest.mark.soak)
        for topology, quick in [
            (Topology.ring(2), TIMINGS),
            (Topology.exponential(5), ["straggler"]),
            (Topology.star(4), []),
        ]
        for timing in TIMINGS
    ],
    ids=str,
)
def test_it_stays_exact_and_stays_there(topology, timing):
    problem, network = Problem(topology.size, 0.3), start(topology, heavy_ball(0.4, 0.5), **TIMINGS[timing])
    problem.steps_on(network, 1e-9)
    assert problem.is_solved(network.run(problem.gradient, 200), 1e-9)


@pytest.mark.parametrize(
    "timing",
    [
        {"delay": 0.5},
        TIMINGS["straggler"],
        *(pytest.param(each, marks=pytest.mark.soak) for each in ({}, {"delay": 2.0}, {"send_every": 5})),
    ],
    ids=["short delay", "straggler", "staggered", "long delay", "rare updates"],
)
def test_twice_the_inverse_curvature_converges_as_it_does_under_ddp(timing):
    problem, network = Problem(4), start(4, heavy_ball(2.0), **timing)
    problem.steps_on(network, 1e-5)
    assert problem.is_solved(network.run(problem.gradient, 300), 1e-4), "no swing builds up again"


def test_a_constrained_rank_stays_in_its_set_and_all_reach_the_optimum():
    problem = Problem(4)
    level = problem.optimum.sum() - 5
    ones = torch.ones(VALUES, dtype=torch.float64)
    pull = torch.linalg.solve(problem.hessians.mean(0), ones)
    problem.optimum -= 5 * pull / pull.sum()
    network = start(4, heavy_ball(0.3), delay=1, sets=lambda rank: None if rank else constraints.HalfSpace(ones, level))
    assert all(network.run(problem.gradient, 2)[0].sum() <= level + 1e-12 for _ in range(30))
    problem.steps_on(network, 1e-8)


@pytest.mark.parametrize("make_inner", [heavy_ball(0.3), functools.partial(torch.optim.Adam, lr=0.01)])
def test_no_step_leaves_the_parameters_in_place(make_inner):
    problem, network, seen = Problem(4), start(4, make_inner), []
    network.run(lambda rank, x: seen.append(x.sum().item()) or problem.gradient(rank, x), 40)
    assert len(set(seen)) == len(seen) - 3, "only the start is seen again"


def test_an_error_in_the_optimizer_loses_nothing():
    def fail(*_):
        raise MemoryError

    network = Ranks(2, torch.full((VALUES,), 100.0), heavy_ball(0.01))
    before = network.run(lambda rank, x: torch.full_like(x, 1.0 + rank), 10)
    with network.opts[0]._inner.register_step_pre_hook(fail), pytest.raises(MemoryError):
        network.run(lambda rank, x: torch.full_like(x, 1.0 + rank), 2)
    torch.testing.assert_close(network.run(lambda rank, x: torch.zeros_like(x), 1), before, atol=0.3, rtol=0)
