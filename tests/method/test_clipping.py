"""max_grad_norm, against `clip_grad_norm_` on the ranks' mean gradient."""

import math

import numpy as np
import pytest
import torch
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import run
from tests.support.virtual import Ranks
from torch_asydagp import AsyDAGP


def ddp(start, make, gradient, ranks, steps, bound):
    """Return the parameters after each step."""
    x, path = start.clone().requires_grad_(), []
    opt = make([x])
    for _ in range(steps):
        x.grad = sum(gradient(rank, x.detach()) for rank in range(ranks)) / ranks
        nn.utils.clip_grad_norm_([x], bound)
        opt.step()
        path.append(x.detach().clone())
    return torch.stack(path)


def ours(start, make, gradient, ranks, steps, bound):
    cluster = Ranks(ranks, start, make, max_grad_norm=bound)
    return torch.stack([cluster.run(gradient, 1).mean(0) for _ in range(steps)])


def sgd(lr, **options):
    return lambda params: optim.SGD(params, lr, **options)


@pytest.mark.parametrize("make", [sgd(0.1, momentum=0.5, weight_decay=0.1), lambda params: optim.AdamW(params, 0.1)])
def test_alone_it_is_clip_grad_norm(make, either_kernel):
    def gradient(rank, x):
        return x.flip(0).sin() + 3 * x - 9

    x = quadratic.variable()
    opt = AsyDAGP(make([x]), max_grad_norm=2.0)
    for expected in ddp(x.detach(), make, gradient, 1, 40, 2.0):
        x.grad = own = gradient(0, x.detach())
        kept = own.clone()
        opt.step()
        assert torch.equal(x.grad, kept)
        torch.testing.assert_close(x.detach(), expected)


@pytest.mark.parametrize(
    ("ranks", "make", "is_constrained"),
    [(3, sgd(0.2), False), pytest.param(8, sgd(0.2), False, marks=pytest.mark.soak), (3, lambda _: 0.2, True)],
)
def test_the_optimum_of_unlike_data_is_exact(ranks, make, is_constrained):
    def gradient(rank, x):
        matrix, target = map(torch.from_numpy, quadratic.data(rank))
        return matrix.T @ (matrix @ x - target)

    sets = quadratic.rank_set if is_constrained else None
    cluster = Ranks(ranks, quadratic.variable().detach(), make, sets=sets, max_grad_norm=0.5)
    cluster.steps_to(gradient, quadratic.optimum(range(ranks), is_constrained), 1e-6, most=2000)


@pytest.mark.parametrize("ranks", [3, pytest.param(8, marks=pytest.mark.soak)])
def test_rare_large_rows_count_about_as_under_ddp(ranks):
    def gradient(rank, x):
        return x - (30.0 * (torch.rand(4, generator=generator) < 0.1)).mean()

    generator = torch.Generator().manual_seed(0)
    expected, found = (
        each(torch.zeros(1), sgd(0.05), gradient, ranks, 600, 1.0)[200:].mean().item() for each in (ddp, ours)
    )
    assert found == pytest.approx(expected, rel=0.15), "clipping each rank's own gives 0.5"


@pytest.mark.parametrize("share_of_noise", [0.0, 0.9])
def test_a_clipped_step_is_about_as_long_as_ddps(share_of_noise):
    def gradient(rank, x):
        return 1 - share_of_noise + share_of_noise * torch.randn(1000, generator=generator)

    generator = torch.Generator().manual_seed(0)
    expected, found = (
        each(torch.zeros(1000), sgd(0.01), gradient, 4, 100, 1.0)[-1].mean().item() for each in (ddp, ours)
    )
    assert found == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("size", [1e4, 1e30])
def test_one_huge_gradient_costs_no_more_than_under_ddp(size):
    def losses(train, size):
        def gradient(rank, x):
            calls[rank] += 1
            noise = torch.randn(50, generator=generator)
            return (x - 1 + 0.1 * noise) * (size if (rank, calls[rank]) == (1, 60) else 1)

        calls, generator = [0] * 3, torch.Generator().manual_seed(0)
        path = train(torch.zeros(50), lambda params: optim.Adam(params, 0.05), gradient, 3, 150, 1.0)
        return (path[60:] - 1).square().mean().item()

    assert losses(ours, size) / losses(ours, 1) < 1.05 * losses(ddp, size) / losses(ddp, 1)


@pytest.mark.processes
def test_groups_clip_by_the_norm_of_all_their_slices():
    def train(rank):
        x = quadratic.variable()
        with AsyDAGP(optim.SGD([x], 0.2), sync_within=2, max_grad_norm=0.5) as opt:
            quadratic.step(rank, x, opt)
            first = x.norm().item()
            quadratic.solve(rank, x, opt)
        return first, quadratic.values(x)

    firsts, points = zip(*run(4, train), strict=True)
    assert min(firsts) == pytest.approx(0.2 * 0.5, rel=0.3)
    quadratic.assert_all_at(points, quadratic.optimum(range(4)))


@pytest.mark.parametrize("bound", [0, -1, math.nan, "1", np.ones(2)])
def test_a_bad_bound_is_refused(bound):
    with pytest.raises((ValueError, TypeError), match="max_grad_norm must be"):
        quadratic.make(0, max_grad_norm=bound)
