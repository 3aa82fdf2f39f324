"""Real optimizers as the ranks of one process."""

import pytest
import torch

from tests.support import quadratic
from tests.support.virtual import Ranks
from torch_asydagp import AsyDAGP, Faults, Topology
from torch_asydagp.simulation import Cluster, Network


def gradient(rank, x):
    matrix, target = map(torch.from_numpy, quadratic.data(rank))
    return matrix.T @ (matrix @ x - target)


def train(cluster, size, steps):
    ranks = [quadratic.make(rank, constrained=True, process_group=cluster.group(rank)) for rank in range(size)]
    for rank in cluster.turns(steps):
        quadratic.step(rank, *ranks[rank])
    return ranks


def test_finish_gives_every_rank_the_solvers_optimum_and_a_slow_rank_takes_fewer_steps():
    cluster = Cluster(3, Network([1, 1, 2], delay=0.3, drop=0.1))
    xs, opts = zip(*train(cluster, 3, 500), strict=True)
    assert [opt.progress for opt in opts] == pytest.approx([500] * 3, abs=5)
    summary = cluster.finish(opts)
    quadratic.assert_all_at([quadratic.values(x) for x in xs], quadratic.optimum(range(3), constrained=True))
    assert [summary.steps[rank] for rank in range(3)] == pytest.approx([600, 600, 300], abs=1)
    assert cluster.time == pytest.approx(600, abs=1)


def test_a_seed_gives_the_same_run():
    first, again, other = (train(Cluster(3, Network(delay=1.0), seed=seed), 3, 20)[0][0] for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)


@pytest.mark.filterwarnings("ignore:rank . lost rank")
@pytest.mark.parametrize(
    ("topology", "wraps"),
    [
        (Topology.exponential(5), True),
        (Topology.star(4), True),
        (Topology.random(5, 0.5), False),
        pytest.param(Topology.ring(5), False, marks=pytest.mark.soak),
    ],
    ids=["exponential", "star", "random", "ring"],
)
def test_all_troubles_at_once_leave_the_optimum_exact(topology, wraps):
    make = (lambda params: torch.optim.SGD(params, 0.1, 0.5)) if wraps else lambda _: quadratic.LR
    troubles = {"compute": lambda rank, time: 3 if rank == 1 else 1, "delay": 0.7, "drop": 0.2, "compress": 8}
    network = Ranks(topology, quadratic.variable().detach(), make, sets=quadratic.rank_set, **troubles)
    network.run(gradient, 50)
    network.lose(topology.size - 1)
    network.steps_to(gradient, quadratic.optimum(range(topology.size - 1), constrained=True), 1e-5, most=20_000)


def make(cluster, rank, length=1, **options):
    return AsyDAGP([torch.zeros(length, requires_grad=True)], lr=0.1, process_group=cluster.group(rank), **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda cluster, opt: cluster.group(2), "from 0 to 1"),
        (lambda cluster, opt: next(cluster.turns(1)), "make an AsyDAGP for rank 1 first"),
        (lambda cluster, opt: make(cluster, 0), "has its AsyDAGP already"),
        (lambda cluster, opt: make(cluster, 1, length=2), "shape"),
        (lambda cluster, opt: make(cluster, 1, faults=Faults(0.5)), "takes no faults"),
        (lambda cluster, opt: opt.step(), "only in its turn"),
        (lambda cluster, opt: opt.finish(), r"Cluster.finish\(\)"),
        (lambda cluster, opt: cluster.finish([opt, opt]), "each once"),
        (lambda cluster, opt: cluster.lose(0), "cannot be lost"),
    ],
)
def test_errors_name_the_cause(attempt, message):
    cluster = Cluster(2)
    with pytest.raises((ValueError, RuntimeError), match=message):
        attempt(cluster, make(cluster, 0))


@pytest.mark.parametrize(("has_state", "share"), [(False, 1 / 20), (True, 1)])
def test_a_rank_that_rejoins_without_a_checkpoint_warms_up_and_shuffles_anew(has_state, share):
    def make(rank):
        inner = torch.optim.Adam([quadratic.variable()], 0.1)
        inner.register_step_pre_hook(lambda it, *_: rates.append(it.param_groups[0]["lr"]) if rank else None)
        return AsyDAGP(inner, process_group=cluster.group(rank), rho=0.1)

    def train(steps):
        for rank in cluster.turns(steps):
            quadratic.step(rank, opts[rank].param_groups[0]["params"][0], opts[rank])

    cluster, rates = Cluster(2), []
    opts = [make(0), make(1)]
    train(10)
    assert set(rates) == {0.1}
    saved, rates = opts[1].state_dict(), []
    cluster.lose(1)
    opts[1] = make(1)
    if has_state:
        opts[1].load_state_dict(saved)
    train(40)
    assert (rates[0], rates[-1]) == pytest.approx((0.1 * share, 0.1))
    assert opts[1].state_dict()["asydagp"]["work"]["position"] == [0 if has_state else 1, 0]
