import copy
import functools
import itertools
import math
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist
from lion_pytorch import Lion
from schedulefree import AdamWScheduleFree
from torch import optim

from tests.support import quadratic
from tests.support.harness import ROOT, Job, run
from torch_asydagp import AsyDAGP, Topology, constraints
from torch_asydagp.integrations._files import with_own_state


def make(dtype=torch.float64, kind=optim.Adam, **options):
    x = quadratic.variable(dtype=dtype)
    group = {"params": [x], "constraint": constraints.Box(None, 0.25)}
    opt = AsyDAGP([group], lr=0.05, **options) if kind is None else AsyDAGP(kind([group], lr=0.05), **options)
    return x, opt, optim.lr_scheduler.ExponentialLR(opt, 0.9)


def advance(x, opt, schedule, steps, rank=0):
    for _ in range(steps):
        opt.zero_grad()
        quadratic.loss(rank, x.double()).backward()
        opt.step()
        schedule.step()


def assert_same(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for key in first:
            assert_same(first[key], second[key])
    elif isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype and torch.equal(first, second)
    else:
        assert first == second


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("kind", [None, optim.Adam])
def test_a_resumed_run_takes_exactly_the_steps_of_an_unbroken_one(dtype, kind, tmp_path):
    x, opt, schedule = make(dtype, kind)
    advance(x, opt, schedule, 4)
    torch.save([x.detach(), opt.state_dict(), schedule.state_dict()], tmp_path / "saved")
    advance(x, opt, schedule, 4)

    y, resumed, resumed_schedule = make(dtype, kind)
    values, state, schedule_state = torch.load(tmp_path / "saved", weights_only=True)
    resumed.load_state_dict(state)
    resumed_schedule.load_state_dict(schedule_state)
    y.data.copy_(values)
    assert next(resumed.steps(8)) == 4
    advance(y, resumed, resumed_schedule, 4)
    assert torch.equal(x, y)
    assert_same(opt.state_dict(), resumed.state_dict())


@pytest.mark.processes
@pytest.mark.parametrize("kind", [None, optim.Adam])
def test_loading_its_own_state_changes_nothing_and_sends_nothing(kind):
    def train(rank):
        x, opt, schedule = make(kind=kind)
        advance(x, opt, schedule, 5, rank)
        while opt.progress < 5:  # The state holds the other rank's count of steps, which must have stopped rising.
            time.sleep(0.01)
        if rank == 0:  # Alone, while rank 1 stands in a collective.
            before, values, group = copy.deepcopy(opt.state_dict()), x.clone(), opt.param_groups[0]
            sent = opt.stats()["messages/to_1"]
            opt.load_state_dict(opt.state_dict())
            assert_same(opt.state_dict(), before)
            assert torch.equal(x, values) and opt.stats()["messages/to_1"] == sent
            assert opt.param_groups[0] is group and before["asydagp"]["vectors"]["g"].any()
        dist.barrier()
        advance(x, opt, schedule, 1, rank)
        opt.finish()
        return opt.param_groups[0]["lr"]

    assert run(2, train) == pytest.approx([0.05 * 0.9**6] * 2)


@pytest.mark.processes
def test_ranks_resume_from_different_steps_on_another_graph_and_from_another_ranks_file(tmp_path):
    def first_run(rank):
        x, opt = quadratic.make(rank, constrained=True)
        with opt:
            for number in opt.steps(100):
                quadratic.step(rank, x, opt)
                if number == 3 + 40 * rank:
                    torch.save([x.detach(), opt.state_dict()], tmp_path / str(rank))

    def second_run(rank):
        x, opt = quadratic.make(rank, constrained=True, topology=Topology.star(4))
        values, state = torch.load(tmp_path / str(rank % 3), weights_only=True)
        x.data.copy_(values)
        opt.load_state_dict(state)
        assert opt.stats()["steps"] == 4 + 40 * (rank % 3)
        quadratic.solve(rank, x, opt, tol=1e-8)
        return quadratic.values(x)

    run(3, first_run)
    with Job(4, second_run) as job:
        quadratic.assert_all_at(job.results(), quadratic.optimum(range(4), constrained=True))
    assert [len(job.warnings[rank]) for rank in range(4)] == [0, 0, 0, 1]
    assert "loaded rank 0's checkpoint" in job.warnings[3][0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved.pop("format_version"), "no format_version"),
        (lambda saved: saved.update(format_version=99), "version 99"),
        (lambda saved: saved["asydagp"].update(wraps="SGD"), "wraps SGD"),
        (lambda saved: saved["asydagp"].update(shapes=[[2, 3]]), r"\(2, 3\) in the checkpoint"),
        (lambda saved: saved["asydagp"].update(steps=-1), "step count"),
        (lambda saved: saved["asydagp"]["work"].update(rows="{}"), "place in the data"),
        (lambda saved: saved["asydagp"]["vectors"].pop("h"), "damaged"),
        (lambda saved: saved["asydagp"]["vectors"]["p"].fill_(math.nan), "vector p"),
        (lambda saved: saved["param_groups"][0].update(params=[0, 1]), "groups have sizes"),
        (lambda saved: saved["param_groups"][0].update(lr=math.nan), "learning rates"),
        (lambda saved: saved["state"][0].update(exp_avg=torch.zeros(2)), "state exp_avg"),
        (lambda saved: saved["state"][0].pop("step"), "damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_changes_nothing(spoil, message):
    x, opt, schedule = make()
    advance(x, opt, schedule, 2)
    saved = copy.deepcopy(opt.state_dict())
    advance(x, opt, schedule, 2)
    before = copy.deepcopy(opt.state_dict())
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(saved)
    assert_same(opt.state_dict(), before)


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
@pytest.mark.parametrize(
    "kind",
    [
        optim.Adam,
        functools.partial(optim.SGD, momentum=0.5),
        *(pytest.param(each, marks=pytest.mark.soak) for each in (optim.Adafactor, Lion, AdamWScheduleFree)),
    ],
)
def test_any_damage_is_refused_on_loading_or_does_no_harm(kind):
    def places(value):
        for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            yield value, key
            yield from places(value[key])

    def start():
        opt = AsyDAGP(kind([x], lr=0.1))
        getattr(opt, "train", int)()
        return opt

    quadratic.step(0, x := quadratic.variable(), opt := start())
    whole, refused = opt.state_dict(), 0
    for index, junk in itertools.product(range(len(list(places(whole)))), ("gone", None, "text", torch.ones(2, 2))):
        holder, key = list(places(saved := copy.deepcopy(whole)))[index]
        holder.pop(key) if junk == "gone" else holder.__setitem__(key, junk)
        try:
            (opt := start()).load_state_dict(saved)
        except ValueError:
            refused += 1
        else:
            getattr(opt, "train", int)()
            quadratic.step(0, x, opt)
    assert refused > 80


@pytest.mark.processes
@pytest.mark.parametrize(
    ("name", "dtype", "kind"),
    [("1-plain", torch.float64, None), *((f"{version}-adam", torch.bfloat16, optim.Adam) for version in (1, 2, 3, 4))],
)
def test_stored_files_load_whole(name, dtype, kind):
    """The files are those of rank 0 of 2, five steps into `advance`. They must never be made again."""

    def load(rank):
        _, opt, _ = make(dtype, kind)
        with opt:
            if rank == 0:
                stored = torch.load(ROOT / f"tests/model/checkpoints/format-{name}.pt", weights_only=True)
                opt.load_state_dict(stored)
                loaded = opt.state_dict()["asydagp"]
                assert bool(loaded["work"]["rows"] if name[0] == "4" else loaded["work"].pop("rows")) == (
                    name[0] == "4"
                )
                stored["asydagp"].pop("ratios", None)  # A guess at the data's unlikeness, which is now measured anew.
                assert_same({key: loaded[key] for key in stored["asydagp"]}, stored["asydagp"])
                assert opt.progress == (5 // 2 if name[0] == "1" else 5), "format 1 lacks rank 1's steps"
                assert_same(opt.state_dict()["state"], stored["state"])
                return opt.stats()["steps"], opt.param_groups[0]["lr"]

    np.testing.assert_allclose(run(2, load)[0], (5, 0.05 * 0.9**5))


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_frameworks_stored_file_for_a_rank_is_taken(version):
    main, own = (torch.load(ROOT / f"tests/model/checkpoints/format-{version}-adam.pt") for _ in range(2))
    main["asydagp"].update(rank=1, steps=77)
    main["state"][0]["exp_avg"].zero_()
    _, opt, _ = make(torch.bfloat16)
    opt.load_state_dict(with_own_state(main, own))
    assert opt.stats()["steps"] == 5
    assert_same(opt.state_dict()["state"], own["state"])


@pytest.mark.soak
def test_a_low_bit_optimizer_resumes_exactly(tmp_path):
    from torchao.optim import AdamW8bit

    def train(opt):
        with torch.compiler.set_stance("force_eager"):
            for _ in range(3):
                x.grad = x.detach() - torch.arange(4096).sin()
                opt.step()
        return x.detach().clone()

    middle = train(opt := AsyDAGP(AdamW8bit([x := torch.zeros(4096, requires_grad=True)], 0.1)))
    saved, expected = opt.state_dict(), train(opt)
    torch.save(saved, tmp_path / "saved")
    x.data.copy_(middle)
    (resumed := AsyDAGP(AdamW8bit([x], 0.1))).load_state_dict(torch.load(tmp_path / "saved", weights_only=True))
    assert type(saved["state"][0]["exp_avg"]) is not torch.Tensor and torch.equal(train(resumed), expected)


def test_a_kept_state_dict_stays_as_it_was_through_steps_and_loads():
    x, opt, schedule = make()
    advance(x, opt, schedule, 2)
    kept, expected = opt.state_dict(), copy.deepcopy(opt.state_dict())
    for _ in range(2):
        advance(x, opt, schedule, 2)
        assert_same(kept, expected)
        opt.load_state_dict(kept)
