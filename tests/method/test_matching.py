"""A wrapped optimizer against the same optimizer on the ranks' mean gradient, which is what DDP runs."""

import functools

import numpy as np
import pytest
import torch
from torch import optim

from tests.support import quadratic
from tests.support.virtual import Ranks
from torch_asydagp import Topology

VALUES = 2000
TIMINGS = {
    "staggered": {},
    "a step late": {"delay": 1.0},
    "straggler": {"compute": lambda rank, time: 5 if rank == 0 else 1},
    "half lost": {"drop": 0.5},
}


def slope_in_noise(slope=0.15):
    generator = torch.Generator().manual_seed(0)
    return lambda rank, x: slope + torch.randn(x.shape, generator=generator)


def centrally(make_inner, gradient, start, size, steps):
    x = start.clone().requires_grad_()
    inner = make_inner([x])
    for _ in range(steps):
        x.grad = sum(gradient(rank, x.detach()) for rank in range(size)) / size
        inner.step()
    return x.detach()


@pytest.mark.parametrize(
    ("kind", "size", "timing"),
    [
        *((functools.partial(optim.SGD, momentum=0.9), 4, timing) for timing in TIMINGS),
        (optim.Adam, 2, "staggered"),
        pytest.param(optim.Adam, 8, "staggered", marks=pytest.mark.soak),
        pytest.param(optim.Adam, 4, "straggler", marks=pytest.mark.soak),
        (optim.RMSprop, 4, "a step late"),
    ],
)
def test_the_model_goes_as_far_as_under_ddp(kind, size, timing):
    make_inner, start = functools.partial(kind, lr=0.01), torch.zeros(VALUES)
    ours = Ranks(size, start, make_inner, **TIMINGS[timing]).run(slope_in_noise(), 200)
    assert ours.mean() / centrally(make_inner, slope_in_noise(), start, size, 200).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("size", "timing"),
    [
        (2, TIMINGS["straggler"]),
        (2, TIMINGS["straggler"] | {"send_every": 5}),
        (4, {"send_every": 5}),
        (4, {"delay": 3.0}),
    ],
    ids=["straggler", "straggler and rare updates", "rare updates", "late updates"],
)
def test_a_steady_gradient_that_all_ranks_share_takes_the_model_as_far_as_under_ddp(size, timing):
    """That is a low lr's lot. A quick rank must not take such a gradient for its own, and cancel it."""
    make_inner, start = functools.partial(optim.Adam, lr=0.01), torch.zeros(VALUES)
    ours = Ranks(size, start, make_inner, **timing).run(slope_in_noise(1.0), 200)
    theirs = centrally(make_inner, slope_in_noise(1.0), start, size, 200)
    assert ours.mean() / theirs.mean() == pytest.approx(1, abs=0.125)


@pytest.mark.parametrize(
    "duration",
    [
        pytest.param(lambda rank, draw: 1, id="even", marks=pytest.mark.soak),
        pytest.param(lambda rank, draw: 3 if rank else 1, id="straggler"),
        pytest.param(lambda rank, draw: draw.exponential(), id="erratic", marks=pytest.mark.soak),
        pytest.param(lambda rank, draw: 20 if draw.random() < 0.02 else 1, id="pauses", marks=pytest.mark.soak),
    ],
)
def test_decoupled_weight_decay_balances_the_normalised_gradient_under_any_timing(duration):
    """Under a steady mean gradient AdamW settles at 1 / weight_decay."""
    make_inner, draw = (
        functools.partial(optim.AdamW, lr=0.02, weight_decay=0.5, betas=(0.9, 0.95)),
        np.random.default_rng(0),
    )
    ranks = Ranks(2, torch.zeros(6), make_inner, compute=lambda rank, time: duration(rank, draw))
    ends = ranks.run(lambda rank, x: torch.full_like(x, [-5.0, 2.0][rank]), 900)
    np.testing.assert_allclose(ends.mean(0), 2.0, atol=0.02, rtol=0)


def test_decoupled_weight_decay_is_not_lengthened_with_the_step():
    make_inner = functools.partial(optim.AdamW, lr=0.001, weight_decay=5.0)
    generator = torch.Generator().manual_seed(0)
    ours = Ranks(4, torch.ones(VALUES), make_inner).run(lambda _, x: torch.randn(x.shape, generator=generator), 200)
    assert ours.mean().item() == pytest.approx(0.995**200, rel=0.05)


def test_a_rank_back_from_a_pause_does_not_drag_the_others_back():
    make_inner = functools.partial(optim.SGD, lr=0.01)
    network = Ranks(4, torch.zeros(VALUES), make_inner, compute=lambda rank, t: 150 if rank == 0 and 20 < t < 25 else 1)
    gradient = slope_in_noise()
    path = torch.stack([network.run(gradient, 1)[1:].mean() for _ in range(220)])
    assert network.opts[0].stats()["steps"] > 50, "it is back"
    assert path.diff().max() < 0.01 * 0.15, "mixing at the usual weight would undo some 15 steps"


