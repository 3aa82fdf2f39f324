"""`AtMost`, against CVXPY."""

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import quadratic
from tests.support.harness import run
from tests.support.virtual import Ranks
from torch_asydagp import AsyDAGP, Topology, constraints
from torch_asydagp.constraints import AtMost, Intersection

CENTER = np.full(quadratic.DIMENSION, 0.3)


def ball(x, radius=1.0, center=CENTER, **options):
    return AtMost(lambda: (x - torch.as_tensor(center).to(x)).square().sum(), radius**2, **options)


def rank_constraint(rank, x):
    if rank == 0:
        return ball(x, 2.0, name="near")
    if rank == 1:
        bounds = AtMost(lambda: x[:3].logsumexp(0), 1.9), AtMost(lambda: x[3] + x[4], 1.6), AtMost(lambda: x[0], 50.0)
        return Intersection(*bounds, constraints.Box(None, 0.95))
    return None


def solve(ranks, limits):
    import cvxpy as cp

    x = cp.Variable(quadratic.DIMENSION)
    mean = sum(cp.sum_squares(matrix @ x - target) for matrix, target in map(quadratic.data, ranks)) / (2 * len(ranks))
    held = limits(cp, x)
    cp.Problem(cp.Minimize(mean), held).solve(solver=cp.SCS, eps=1e-11, max_iters=200_000)
    return x.value, [float(np.max(each.dual_value)) for each in held]


def all_limits(cp, x):
    return [cp.sum_squares(x - CENTER) <= 4, cp.log_sum_exp(x[:3]) <= 1.9, x[3] + x[4] <= 1.6, x <= 0.95]


@pytest.mark.processes
@pytest.mark.parametrize("wraps", [pytest.param(False, marks=pytest.mark.soak), True])
def test_the_solvers_optimum_and_multipliers(wraps, tmp_path):
    def train(rank):
        x = quadratic.variable()
        source = (torch.optim.SGD([x], 0.1, 0.3),) if wraps else ([x], quadratic.LR)
        opt = AsyDAGP(*source, constraint=rank_constraint(rank, x), writer=tmp_path)
        quadratic.solve(rank, x, opt)
        return quadratic.values(x), opt.stats()

    (points, stats), (expected, multipliers) = zip(*run(3, train), strict=True), solve(range(3), all_limits)
    quadratic.assert_all_at(points, expected)
    found = [stats[0]["multiplier/near"], *(stats[1][f"multiplier/{index}"] for index in range(3))]
    assert found == pytest.approx([*multipliers[:3], 0], abs=1e-5) and min(multipliers[1:]) > 0.01
    assert np.logaddexp.reduce(points[0][:3]) <= 1.9 and points[0][3] + points[0][4] <= 1.6
    events = EventAccumulator(str(tmp_path / "rank1")).Reload()
    assert events.Scalars("asydagp_bound/0")[-1].value == pytest.approx(1.9)
    assert events.Scalars("asydagp_multiplier/0")[-1].value == pytest.approx(multipliers[1], abs=1e-5)


def gradient(rank, x):
    matrix, target = map(torch.from_numpy, quadratic.data(rank))
    return matrix.T @ (matrix @ x - target)


def test_a_bound_that_curves_only_along_its_normal_is_as_quick_as_its_half_space():
    xs = [quadratic.variable() for _ in range(4)]
    sets = lambda rank: None if rank else AtMost(lambda: (20 * xs[0].sum()).exp(), 1.0)  # noqa: E731
    network = Ranks(4, xs.__getitem__, lambda _: quadratic.LR, sets=sets)
    expected, _ = solve(range(4), lambda cp, x: [cp.sum(x) <= 0])
    network.steps_to(gradient, expected, 1e-6, most=800)


@pytest.mark.parametrize(("ranks", "radius"), [(4, 1.0), (4, 0.05), pytest.param(8, 0.3, marks=pytest.mark.soak)])
def test_a_tight_and_strongly_curved_bound_needs_no_smaller_lr(ranks, radius):
    xs = [quadratic.variable() for _ in range(ranks)]
    sets = lambda rank: None if rank else ball(xs[0], radius)  # noqa: E731
    network = Ranks(Topology.exponential(ranks), xs.__getitem__, lambda _: quadratic.LR, sets=sets)
    expected, _ = solve(range(ranks), lambda cp, x: [cp.norm(x - CENTER) <= radius])
    network.steps_to(gradient, expected, 1e-6, most=1000)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_finish_ends_inside_the_bound_from_far_outside_and_gradients_stay(dtype):
    x = quadratic.variable(5.0, dtype)
    bound = ball(x)
    opt, x.grad = AsyDAGP([x], lr=0.1, constraint=Intersection(bound, bound)), torch.ones_like(x)
    opt.step()
    assert torch.equal(x.grad, torch.ones_like(x))
    opt.finish()
    assert 0.99 < bound.function() <= 1


@pytest.mark.processes
def test_bounds_that_cannot_all_hold_are_named_on_every_rank():
    def train(rank):
        x = quadratic.variable()
        opt = AsyDAGP(
            [x], lr=quadratic.LR, constraint=ball(x, 50.0 if rank == 1 else 1.0, rank * np.ones(6), name="home")
        )
        for _ in opt.steps(100):
            quadratic.step(rank, x, opt)
        opt.finish()

    for failure in run(3, train, allow_failures=True):
        assert "ranks 0, 2 cannot all hold" in failure.message and "On rank 2, bound home is" in failure.message


@pytest.mark.soak
def test_a_loop_that_waits_only_for_tol_gives_up_on_a_bound_that_nothing_meets(monkeypatch):
    monkeypatch.setattr("torch_asydagp.job.loop.goal._STALL_ROUNDS", 100)
    x = quadratic.variable(1.0)
    opt = AsyDAGP([x], lr=0.1, constraint=AtMost(lambda: x.square().sum(), -1.0))
    with pytest.warns(RuntimeWarning, match="gives up"), pytest.raises(RuntimeError, match="rank 0 cannot all hold"):
        quadratic.solve(0, x, opt)


def test_a_minibatch_estimate_is_met_on_average_and_finish_says_that_it_cannot_enforce_it():
    x, generator = quadratic.variable(), torch.Generator().manual_seed(0)
    bound = AtMost(lambda: x.sum() + 0.1 * torch.randn((), generator=generator), 1.0)
    opt, sums = AsyDAGP([x], lr=0.1, constraint=bound), []
    for _ in range(300):
        quadratic.step(0, x, opt)
        sums.append(x.sum().item())
    with pytest.warns(RuntimeWarning, match="cannot enforce"):
        opt.finish()
    assert np.mean(sums[100:]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: AtMost(x.sum(), 1), "function of no argument"),
        (lambda x: AtMost(x.sum, float("nan")), "bound must be"),
        (lambda x: AtMost(lambda: x.sum().item(), 1), "differentiable scalar"),
        (lambda x: AtMost(lambda: x * 2, 1), r"shape \(6,\)"),
        (lambda x: AtMost(lambda: (x > 0).float().mean(), 1), "requires_grad=False"),
        (lambda x: AtMost(quadratic.variable().sum, 1), "depends on none"),
        (lambda x: AtMost(lambda: x.sum().log(), 1), "NaN or infinite"),
        (lambda x: Intersection(ball(x, name="a"), ball(x, name="a")), "different names"),
        (lambda x: constraints.PerTensor(ball(x)), "alone or in an Intersection"),
    ],
)
def test_bad_bounds(make, message):
    x = quadratic.variable()
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        AsyDAGP([x], lr=0.1, constraint=make(x))
