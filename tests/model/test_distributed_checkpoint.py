"""torch.distributed.checkpoint, and state dicts from plain optimizers."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict

from tests.model.test_checkpoints import assert_same
from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints


def make(rank, kind):
    model = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1))
    source = [model.parameters(), 0.01] if kind is None else [kind(model.parameters(), 0.01)]
    return model, AsyDAGP(*source, model=model, constraint=constraints.L2Ball(1.0) if rank == 1 else None)


def advance(model, opt, rank, steps):
    for _ in range(steps):
        (model(torch.ones(2)) - rank).square().sum().backward()
        opt.step()
        opt.zero_grad()


def own_part(opt):
    saved = copy.deepcopy(opt.state_dict())
    vectors = {name: saved["asydagp"]["vectors"][name] for name in "ghp"}
    return {"state": saved["state"], "steps": saved["asydagp"]["steps"], "vectors": vectors}


@pytest.mark.processes
@pytest.mark.parametrize("kind", [None, optim.Adam])
def test_every_rank_gets_its_own_state_back_in_a_world_of_any_size(kind, tmp_path):
    def save(rank):
        model, opt = make(rank, kind)
        advance(model, opt, rank, 5 + 5 * rank)
        opt.finish()
        dcp.save(dict(zip(("model", "optimizer"), get_state_dict(model, opt), strict=True)), checkpoint_id=tmp_path)
        return own_part(opt), model.state_dict()

    def load(rank):
        model, opt = make(rank, kind)
        with opt:
            before = copy.deepcopy(model.state_dict())
            saved = dict(zip(("model", "optimizer"), get_state_dict(model, opt), strict=True))
            assert_same(model.state_dict(), before)
            assert opt.stats()["steps"] == opt.progress == 0
            dcp.load(saved, checkpoint_id=tmp_path)
            set_state_dict(model, opt, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])
            result = own_part(opt), copy.deepcopy(model.state_dict()), opt.progress
            torch.distributed.barrier()
            advance(model, opt, rank, 2)
        return result

    saved = run(3, save)
    assert not torch.equal(saved[0][0]["vectors"]["g"], saved[1][0]["vectors"]["g"])
    for size in (3, 2, 4):
        for rank, (own, model, progress) in enumerate(run(size, load)):
            assert progress == 10
            assert_same(model, saved[0][1])
            assert_same(own if rank < 3 else own["state"], saved[rank][0] if rank < 3 else saved[0][0]["state"])


@pytest.mark.processes
@pytest.mark.parametrize("way", ["plain", "a writer that stages", "in another process", "offloaded"])
def test_async_save_stores_each_ranks_own_state_as_it_was(way, tmp_path):
    def train(rank):
        from torch.distributed.checkpoint.state_dict_saver import AsyncCheckpointerType

        options = StateDictOptions(cpu_offload=way == "offloaded")
        how = {"storage_writer": dcp.FileSystemWriter(tmp_path)} if "writer" in way else {"checkpoint_id": tmp_path}
        how |= {"async_checkpointer_type": AsyncCheckpointerType.PROCESS} if "process" in way else {}
        model, opt = make(rank, optim.Adam)
        with opt:
            advance(model, opt, rank, 3 + rank)
            expected = own_part(opt)
            saving = dcp.async_save({"optimizer": get_state_dict(model, opt, options=options)[1]}, **how)
            advance(model, opt, rank, 2)
            saving.result()
            weights, state = get_state_dict(model, opt, options=options)
            dcp.load({"optimizer": state}, checkpoint_id=tmp_path)
            set_state_dict(model, opt, model_state_dict=weights, optim_state_dict=state)
            assert_same(own_part(opt), expected)
        return expected["steps"]

    assert run(2, train, fresh="process" in way) == [3, 4]


def test_what_get_state_dict_returns_survives_torch_save(tmp_path):
    (model, opt), (other, resumed) = make(0, optim.Adam), make(0, optim.Adam)
    advance(model, opt, 0, 3)
    torch.save(get_state_dict(model, opt), tmp_path / "saved")
    weights, state = torch.load(tmp_path / "saved", weights_only=True)
    set_state_dict(other, resumed, model_state_dict=weights, optim_state_dict=state)
    assert_same(resumed.state_dict(), opt.state_dict())


@pytest.mark.parametrize("kind", [optim.AdamW, lambda params, lr: optim.SGD(params, lr, momentum=0.9)])
def test_a_plain_optimizers_run_goes_on_as_it_would_have(kind):
    model, (other, opt) = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1)), make(0, kind)
    plain = kind(model.parameters(), 0.01)
    schedule, followed = (optim.lr_scheduler.CosineAnnealingLR(each, 10) for each in (plain, opt))
    opt.follow(followed)
    for number in range(8):
        if number == 4:
            for ours, theirs in ((other, model), (opt, plain), (followed, schedule)):
                ours.load_state_dict(copy.deepcopy(theirs.state_dict()))
        advance(model, plain, 0, 1)
        schedule.step()
    for _ in opt.steps(mean=8):
        advance(other, opt, 0, 1)
    torch.testing.assert_close(other.state_dict(), model.state_dict())


@pytest.mark.parametrize(("kind", "message"), [(optim.SGD, "not from SGD"), (None, "make one of that class")])
def test_another_kind_of_plain_optimizer_is_refused(kind, message):
    model, opt = make(0, kind)
    advance(model, adam := optim.Adam(model.parameters()), 0, 1)
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(adam.state_dict())
