"""model=: everything in the model is the same on all ranks, at the start and at the end."""

import pytest
import torch
from torch import nn, optim
from torch.nn.utils import prune

from tests.support.harness import run
from torch_asydagp import AsyDAGP, Faults
from torch_asydagp.simulation import Cluster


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
    assert first[3] == second[3] and first[3][0]["0.weight"] == first[0][0]["0.weight"] and first[3][0]["last"] == [0]
    assert first[2] != second[2] and first[3][1]["module.2.bias"] == [pytest.approx((first[2] + second[2]) / 2)]


@pytest.mark.processes
@pytest.mark.parametrize(
    ("steps", "buffer", "chosen"), [((30, 0, 10), 0.5, 0), ((25, 25, 150), 1.5, 2), ((100, 150, 110), 1.0, 0)]
)
def test_a_rank_with_few_steps_counts_for_less_in_the_buffers_but_not_in_the_parameters(steps, buffer, chosen):
    def train(rank):
        model = nn.Linear(1, 1)
        model.norm = nn.BatchNorm1d(1, affine=False)
        model.register_buffer("other", torch.zeros(()))
        with AsyDAGP([model.weight], 0.0, model=model, faults=Faults(drop=1.0), pace=0) as opt:
            model.weight.grad = torch.zeros(1, 1)
            for _ in range(steps[rank]):
                opt.step()
            torch.distributed.barrier()
            for tensor in model.state_dict().values():
                tensor.fill_(rank)
        return model.weight.item(), model.bias.item(), model.norm.running_var.item(), model.other.item()

    assert run(3, train) == [pytest.approx((1.0, 1.0, buffer, chosen))] * 3


@pytest.mark.processes
def test_ranks_that_differ_in_an_untrained_layer_are_told_its_name():
    def attempt(rank):
        model = nn.ModuleDict({"trunk": nn.Linear(2 + rank, 2), "head": nn.Linear(2, 1)})
        with pytest.raises(ValueError, match=r"disagree on trunk\.weight"):
            AsyDAGP(model.head.parameters(), 0.1, model=model)
        return True

    assert run(2, attempt) == [True, True]


@pytest.mark.processes
def test_a_codebook_is_one_ranks_and_buffers_may_appear_and_resize():
    def train(rank):
        model = nn.Linear(4, 4)
        model.codes = nn.Parameter(torch.zeros(4), requires_grad=False)
        model.register_buffer("observed", torch.zeros(1))
        with AsyDAGP(model.parameters(), 0.1, model=model) as opt:
            prune.custom_from_mask(model, "weight", torch.eye(4))
            model(torch.ones(4)).sum().backward()
            opt.step()
            for tensor in (model.codes, model.observed.resize_(4)):
                tensor.copy_(torch.arange(4).roll(rank))
        return snapshot(model)[0], all(each.untyped_storage().resizable() for each in model.state_dict().values())

    (first, is_resizable), (second, _) = run(2, train)
    assert first == second and first["codes"] == first["observed"] == [0, 1, 2, 3] and is_resizable


@pytest.mark.processes
def test_a_buffer_of_unlike_shapes_is_named_on_every_rank_once_the_parameters_agree():
    def train(rank):
        model = nn.Linear(1, 1)
        model.register_buffer("queue", torch.zeros(1))
        opt = AsyDAGP(model.parameters(), 0.1, model=model)
        model(torch.tensor([1.0 + rank])).backward()
        opt.step()
        model.queue.resize_(1 + (rank == 1))
        with pytest.raises(RuntimeError, match=r"queue has .*on rank 1 shape \(2,\)"):
            opt.finish()
        return model.weight.item()

    assert len(set(run(3, train))) == 1


@pytest.mark.processes
@pytest.mark.parametrize(("wraps", "sync_within"), [(False, None), (True, None), (True, 2)])
def test_what_ddp_is_told_to_ignore_stays_each_ranks_own(wraps, sync_within):
    def train(rank):
        model = nn.Module()
        model.shared, model.own = (nn.Parameter(torch.zeros(size)) for size in (2, 1 + rank))
        model.register_buffer("note", torch.tensor(rank))
        nn.parallel.DistributedDataParallel._set_params_and_buffers_to_ignore_for_model(model, ["own", "note"])
        source = (optim.SGD(model.parameters(), 0.2),) if wraps else (model.parameters(), 0.2)
        with AsyDAGP(*source, model=model, sync_within=sync_within) as opt:
            for number in opt.steps(tol=1e-5):
                opt.zero_grad()
                ((model.shared - rank).square().sum() / 2 + (model.own - 10 * rank).square().sum() / 2).backward()
                opt.step()
                assert model.own[0].item() == pytest.approx(10 * rank * (1 - 0.8 ** (number + 1)), rel=1e-4)
        return model.shared[0].item(), model.note.item()

    assert run(2, train) == [pytest.approx((0.5, rank), abs=1e-4) for rank in range(2)]


@pytest.mark.parametrize("is_plain", [False, True])
def test_a_model_that_was_left_out_is_pointed_out_if_its_ranks_would_differ(is_plain, recwarn):
    cluster = Cluster(2)
    models = [nn.Sequential(nn.Linear(1, 1), nn.Identity() if is_plain else nn.BatchNorm1d(1)) for _ in range(2)]
    opts = [AsyDAGP(models[rank].parameters(), 0.1, process_group=cluster.group(rank)) for rank in range(2)]
    for rank in cluster.turns(3):
        models[rank](torch.randn(2, 1)).sum().backward()
        opts[rank].step()
    assert {"1.running_mean" in str(each.message) for each in recwarn} == (set() if is_plain else {True})
    assert not nn.modules.module._global_forward_pre_hooks


def test_errors_use_the_models_names():
    model = nn.Sequential(nn.Linear(1, 1), nn.BatchNorm1d(1))
    opt = AsyDAGP(model.parameters(), 0.1, model=model)
    model[0].bias.grad = torch.tensor([torch.nan])
    with pytest.raises(FloatingPointError, match=r"\(0\.bias\)"):
        opt.step()
    model[1].running_var.fill_(torch.nan)
    with pytest.raises(FloatingPointError, match=r"1\.running_var holds NaN"):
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
