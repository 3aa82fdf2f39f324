"""Telling unlike data from noise, on gradients whose parts are known."""

import functools

import pytest
import torch

from tests.support.virtual import Ranks

VALUES = 2000


@pytest.mark.parametrize("timing", [{}, {"delay": 3.0}, {"send_every": 5, "compress": 2}], ids=str)
@pytest.mark.parametrize(
    ("shared", "own", "noise", "expected"),
    [(1, 0, 0.3, 0), (0, 0, 1, 0), (0.3, 1, 0.3, 1)],
    ids=["shared", "all noise, as in fine-tuning", "own"],
)
def test_only_a_lasting_gradient_of_a_ranks_own_counts(shared, own, noise, expected, timing):
    draw = functools.partial(torch.randn, VALUES, generator=torch.Generator().manual_seed(0))
    common, apart = draw(), [draw() for _ in range(8)]
    network = Ranks(8, torch.zeros(VALUES), functools.partial(torch.optim.Adam, lr=0.01), **timing)
    network.run(lambda rank, x: shared * common + own * apart[rank] + noise * draw(), 25)
    found = [opt._manager.stepper.matching.unlikeness for opt in network.opts.values()]
    assert found == pytest.approx([expected] * 8, abs=0.1)


def test_every_rank_finds_the_data_unlike_where_that_of_only_one_differs():
    draw = functools.partial(torch.randn, VALUES, generator=torch.Generator().manual_seed(0))
    apart = 4 * draw()
    network = Ranks(4, torch.zeros(VALUES), functools.partial(torch.optim.Adam, lr=0.05))
    network.run(lambda rank, x: x - apart * (rank == 0) + 0.5 * draw(), 150)
    assert min(opt._manager.stepper.matching.unlikeness for opt in network.opts.values()) > 0.9
