"""Checkpoints of groups, with the same grouping and with another."""

import functools
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn, optim
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from tests.groups.test_sharded import shard
from tests.model.test_distributed_checkpoint import advance
from tests.support.harness import ROOT, run
from torch_asydagp import AsyDAGP

assert_same = functools.partial(torch.testing.assert_close, atol=0, rtol=0)
pytestmark = pytest.mark.processes


def make(each, is_sharded=False):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1))
    model = shard(model, each) if is_sharded else model
    return model, AsyDAGP(optim.Adam(model.parameters(), 0.01), model=model, sync_within=each)


def contents(model, opt):
    def whole(tensor):
        return getattr(tensor, "full_tensor", tensor.clone)().detach()

    moments = [whole(opt.state[param]["exp_avg"]) for param in model.parameters()]
    return list(map(whole, model.parameters())), moments, opt.state_dict()["asydagp"]["vectors"]["p"], opt.progress


def save_by_dcp(rank, model, opt, folder):
    dcp.save(dict(zip(("model", "optimizer"), get_state_dict(model, opt), strict=True)), checkpoint_id=folder)


def load_by_dcp(rank, model, opt, folder):
    saved = dict(zip(("model", "optimizer"), get_state_dict(model, opt), strict=True))
    dcp.load(saved, checkpoint_id=folder)
    set_state_dict(model, opt, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])


def save_a_file(rank, model, opt, folder):
    torch.save((model.state_dict(), opt.state_dict()), folder / str(rank))


def load_a_file(rank, model, opt, folder):
    for part, saved in zip((model, opt), torch.load(folder / str(rank), weights_only=True), strict=True):
        part.load_state_dict(saved)


@pytest.mark.parametrize(
    ("ways", "saved_as", "loaded_as"),
    [
        ((save_a_file, load_a_file), (2,), [(4,), (None,)]),
        pytest.param((save_a_file, load_a_file), (None,), [(2,)], marks=pytest.mark.soak),
        ((save_a_file, load_a_file), (2, True), []),
        ((save_by_dcp, load_by_dcp), (2,), [(None,), (2, True)]),
        ((save_by_dcp, load_by_dcp), (2, True), [(4, True), (None,), (2,)]),
    ],
)
def test_a_job_resumes_with_its_model_moments_and_progress(ways, saved_as, loaded_as, tmp_path):
    def save(rank):
        model, opt = make(*saved_as)
        with opt:
            advance(model, opt, rank, 5 + 10 * (rank // 2))
        ways[0](rank, model, opt, tmp_path)
        return contents(model, opt)

    def load(rank, form):
        model, opt = make(*form)
        with opt, warnings.catch_warnings(record=True) as caught:
            ways[1](rank, model, opt, tmp_path)
            found = contents(model, opt)
            torch.distributed.barrier()
            advance(model, opt, rank, 3)
        return found, any("another sync_within" in str(each.message) for each in caught)

    saved = run(4, save)
    assert not torch.equal(saved[0][1][0], saved[2][1][0]) and saved[0][2].any()
    if ways[0] is save_by_dcp and saved_as == (2,):  # Each slice's moments are those of the rank that holds it.
        for first, second in (saved[:2], saved[2:]):
            assert not torch.equal(first[1][0], second[1][0])
            for place, (one, other) in enumerate(zip(first[1], second[1], strict=True)):
                cut = [3, 1, 0, 0][place]
                one[cut:], other[:cut] = other[cut:], one[:cut]
    for form in (saved_as, *loaded_as):
        for rank, ((params, moments, p, progress), has_warned) in enumerate(run(4, load, form)):
            assert_same(params, saved[0][0])
            assert progress == 10 and has_warned == (rank == 0 and form[0] != saved_as[0])
            if form == saved_as:
                assert_same([moments, p], list(saved[rank][1:3]))
            else:
                assert not p.any() and any(all(map(torch.equal, moments, each[1])) for each in saved)


@pytest.mark.parametrize("each", [None, 2])
def test_what_format_2_stored_by_dcp_loads_with_and_without_groups(each):
    """The folder is from two ranks, after 3 and 5 steps of `advance`. It must never be made again."""
    folder = ROOT / "tests/model/checkpoints/format-2-dcp"

    def load(rank):
        model, opt = make(each)
        with opt:
            load_by_dcp(rank, model, opt, folder)
            return contents(model, opt)

    stored = torch.load(folder / "expected.pt", weights_only=True)
    for rank, (params, moments, p, progress) in enumerate(run(2, load)):
        assert_same((params, moments), stored[0 if each else rank][:2])
        assert progress == 4 and (not p.any() if each else torch.equal(p, stored[rank][2]))


def test_a_file_of_other_shards_is_refused(tmp_path):
    def attempt(rank):
        with make(2, True)[1] as opt:
            saved = opt.state_dict()
        with make(4, True)[1] as other, pytest.raises(ValueError, match=r"torch\.distributed\.checkpoint can change"):
            other.load_state_dict(saved)
        return True

    assert all(run(4, attempt))
