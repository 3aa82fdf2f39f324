"""Values that get no gradient, or get one rarely, beside trained ones in the blocks that are rounded together."""

import pytest
import torch
from torch import optim

from tests.support.virtual import Ranks

START = 0.02 * torch.randn(640, generator=torch.Generator().manual_seed(0))
IS_TRAINED = torch.arange(640) % 3 == 0  # As with masked weights, dead units or narrow rows.


def noisy(generator):
    return lambda rank, x: IS_TRAINED * (x - 0.1 * rank + torch.randn(640, generator=generator))


@pytest.mark.parametrize("bits", [False, 16, 8, 4, 2])
@pytest.mark.filterwarnings("ignore:rank . lost rank")
@pytest.mark.parametrize("start", ["shared", "loaded", "rejoined"])
def test_a_value_with_no_gradient_on_any_rank_stays_as_it_is(bits, start):
    ranks = Ranks(3, START * (start != "loaded"), lambda params: optim.Adam(params, 1e-3), compress=bits)
    for x in ranks.xs.values():
        x.data.copy_(START)
    ranks.run(gradient := noisy(torch.Generator().manual_seed(0)), 10)
    if start == "rejoined":
        ranks.lose(1)
        ranks.run(gradient, 5)
        ranks.start(1)
    ranks.run(gradient, 20)
    ranks.cluster.finish(ranks.opts.values())
    for x in ranks.xs.values():
        assert torch.equal(x[~IS_TRAINED], START[~IS_TRAINED]) and (x != START)[IS_TRAINED].all()


@pytest.mark.parametrize("bits", [pytest.param(8, marks=pytest.mark.soak), 4])
def test_a_rare_value_moves_about_as_under_ddp_and_then_comes_to_rest(bits):
    def gradient(rank, x):
        calls[rank] += 1
        is_hit = calls[rank] < 200 and (calls[rank] + 10 * rank) % 90 == 20
        return usual(rank, x) + (torch.arange(640) % 3 == 1) * is_hit

    calls, usual, x = [0] * 3, noisy(torch.Generator().manual_seed(0)), START.clone().requires_grad_()
    plain = optim.Adam([x], 1e-3)
    for _ in range(260):
        x.grad = sum(gradient(rank, x.detach()) for rank in range(3)) / 3
        plain.step()
    calls, ranks = [0] * 3, Ranks(3, START, lambda params: optim.Adam(params, 1e-3), compress=bits)
    paths = x.detach(), ranks.run(gradient, 260).mean(0), ranks.run(gradient, 100).mean(0)
    expected, found, later = ((each - START)[1::3] for each in paths)
    assert (found - expected).abs().mean() < 0.2 * expected.abs().mean(), "the stride is that of busy values"
    assert (later - found).abs().mean() < 0.03 * expected.abs().mean()


@pytest.mark.parametrize("slowness", [1, 5])
def test_adam_does_not_blow_up_a_gradient_that_one_rank_has_had_once(slowness):
    def gradient(rank, x):
        calls[rank] += 1
        return usual(rank, x) + (torch.arange(640) % 3 == 1) * (rank == 0 and calls[0] == 50)

    calls, usual, x = [0] * 3, noisy(torch.Generator().manual_seed(0)), START.clone().requires_grad_()
    plain = optim.Adam([x], 1e-3)
    for _ in range(260):
        x.grad = sum(gradient(rank, x.detach()) for rank in range(3)) / 3
        plain.step()
    calls, compute = [0] * 3, lambda rank, _: slowness if rank == 2 else 1
    found = Ranks(3, START, lambda params: optim.Adam(params, 1e-3), compute=compute).run(gradient, 260).mean(0)
    assert 0.4 < (found - START)[1::3].mean() / (x - START)[1::3].mean() < 2.5


@pytest.mark.parametrize(
    ("bits", "slowness"),
    [(4, 5), (2, 1), *(pytest.param(*each, marks=pytest.mark.soak) for each in [(False, 5), (16, 1), (8, 1), (4, 1)])],
)
def test_weight_decay_alone_moves_a_value_as_under_ddp(bits, slowness, either_kernel):
    def make(params):
        return optim.AdamW(params, 1e-3, weight_decay=0.1)

    ranks = Ranks(3, START, make, compress=bits, compute=lambda rank, _: slowness if rank == 2 else 1)
    ranks.run(noisy(torch.Generator().manual_seed(0)), 100)
    ranks.cluster.finish(ranks.opts.values())
    decay = 1 - ranks.xs[0].detach()[~IS_TRAINED] / START[~IS_TRAINED]
    assert decay.tolist() == pytest.approx([1 - (1 - 1e-4) ** 100] * len(decay), rel=0.02), "two steps' worth"
