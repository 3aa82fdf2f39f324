"""The defaults for a model of many values, and its way between the ranks at the start and at the end."""

import copy
import gc
import io
import threading

import numpy as np
import pytest
import torch
from torch import nn, optim

from tests.support.harness import Job, run
from tests.support.virtual import Ranks
from torch_asydagp import AsyDAGP, Topology, constraints
from torch_asydagp.simulation import Cluster
from torch_asydagp.transport.links.link import Link
from torch_asydagp.transport.links.parcel import Parcel

LARGE = 1 << 18


def cluster_of(size, dtype=torch.float32, length=LARGE, **options):
    cluster, xs = Cluster(size), [torch.linspace(-1, 1, length, dtype=dtype).requires_grad_() for _ in range(size)]
    opts = [AsyDAGP(optim.SGD([x], 1e-5), process_group=cluster.group(rank), **options) for rank, x in enumerate(xs)]
    return cluster, xs, opts


def bytes_a_step(cluster, xs, opts):
    """Return those of the rank that sends most, after the first update."""

    def sent_by(steps):
        for rank in cluster.turns(steps):
            xs[rank].grad = torch.ones_like(xs[rank])
            opts[rank].step()
        stats = [opt.stats() for opt in opts]
        return np.array([[sum(each[key] for key in each if "bytes/to" in key), each["steps"]] for each in stats])

    early = sent_by(2)
    return max(sent / steps for sent, steps in sent_by(4) - early)


@pytest.mark.parametrize(
    ("size", "dtype", "neighbors"),
    [
        (2, "bfloat16", 1),
        (3, "bfloat16", 2),
        (4, "float32", 2),
        (16, "float32", 2),
        (17, "bfloat16", 4),
        pytest.param(65, "float32", 4, marks=pytest.mark.soak),
    ],
)
def test_it_sends_no_more_than_an_all_reduce_and_holds_few_neighbours(size, dtype, neighbors):
    cluster, xs, opts = cluster_of(size, getattr(torch, dtype))
    assert 0 < bytes_a_step(cluster, xs, opts) <= 2 * (size - 1) / size * xs[0].nbytes
    assert max(len(opts[0].topology.in_neighbors(rank)) for rank in range(size)) == neighbors


def vectors_alive():
    gc.collect()
    for thread in threading.enumerate():
        if thread.name == "asydagp-release":
            thread.join()
    gc.collect()
    found = [each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor]
    return len({storage.data_ptr() for storage in found if storage.nbytes() >= 4 * LARGE})


@pytest.mark.parametrize(
    ("size", "options", "vectors"),
    [
        (2, {}, 7),
        (4, {}, 9),
        (20, {}, 13),
        (8, {"topology": Topology.ring(8)}, 9),
        (2, {"alpha": 0.5}, 9),
        (2, {"constraint": constraints.NonNegative()}, 10),
    ],
    ids=["2 ranks", "4 ranks", "20 ranks", "a long ring", "a given gain", "a set"],
)
def test_it_holds_the_vectors_that_the_manual_counts(size, options, vectors):
    before = vectors_alive()
    cluster, xs, opts = cluster_of(size, **options)
    bytes_a_step(cluster, xs, opts)
    assert vectors_alive() - before == size * (vectors + 2), "2 are the parameters and their gradient"


def test_a_checkpoint_without_the_filters_is_small_and_fits_a_rank_that_has_them():
    def trained(**options):
        network = Ranks(3, torch.zeros(LARGE), lambda params: optim.SGD(params, 0.1), **options)
        network.run(lambda rank, x: x - rank, 5)
        return network.opts[0]

    without, other, file = trained(), trained(alpha=0.5), io.BytesIO()
    torch.save(without.state_dict(), file)
    assert file.tell() < 1.01 * 4 * LARGE
    for opt, saved in ((without, other.state_dict()), (other, torch.load(io.BytesIO(file.getvalue())))):
        opt.load_state_dict(saved)
        vectors = opt.state_dict()["asydagp"]["vectors"]
        assert torch.equal(vectors["p"], saved["asydagp"]["vectors"]["p"]) and not vectors["g"].any()


def test_a_dense_graph_of_the_users_gets_fewer_bits():
    cluster, xs, opts = cluster_of(10, topology=Topology.complete(10))
    assert bytes_a_step(cluster, xs, opts) <= 1.8 * xs[0].nbytes


