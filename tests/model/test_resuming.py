"""Ranks that have no checkpoint, and the orders in which a script may load one."""

import copy
import io

import pytest
import torch
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints
from torch_asydagp.simulation import Cluster

INPUTS = torch.randn(256, 4, generator=torch.Generator().manual_seed(0))
GOAL, SAVED_AT = 70, 60


def make(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 4), nn.Linear(4, 1))
    model[3].requires_grad_(False)
    return model, optim.Adam([param for param in model.parameters() if param.requires_grad], 0.05)


def loss(model):
    return (model(INPUTS)[:, 0] - INPUTS.sum(1).tanh()).square().mean()


def step(model, opt, lr=1e-4):
    """That lr is too low to mend a wrong start."""
    opt.param_groups[0]["lr"] = lr
    opt.zero_grad()
    loss(model).backward()
    opt.step()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.fixture(scope="module")
def saved():
    model, inner = make(0)
    opt = AsyDAGP(inner, model=model)
    for _ in opt.steps(mean=SAVED_AT):
        step(model, opt, 0.05)
    assert loss(model) < 0.1 * loss(make(0)[0])
    return through_a_file({"model": model.state_dict(), "optimizer": opt.state_dict(), "loss": loss(model).item()})


def start(rank, saved, has_file, order, **options):
    model, inner = make(10 + rank)
    if has_file and order != "wrap first":
        model.load_state_dict(saved["model"])
    if has_file and order == "wrap last":
        inner.load_state_dict(copy.deepcopy(saved["optimizer"]))
    opt = AsyDAGP(inner, model=model, **options)
    if has_file and order == "wrap first":
        model.load_state_dict(saved["model"])
    if has_file and order != "wrap last":
        opt.load_state_dict(saved["optimizer"])
    return model, opt


@pytest.mark.filterwarnings("ignore:rank . loaded rank 0's checkpoint")
@pytest.mark.parametrize("order", ["wrap first", "wrap between", "wrap last"])
@pytest.mark.parametrize(("holders", "steps", "bits"), [({0, 1}, 10, False), ({3}, 10, 4), ({2}, 0, False)])
def test_ranks_with_no_file_take_the_model_of_those_with_one(saved, order, holders, steps, bits):
    cluster = Cluster(5)
    options = [{"process_group": cluster.group(rank), "compress": bits} for rank in range(5)]
    ranks = [start(rank, saved, rank in holders, order, **options[rank]) for rank in range(5)]
    for rank in cluster.turns(steps):
        step(*ranks[rank])
    cluster.finish(opt for _, opt in ranks)
    assert [loss(model).item() for model, _ in ranks] == pytest.approx([saved["loss"]] * 5, rel=0.1)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("holders", "order", "options"),
    [({0, 1}, "wrap first", {}), ({2}, "wrap between", {"compress": 4}), ({3}, "wrap last", {"sync_within": 2})],
)
def test_and_so_they_do_on_real_ranks(saved, holders, order, options):
    def resume(rank):
        model, opt = start(rank, saved, rank in holders, order, **options)
        torch.distributed.barrier()
        with opt:
            for _ in opt.steps(mean=GOAL):
                step(model, opt)
        return loss(model).item()

    assert run(4, resume) == pytest.approx([saved["loss"]] * 4, rel=0.1)


@pytest.mark.parametrize("kind", [optim.AdamW, optim.SGD])
@pytest.mark.parametrize("is_ours", [True, False])
def test_loading_before_wrapping_is_as_loading_after(kind, is_ours):
    def go_on(inner, opt):
        first = opt.progress
        for _ in opt.steps(mean=first + 3):
            quadratic.step(0, inner.param_groups[0]["params"][0], opt)
        return first, inner.param_groups[0]["params"][0].tolist(), opt.state_dict()["asydagp"]["work"]

    inner = kind([x := quadratic.variable()], 0.1)
    opt = AsyDAGP(inner) if is_ours else inner
    for _ in range(5):
        quadratic.step(0, x, opt)
    early, late = (kind([x.detach().clone().requires_grad_()], 0.5) for _ in range(2))
    early.load_state_dict(through_a_file(opt.state_dict()))
    (wrapped := AsyDAGP(late)).load_state_dict(through_a_file(opt.state_dict()))
    assert (found := go_on(early, AsyDAGP(early))) == go_on(late, wrapped)
    assert found[0] == (5 if is_ours or kind is optim.AdamW else 0), "plain SGD counts no steps"


def test_state_that_an_earlier_run_has_left_is_no_checkpoint():
    inner = optim.Adam([x := quadratic.variable()])
    for _ in range(2):
        with AsyDAGP(inner) as opt:
            assert [quadratic.step(0, x, opt) or number for number in opt.steps(mean=3)] == [0, 1, 2]


def test_a_groups_constraint_is_not_dropped_by_loading_before_wrapping():
    inner = optim.Adam([{"params": [quadratic.variable()], "constraint": constraints.Box(0, 1)}])
    inner.load_state_dict(AsyDAGP(inner).state_dict())
    with pytest.raises(ValueError, match="wrap the optimizer first"):
        AsyDAGP(inner)
