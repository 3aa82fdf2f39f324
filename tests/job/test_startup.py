"""Making the optimizer: the shared start, and errors that reach every rank."""

import math
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, Faults, Topology, constraints


def named(*, width=3, dtype=torch.float32, bias=True, frozen=False):
    model = nn.Linear(width, 2, bias=bias, dtype=dtype)
    model.weight.requires_grad_(not frozen)
    return model.named_parameters()


# What the last rank does differently, and what every rank's error must say.
MISTAKES = {
    "shape": (lambda: AsyDAGP(named(width=4), lr=0.1), "(2, 4), float32 (weight)"),
    "dtype": (lambda: AsyDAGP(named(dtype=torch.float64), lr=0.1), "float64 (weight)"),
    "count": (lambda: AsyDAGP(named(bias=False), lr=0.1), "(bias)"),
    "frozen": (lambda: AsyDAGP(named(frozen=True), lr=0.1), "frozen (weight)"),
    "graph": (lambda: AsyDAGP(named(), lr=0.1, topology=Topology.complete(3)), "in the topology"),
    "graph size": (lambda: AsyDAGP(named(), lr=0.1, topology=Topology.ring(4)), "4 ranks, but the world has 3"),
    "gamma": (lambda: AsyDAGP(named(), lr=0.1, gamma=0.3), "disagree on gamma"),
    "compress": (lambda: AsyDAGP(named(), lr=0.1, compress=True), "disagree on compress"),
    "buffers": (lambda: AsyDAGP(named(), lr=0.1, buffers=[torch.zeros(1)]), "disagree on buffer 0"),
    "lr": (lambda: AsyDAGP(named(), lr=-1), "lr must be in [0, inf)"),
    "set size": (lambda: AsyDAGP(named(), lr=0.1, constraint=constraints.HalfSpace([1, 1], 0)), "applied to 8"),
    "empty set": (
        lambda: AsyDAGP(
            named(), lr=0.1, constraint=constraints.Intersection(constraints.Box(0, 1), constraints.Box(2, 3))
        ),
        "the set is empty",
    ),
}


def make_each_mistake(rank):
    errors = {}
    for name, (mistake, _) in MISTAKES.items():
        with pytest.raises(ValueError) as caught:
            mistake() if rank == 2 else AsyDAGP(named(), lr=0.1)
        errors[name] = str(caught.value)
    return errors, AsyDAGP(named(), lr=0.1).finish().complete


@pytest.mark.processes
def test_one_ranks_mistake_is_named_on_every_rank_and_the_next_attempt_works():
    for errors, recovered in run(3, make_each_mistake):
        for name, (_, expected) in MISTAKES.items():
            assert expected in errors[name]
        assert recovered


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": None}, "lr is required"),
        ({"lr": math.nan}, "lr must be"),
        ({"rho": 0}, "rho must be"),
        ({"alpha": 2}, "alpha must be"),
        ({"gamma": 1}, "gamma must be"),
        ({"eta": "1"}, "eta must be a number"),
        ({"pace": -1}, "pace must be"),
        ({"lost_after": 0}, "lost_after must be"),
        ({"compress": 3}, "compress must be one of"),
        ({"send_every": 0}, "send_every must be at least 1"),
        ({"send_every": 2.5}, "send_every must be an integer"),
        ({"min_ranks": 2}, "holds only 1"),
        ({"writer": "nowhere://bucket/run"}, "cannot write to nowhere://bucket/run"),
        ({"writer": Path("s3://bucket/run")}, "pass it as a string"),
        ({"on_lost": "ignore"}, "on_lost must be one of"),
        ({"messages": "oldest"}, "messages must be one of"),
        ({"topology": "ring"}, "must be a Topology"),
        ({"faults": 0.5}, "must be a Faults"),
        ({"writer": 3}, "writer must be"),
        ({"buffers": nn.BatchNorm1d(1)}, r"such as model.buffers\(\)"),
        ({"constraint": [constraints.L2Ball(1)]}, "Intersection"),
        ({"constraint": constraints.NonNegative}, "a constraint is a set"),
        ({"constraint": lambda x: x * math.nan}, "returned NaN"),
        ({"constraint": constraints.SpectralNormBall(1)}, "PerTensor"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AsyDAGP(named(), **{"lr": 0.1, **options})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: AsyDAGP(nn.Linear(1, 1), lr=0.1), "not the model"),
        (lambda: AsyDAGP([torch.zeros(1)], lr=0.1), "nothing to train"),
        (lambda: AsyDAGP([torch.zeros(1, dtype=torch.cfloat, requires_grad=True)], lr=0.1), "dense and real"),
        (lambda: AsyDAGP([quadratic.variable(math.inf)], lr=0.1), "parameter 0 holds NaN or infinite"),
        (lambda: AsyDAGP([{"params": [quadratic.variable()], "weight_decay": 0.1}], lr=0.1), "an optimizer to wrap"),
        (lambda: Faults(drop=1.5), "drop must be"),
        (lambda: Faults(delay=-1), "delay must be"),
        (lambda: quadratic.make(0)[1].steps(), "at least one of"),
        (lambda: quadratic.make(0)[1].steps(-1), "n must be"),
        (lambda: quadratic.make(0)[1].steps(tol=0), "tol must be"),
    ],
)
def test_bad_inputs(attempt, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        attempt()


def test_a_forgotten_process_group_is_refused(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    with pytest.raises(RuntimeError, match="init_process_group"):
        quadratic.make(0)


@pytest.mark.processes
@pytest.mark.parametrize("init_sync", [True, False])
def test_ranks_start_from_rank_0_unless_told_not_to(init_sync):
    def start(rank):
        trained, frozen, buffer = quadratic.variable(rank + 1.0), torch.tensor(rank + 1.0), torch.tensor(rank + 1)
        with AsyDAGP([trained, frozen], lr=0.1, buffers=[buffer], init_sync=init_sync):
            return trained[0].item(), frozen.item(), buffer.item()

    assert run(4, start) == [(1 if init_sync else rank + 1,) * 3 for rank in range(4)]


@pytest.mark.processes
def test_subgroups_train_apart():
    def train(rank):
        groups = [dist.new_group([0, 2]), dist.new_group([1, 3])]
        x, opt = quadratic.make(rank, process_group=groups[rank % 2])
        quadratic.solve(rank, x, opt)
        return quadratic.values(x)

    points = run(4, train)
    quadratic.assert_all_at(points[::2], quadratic.optimum([0, 2]))
    quadratic.assert_all_at(points[1::2], quadratic.optimum([1, 3]))


@pytest.mark.processes
def test_the_default_graph_is_denser_around_a_wrapped_optimizer_and_rank_0_decides():
    def graphs(rank):
        found = []
        for wraps in (False, True, rank == 0, rank != 0):
            params = [quadratic.variable()]
            with AsyDAGP(torch.optim.SGD(params)) if wraps else AsyDAGP(params, 0.1) as opt:
                found.append(opt.topology)
        return found

    ring, dense = Topology.ring(3), Topology.exponential(3)
    assert run(3, graphs) == [[ring, dense, dense, ring]] * 3
