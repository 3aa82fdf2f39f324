"""Adding and unfreezing parameters in the middle of a run."""

import time

import pytest
import torch
from torch import nn, optim

from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints


def train(opt, params, rank, steps):
    """Each parameter's optimum is the mean of the ranks, times its place."""
    for _ in opt.steps(mean=steps):
        opt.zero_grad()
        sum((param.float() - rank * place).square().sum() / 2 for place, param in enumerate(params, 1)).backward()
        opt.step()
        time.sleep(0.003 * (rank == 1))


@pytest.mark.processes
@pytest.mark.parametrize("wraps", [pytest.param(False, marks=pytest.mark.soak), True])
def test_new_and_unfrozen_parameters_reach_the_optimum(wraps):
    def grow(rank):
        model = nn.ParameterList([nn.Parameter(torch.full((2,), 5.0 + rank), place == 0) for place in range(2)])
        source = (
            optim.SGD(model.parameters(), 0.3, momentum=0.2) if wraps else [{"params": model.parameters(), "lr": 0.3}]
        )
        opt = AsyDAGP(source, model=model)
        scheduler = opt.follow(optim.lr_scheduler.ExponentialLR(opt, 0.9999))
        train(opt, model, rank, 30)
        before = opt.progress
        model.append(nn.Parameter(torch.full((3,), float(rank))))
        opt.add_param_group({"params": [model[2]], "lr": 0.2, "constraint": constraints.Box(None, 2.5)})
        assert model[2].tolist() == [0] * 3 and opt.progress >= before
        train(opt, model, rank, 60)
        assert model[1].tolist() == [5, 5]
        model[1].requires_grad_()
        train(opt, model, rank, 600)
        opt.load_state_dict(opt.state_dict())
        assert opt.finish().complete and scheduler.last_epoch == opt.progress >= 600
        return torch.cat([*model]).tolist()

    first, *others = run(3, grow)
    assert first == pytest.approx([1, 1, 2, 2, 2.5, 2.5, 2.5], abs=1e-3) and others == [first] * 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_alone_it_is_the_wrapped_optimizer(dtype):
    def final(wrap, dtype):
        params = [torch.full((2,), 4.0, dtype=dtype, requires_grad=place != 1) for place in range(3)]
        opt = wrap(optim.Adam(params[:2], 0.001))
        for step in range(30):
            if step == 10:
                opt.add_param_group({"params": params[2:], "lr": 0.02})
            params[1].requires_grad_(step >= 20)
            opt.zero_grad()
            sum(param.sum() for param in params[: 2 + (step >= 10)]).backward()
            opt.step()
        return torch.cat(params).to(torch.bfloat16 if is_narrow else dtype)

    is_narrow = dtype == torch.bfloat16
    torch.testing.assert_close(final(AsyDAGP, dtype), final(lambda opt: opt, torch.float32), rtol=0, atol=1e-5)


@pytest.mark.processes
def test_a_refused_change_loses_nothing():
    def attempt(rank):
        x, y = (torch.zeros(2, requires_grad=True) for _ in range(2))
        opt = AsyDAGP([x], lr=0.3)
        for _ in opt.steps(3):
            with pytest.raises(RuntimeError, match="within a shared loop"):
                opt.add_param_group({"params": [y]})
            break
        wrong_set = {"params": [y], "constraint": constraints.Box(torch.zeros(5), None)}
        with pytest.raises(ValueError):
            opt.add_param_group(wrong_set)
        with pytest.raises(ValueError, match="optimizer to wrap"):
            opt.add_param_group({"params": [y], "momentum": 0.9})
        train(opt, [x], rank, 200)
        opt.finish()
        return len(opt.param_groups), x.tolist()

    assert run(2, attempt) == [(1, pytest.approx([0.5, 0.5], abs=1e-3))] * 2


def test_assigned_groups_take_the_place_of_the_old():
    x, y = (torch.zeros(1, requires_grad=True) for _ in range(2))
    opt = AsyDAGP([x], 0.1)
    opt.param_groups = [{"params": [y], "lr": 0.5}]
    (x + y).backward()
    opt.step()
    assert (x.item(), y.item()) == (0, -0.5)


def test_a_list_of_optimizers_takes_no_new_group():
    x, y, z = (torch.zeros(1, requires_grad=True) for _ in range(3))
    opt = AsyDAGP([optim.SGD([x], 0.1), optim.Adam([y])])
    with pytest.raises(RuntimeError, match="unfreeze it later"):
        opt.add_param_group({"params": [z]})


@pytest.mark.processes
@pytest.mark.parametrize("case", ["trains on", "finishes", "adds another"])
def test_ranks_that_differ_on_it_all_raise(case):
    def attempt(rank):
        x = torch.zeros(2, requires_grad=True)
        with AsyDAGP([x], lr=0.3) as opt:
            train(opt, [x], rank, 5)
            if rank == 0 or case == "adds another":
                opt.add_param_group({"params": [torch.zeros(1 + rank, requires_grad=True)]})
            if case == "trains on":
                train(opt, [x], rank, 10**9)

    cause = "disagree on parameter 1" if case == "adds another" else "rank 0 added or unfroze parameters, but rank 1"
    assert all(cause in failure.message for failure in run(2, attempt, allow_failures=True))
