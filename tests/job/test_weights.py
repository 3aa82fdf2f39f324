"""Ranks that count unequally: by `weight=`, or by their loaders."""

import time

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, Topology
from torch_asydagp.job.data.sizes import LoaderSize
from torch_asydagp.simulation import Cluster, Network

INNER = {
    "bare": lambda x: ([x], quadratic.LR),
    "momentum": lambda x: (torch.optim.SGD([x], quadratic.LR / 2, 0.5),),
}


def simulated(weights, graph, inner, constrained, lose=None):
    """Return the live ranks' parameters once they stand still."""
    size = len(weights)
    cluster = Cluster(size, Network(lambda rng, *_: rng.uniform(0.8, 1.2), 0.3))
    xs = {rank: quadratic.variable() for rank in range(size)}
    opts = [
        AsyDAGP(
            *INNER[inner](x),
            weight=weights[rank],
            constraint=quadratic.rank_set(rank) if constrained else None,
            topology=getattr(Topology, graph)(size),
            process_group=cluster.group(rank),
        )
        for rank, x in xs.items()
    ]
    for steps in range(50, 3000, 50):
        before = torch.stack(list(xs.values())).detach()
        for rank in cluster.turns(steps):
            matrix, target = map(torch.from_numpy, quadratic.data(rank))
            xs[rank].grad = matrix.T @ (matrix @ xs[rank].detach() - target)
            opts[rank].step()
        if (torch.stack(list(xs.values())) - before).abs().max() < 1e-8:
            break
        if steps == 50 and lose is not None:
            cluster.lose(lose)
            del xs[lose]
    return torch.stack(list(xs.values())).detach().numpy()


@pytest.mark.parametrize(
    ("weights", "graph", "inner", "constrained"),
    [
        ([100, 1], "ring", "bare", False),
        ([1, 100, 1, 1], "ring", "bare", True),
        ([100, 1, 1, 100], "exponential", "momentum", True),
        ([1, 1, 1, 100, *[1] * 8], "exponential", "bare", False),
        ([100, *[1] * 7], "exponential", "momentum", False),
        pytest.param([1, 100, *[1] * 6], "star", "bare", True, marks=pytest.mark.soak),
        pytest.param([100, 1] * 8, "exponential", "bare", True, marks=pytest.mark.soak),
        pytest.param([100, *[1] * 7], "ring", "bare", False, marks=pytest.mark.soak),
    ],
)
def test_weights_of_100_to_1_reach_a_solvers_optimum_at_the_usual_lr(weights, graph, inner, constrained):
    optimum = quadratic.optimum(range(len(weights)), constrained, weights=weights)
    assert np.abs(simulated(weights, graph, inner, constrained) - optimum).max() < 1e-6


def test_a_lost_ranks_weight_counts_no_longer():
    optimum = quadratic.optimum([1, 2], weights=[1000, 3, 1])
    assert np.abs(simulated([1000, 3, 1], "complete", "bare", False, lose=0) - optimum).max() < 1e-6


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(range(self.rows))


def test_what_loaders_say_of_their_size():
    subset = DataLoader(range(100), 4, sampler=SubsetRandomSampler(range(10)))
    assert LoaderSize.of(subset).counts(None) == (10, 3)
    assert LoaderSize.of(DataLoader(range(10), batch_sampler=[[0], [1, 2]])).counts(None) == (None, 2)
    assert LoaderSize.of([0] * 5).counts(None) == (None, 5)
    assert [LoaderSize.of(DataLoader(Stream(8), 4)).counts(seen) for seen in (None, 2)] == [(None, None), (8, 2)]


LOADERS = {
    "rows, in batches of unlike sizes": (
        lambda rank: DataLoader(range([40, 4, 12][rank]), [40, 2, 5][rank]),
        [40, 4, 12],
    ),
    "lists": (lambda rank: [0] * [1, 2, 6][rank], [1, 2, 6]),
    "no length": (lambda rank: DataLoader(Stream([8, 2, 4][rank]), [4, 1, 2][rank]), [8, 2, 4]),
}


@pytest.mark.processes
@pytest.mark.parametrize("kind", LOADERS)
def test_batches_counts_every_row_equally_and_steps_every_rank(kind):
    def train(rank):
        x, opt = quadratic.make(rank)
        for _ in opt.batches(LOADERS[kind][0](rank), 250):
            quadratic.step(rank, x, opt)
            time.sleep(0.001)
        by_rows = quadratic.values(x)
        quadratic.solve(rank, x, opt)
        return by_rows, quadratic.values(x)

    by_rows, by_ranks = zip(*run(3, train), strict=True)
    assert np.abs(by_rows - quadratic.optimum(range(3), weights=LOADERS[kind][1])).max() < 1e-4
    quadratic.assert_all_at(by_ranks, quadratic.optimum(range(3)))


@pytest.mark.processes
@pytest.mark.parametrize("sync_within", [None, 2])
def test_a_weight_overrules_the_loader_and_counts_within_a_group(sync_within):
    weights = [1, 100, 20, 3]

    def train(rank):
        x, opt = quadratic.make(rank, True, weight=weights[rank], sync_within=sync_within)
        for _ in opt.batches([0] * (1 + rank), 5):
            quadratic.step(rank, x, opt)
        quadratic.solve(rank, x, opt, tol=1e-9)
        return quadratic.values(x)

    quadratic.assert_all_at(run(4, train), quadratic.optimum(range(4), True, weights=weights))


@pytest.mark.processes
def test_running_statistics_count_by_weight():
    def train(rank):
        model = torch.nn.BatchNorm1d(1, momentum=1.0)
        with AsyDAGP(model.parameters(), 0.1, model=model, weight=[3, 1][rank]) as opt:
            model(torch.tensor([[-1.0], [1.0]]) + 8 * rank)
            opt.step()
        return model.running_mean.item()

    assert run(2, train) == [2, 2]


@pytest.mark.processes
@pytest.mark.parametrize(("weight", "cause"), [(None, "disagree on weight"), (0, "weight must be in")])
def test_a_missing_or_bad_weight_raises_on_all_ranks(weight, cause):
    failures = run(2, lambda rank: quadratic.make(rank, weight=[5, weight][rank]), allow_failures=True)
    assert all(cause in each.message for each in failures)
