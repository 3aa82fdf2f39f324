"""model=: everything in the model is the same on all ranks, at the start and at the end."""

import pytest
import torch
from torch import nn, optim

from tests.support.harness import run
from torch_asydagp import AsyDAGP, Faults


def snapshot(*models):
    return [{name: value.tolist() for name, value in model.state_dict().items()} for model in models]


@pytest.mark.processes
def test_frozen_layers_replaced_buffers_and_averaged_copies():
    def train(rank):
        torch.manual_seed(rank)
        model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
        model.register_buffer("cache", torch.zeros(1), persistent=False)
        model.register_buffer("last", torch.zeros(1))
        average, own = optim.swa_utils.AveragedModel(model), snapshot(model)
        constant = nn.Module()
        constant.register_buffer("places", torch.arange(3).expand(2, 3))
        with AsyDAGP(optim.Adam(model[2].parameters(), 0.1), model=[model, average, constant]) as opt:
            start = snapshot(model)
            for _ in range(5):
                opt.zero_grad()
                model(torch.randn(4, 2) + rank).square().mean().backward()
                opt.step()
                average.update_parameters(model)
            model.cache, model.last = torch.zeros(2 + rank), torch.tensor([4.0 * rank])
            before = average.module[2].bias.item()
        return own, start, before, snapshot(model, average)

    first, second = run(2, train)
    assert first[0] == first[1] == second[1] != second[0]
    assert first[3] == second[3] and first[3][0]["0.weight"] == first[0][0]["0.weight"] and first[3][0]["last"] == [2]
    assert first[2] != second[2] and first[3][1]["module.2.bias"] == [pytest.approx((first[2] + second[2]) / 2)]


@pytest.mark.processes
@pytest.mark.parametrize(("steps", "buffer"), [((30, 0, 10), 0.5), ((150, 25, 25), 0.5), ((150, 100, 110), 1.0)])
def test_a_rank_with_few_steps_counts_for_less_in_the_buffers_but_not_in_the_parameters(steps, buffer):
    def train(rank):
        model = nn.Linear(1, 1)
        model.bias.requires_grad_(False)
        model.register_buffer("statistic", torch.zeros(()))
        with AsyDAGP(model.parameters(), 0.0, model=model, faults=Faults(drop=1.0), pace=0) as opt:
            model.weight.grad = torch.zeros(1, 1)
            for _ in range(steps[rank]):
                opt.step()
            torch.distributed.barrier()
            for tensor in model.state_dict().values():
                tensor.fill_(rank)
        return model.weight.item(), model.bias.item(), model.statistic.item()

    assert run(3, train) == [pytest.approx((1.0, 1.0, buffer))] * 3


@pytest.mark.processes
def test_ranks_that_differ_in_an_untrained_layer_are_told_its_name():
    def attempt(rank):
        model = nn.ModuleDict({"trunk": nn.Linear(2 + rank, 2), "head": nn.Linear(2, 1)})
        with pytest.raises(ValueError, match=r"disagree on trunk\.weight"):
            AsyDAGP(model.head.parameters(), 0.1, model=model)
        return True

    assert run(2, attempt) == [True, True]


def test_errors_use_the_models_names():
    model = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1))
    opt = AsyDAGP(model.parameters(), 0.1, model=model)
    model[0].bias.grad = torch.tensor([torch.nan])
    with pytest.raises(FloatingPointError, match=r"\(0\.bias\)"):
        opt.step()
    model[1].running_var = torch.ones(2)
    with pytest.raises(RuntimeError, match=r"1\.running_var had shape \(1,\)"):
        opt.finish()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda lazy: AsyDAGP(lazy.parameters(), 0.1), "Run one batch through the model"),
        (lambda lazy: AsyDAGP(optim.Adam(lazy.parameters()), model=lazy), "(weight|bias) belongs to a lazy module"),
        (lambda lazy: AsyDAGP(nn.Linear(1, 1).parameters(), 0.1, model=nn.Linear(1, 1)), "none of the optimizer's"),
        (lambda lazy: AsyDAGP(lazy.parameters(), 0.1, model=lazy.parameters()), "model must be a module"),
    ],
)
def test_bad_models(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(nn.LazyLinear(1))