@pytest.mark.parametrize("options", [{"compress": False}, {"rho": 0.1}, {"length": LARGE - 1}], ids=str)
def test_the_values_go_as_they_are_if_the_user_says_so_or_the_model_is_small(options):
    cluster, xs, opts = cluster_of(2, **options)
    assert bytes_a_step(cluster, xs, opts) == pytest.approx(2 * xs[0].nbytes, rel=1e-3)


def test_compression_by_default_does_not_round_pretrained_weights():
    start = torch.randn(LARGE, generator=torch.Generator().manual_seed(0))
    ends = Ranks(3, start, lambda params: optim.SGD(params, 1e-6)).run(lambda rank, x: torch.ones_like(x), 2)
    assert (ends - start).abs().max() < 1e-5, "a first update in 8 bits would be off by 1e-2"


@pytest.mark.filterwarnings("ignore:.*lost rank 5")
@pytest.mark.parametrize("wraps", [pytest.param(False, marks=pytest.mark.soak), True])
def test_the_defaults_reach_the_optimum_through_loss_a_straggler_and_a_lost_rank(wraps):
    wave = torch.arange(LARGE).sin()
    network = Ranks(
        Topology.de_bruijn(6),
        torch.zeros(LARGE),
        lambda params: optim.SGD(params, 0.3, 0.2) if wraps else 0.3,
        sets=lambda rank: constraints.Box(None, 1.0) if rank == 1 and not wraps else None,
        compute=lambda rank, time: 3 if rank == 2 else 1,
        drop=0.2,
    )
    network.run(lambda rank, x: x - rank * wave, 10)
    network.lose(5)
    network.steps_to(lambda rank, x: x - rank * wave, (2 * wave).clamp(max=9 if wraps else 1), 1e-4, most=500)


@pytest.mark.processes
def test_the_start_and_finish_move_it_in_pieces():
    def train(rank):
        sizes, make = [], Parcel.__init__
        Parcel.__init__ = lambda self, *given: sizes.append(given[0]) or make(self, *given)
        torch.manual_seed(rank)
        model = nn.Sequential(nn.Linear(1500, 2001), nn.BatchNorm1d(3), nn.Conv2d(300, 700, 3).requires_grad_(False))
        model[2].to(memory_format=torch.channels_last if rank else torch.contiguous_format)
        opt = AsyDAGP(optim.SGD(model[0].parameters(), 0.1), model=model)
        start = [value.clone() for value in model.state_dict().values()]
        with torch.no_grad():
            for value in filter(torch.is_floating_point, model.state_dict().values()):
                value.add_(rank)
        opt.finish()
        ends = list(model.state_dict().values())
        means = [value.is_floating_point() and not name.startswith("2.") for name, value in model.state_dict().items()]
        torch.testing.assert_close(ends, [value + is_mean for value, is_mean in zip(start, means, strict=True)])
        return max(sizes), [value.double().sum().item() for value in (*start, *(each.contiguous() for each in ends))]

    with Job(3, train) as job:
        largest, sums = zip(*job.results(), strict=True)
    np.testing.assert_allclose(sums[1:], [sums[0]] * 2, rtol=1e-12)
    assert max(largest) < 4.3e6, "the model has 20 MB"


@pytest.mark.processes
def test_the_start_sends_only_the_pieces_in_which_the_ranks_differ():
    def start(rank):
        sizes, offer = [], Link.offer
        Link.offer = lambda self, parcel: sizes.append(parcel.sizes[0]) or offer(self, parcel)
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(2000, 2000).requires_grad_(False), nn.Linear(2000, 1000))
        expected = copy.deepcopy(model.state_dict())
        model[0].weight[1000, 5] += rank
        with AsyDAGP(optim.SGD(model[1].parameters(), 0.1), model=model):
            torch.testing.assert_close(model.state_dict(), expected, rtol=0, atol=0)
            sent = sum(sizes)
            torch.distributed.barrier()
        return sent

    with Job(2, start) as job:
        assert 0 < job.results()[0] < 4.3e6, "the model has 24 MB"


@pytest.mark.processes
def test_real_ranks_reach_the_optimum_with_a_gradient_that_takes_no_time():
    def train(rank):
        wave, x = torch.arange(2 * LARGE + 5).sin(), torch.zeros(2 * LARGE + 5, requires_grad=True)
        with AsyDAGP(optim.SGD([x], 0.3, 0.2)) as opt:
            for _ in opt.steps(tol=1e-2):
                x.grad = x.detach() - rank * wave
                opt.step()
        return (x - wave).abs().max().item()

    assert max(run(3, train)) < 1e-3