def test_a_swinging_gradient_shortens_the_step_so_that_an_lr_near_ddps_limit_does_not_diverge():
    curvature = torch.linspace(0.1, 1, 20, dtype=torch.float64)

    def gradient(rank, x):
        return curvature * (x - rank)

    make_inner, start = functools.partial(optim.SGD, lr=1.6), torch.zeros(20, dtype=torch.float64)
    network = Ranks(4, start, make_inner, delay=0.5)
    np.testing.assert_allclose(network.run(gradient, 300), 1.5, atol=0.5)


@pytest.mark.parametrize(
    ("topology", "constrained", "timing"),
    [
        (Topology.exponential(3), False, {"drop": 0.8}),
        (Topology.exponential(3), True, {"delay": 2.0}),
        (Topology.exponential(3), True, TIMINGS["straggler"]),
        pytest.param(Topology.star(4), False, TIMINGS["straggler"], marks=pytest.mark.soak),
        pytest.param(Topology.ring(8), False, TIMINGS["straggler"], marks=pytest.mark.soak),
    ],
    ids=["loss", "delay", "straggler", "slow hub", "long ring"],
)
def test_convex_problems_reach_the_solvers_optimum(topology, constrained, timing):
    def gradient(rank, x):
        matrix, target = quadratic.data(rank)
        return torch.from_numpy(matrix.T @ (matrix @ x.numpy() - target))

    make_inner, sets = functools.partial(optim.SGD, lr=0.1, momentum=0.5), quadratic.rank_set if constrained else None
    network = Ranks(topology, quadratic.variable().detach(), make_inner, sets=sets, **timing)
    expected = quadratic.optimum(range(topology.size), constrained)
    network.steps_to(gradient, expected, 1e-6, most=5000)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"send_every": 3, "compress": 2, "drop": 0.3}, {"send_every": 2, "compress": 4, "delay": 4}],
    ids=["lossy", "long"],
)
def test_sparse_coarse_updates_reach_the_constrained_optimum(options, wraps):
    def gradient(rank, x):
        matrix, target = map(torch.from_numpy, quadratic.data(rank))
        return matrix.T @ (matrix @ x - target)

    make = (lambda params: torch.optim.SGD(params, 0.1, 0.2)) if wraps else lambda _: quadratic.LR
    network = Ranks(3, torch.zeros(quadratic.DIMENSION).double(), make, sets=quadratic.rank_set, **options)
    expected = torch.from_numpy(quadratic.optimum(range(3), constrained=True))
    network.steps_to(gradient, expected, 1e-6, most=10_000)


@pytest.mark.parametrize(
    "options",
    [
        *(pytest.param(each, marks=pytest.mark.soak) for each in ({"send_every": 10}, {"delay": 5})),
        {"send_every": 10, "delay": 5},
    ],
    ids=str,
)
def test_local_steps_count_in_full_however_seldom_and_late_the_updates(options):
    generator = torch.Generator().manual_seed(0)
    network = Ranks(4, torch.zeros(2000), lambda params: torch.optim.SGD(params, 0.01), **options)
    before, after = (network.run(lambda rank, x: torch.randn(2000, generator=generator) - 0.2, 150) for _ in range(2))
    assert (after - before).mean() == pytest.approx(150 * 0.01 * 0.2, rel=0.2)


def test_large_gradients_before_the_first_update_leave_no_correction_behind():
    generator = torch.Generator().manual_seed(0)
    network = Ranks(2, torch.full((VALUES,), 100.0), functools.partial(optim.SGD, lr=0.3), send_every=20)
    ends = network.run(lambda rank, x: x + torch.randn(x.shape, generator=generator), 60)
    assert ends.mean().item() == pytest.approx(0, abs=0.3)


def test_on_alike_data_a_stragglers_few_batches_do_not_count_as_much_as_the_others_many():
    """DDP's 200 steps on the mean of 2 would have a variance of 100. With equal shares, 67 and 333 give 180."""
    generator = torch.Generator().manual_seed(0)
    network = Ranks(2, torch.zeros(VALUES), functools.partial(optim.SGD, lr=1.0), **TIMINGS["straggler"])
    assert network.run(lambda rank, x: torch.randn(x.shape, generator=generator), 200).mean(0).var() < 160


def test_a_straggler_counts_in_full_though_its_own_data_is_far_under_the_noise():
    make_inner, generator = functools.partial(optim.SGD, lr=0.02), torch.Generator().manual_seed(0)
    network = Ranks(2, torch.zeros(VALUES), make_inner, **TIMINGS["straggler"])
    ends = network.run(lambda rank, x: x - [-1, 1][rank] + 5 * torch.randn(x.shape, generator=generator), 600)
    assert ends.mean().item() == pytest.approx(0, abs=0.05), "by their speeds it would be 2/3"


def test_rare_updates_go_as_far_once_the_outer_momentum_has_set_in():
    generator = torch.Generator().manual_seed(0)
    network = Ranks(3, torch.zeros(500), functools.partial(optim.SGD, lr=0.01), send_every=10)
    before, after = (network.run(lambda _, x: torch.randn(500, generator=generator) - 0.2, n) for n in (1000, 300))
    assert (after - before).mean() == pytest.approx(300 * 0.01 * 0.2, rel=0.1)
