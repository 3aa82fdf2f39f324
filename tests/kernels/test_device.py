"""Real ranks on the stand-in device of `tests.support.device`, which raises on mixed devices and on races."""

import contextlib
import io
import math
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import Job
from torch_asydagp import AsyDAGP, Faults, constraints

pytestmark = [
    pytest.mark.processes,
    pytest.mark.skipif(torch.__version__ < "2.10", reason="the stand-in needs torch 2.10"),
]


@pytest.fixture(scope="module")
def on_device():
    """Run `function(rank, device)` on two ranks. They are this file's own, since the device cannot be removed."""
    jobs = []

    def with_device(rank, function):
        from tests.support import device

        device.WATCHERS.clear()
        device.use_triton(False)
        with torch.random.fork_rng(devices=[]):
            return function(rank, device)

    def run(function):
        def work(rank):
            return with_device(rank, function)

        if jobs:
            jobs[0].go_on_with(work)
        else:
            jobs.append(Job(2, work).__enter__())
        try:
            return jobs[0].results(stay=True)
        except BaseException:
            jobs.pop().__exit__()
            raise

    yield run
    for job in jobs:
        job.__exit__()


def descend(rank, x, opt, **until):
    matrix, target = (torch.from_numpy(each).to(x.device) for each in quadratic.data(rank))
    for _ in opt.steps(**until):
        x.grad = matrix.T @ (matrix @ x.detach() - target)
        opt.step()


# A step on this device outlasts the usual pace. Steps would then run on old news, and take seven times as many.
@pytest.mark.parametrize(
    ("wraps", "constrained", "options"),
    [
        (False, True, {"faults": Faults(delay=0.002), "pace": 0.2}),
        (True, False, {"compress": 4, "pace": 0.2}),
        pytest.param(True, True, {"compress": 16, "messages": "mean", "pace": 0.2}, marks=pytest.mark.soak),
    ],
    ids=str,
)
def test_the_optimum_is_reached_through_a_checkpoint(on_device, wraps, constrained, options):
    def train(rank, device):
        x = quadratic.variable().detach().to(device.GPU).requires_grad_()
        source = (optim.SGD([x], quadratic.LR, 0.2),) if wraps else ([x], quadratic.LR)
        opt, file = (
            AsyDAGP(*source, constraint=quadratic.rank_set(rank) if constrained else None, **options),
            io.BytesIO(),
        )
        descend(rank, x, opt, n=10)
        saved = opt.state_dict()
        vectors = {name: vector.cpu() for name, vector in saved["asydagp"]["vectors"].items()}
        torch.save(vectors, file)
        saved["asydagp"]["vectors"] = torch.load(io.BytesIO(file.getvalue()))
        opt.load_state_dict(saved)
        descend(rank, x, opt, tol=1e-7)
        assert opt.finish().complete and x.device == device.GPU
        return x.detach().cpu().numpy()

    quadratic.assert_all_at(on_device(train), quadratic.optimum(range(2), constrained), atol=1e-5)


def test_a_bound_on_a_function(on_device):
    def train(rank, device):
        x, target = torch.zeros(2, dtype=torch.float64).to(device.GPU).requires_grad_(), torch.tensor([3.0, 4.0])
        with AsyDAGP(
            [x], 0.3, constraint=None if rank else constraints.AtMost(lambda: x.square().sum(), 1.0), pace=0.2
        ) as opt:
            for _ in opt.steps(tol=1e-6):
                x.grad = x.detach() - target.to(x)
                opt.step()
        return x.tolist()

    quadratic.assert_all_at(on_device(train), [0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "options", "uses_triton", "most"),
    [
        (torch.float32, {}, True, 15),
        (torch.bfloat16, {"max_grad_norm": 1.0}, True, 30),
        (torch.float32, {"constraint": constraints.Box(-1.0, 1.0)}, True, 30),
        (torch.bfloat16, {"max_grad_norm": 1.0, "constraint": constraints.Box(-1.0, 1.0)}, False, 199),
    ],
)
def test_a_step_does_not_wait_and_its_launches_do_not_go_by_the_tensors(on_device, dtype, options, uses_triton, most):
    def costs(device, tensors):
        def watch(amounts):
            """Whichever thread comes first codes an update, so a step may also do any part of that."""
            files = " ".join(frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
            if "torch_asydagp/transport/" in files or "torch/optim/sgd.py" in files:
                device.COUNTS[threading.current_thread().name]["others"] += amounts.get("launches", 0)

        device.WATCHERS[:] = [watch]
        device.use_triton(uses_triton)
        params = [torch.zeros(1200 // tensors, dtype=dtype).to(device.GPU).requires_grad_() for _ in range(tensors)]
        gradients, found = [torch.ones_like(param) for param in params], []
        groups = [{"params": [param]} for param in params] if uses_triton else params
        with AsyDAGP(optim.SGD(groups, momentum=0.5, foreach=True), compress=4, **options) as opt:
            for _ in range(4):
                for param, gradient in zip(params, gradients, strict=True):
                    param.grad = gradient
                before = device.COUNTS["MainThread"].copy()
                opt.step()
                found.append(device.COUNTS["MainThread"] - before)
        return max(each["syncs"] for each in found[1:]), max(each["launches"] - each["others"] for each in found[1:])

    counts = (2, 32 if uses_triton else 200)
    for few, many in on_device(lambda rank, device: [costs(device, tensors) for tensors in counts]):
        assert few[0] == many[0] == 0 and max(few[1], many[1]) <= most


def test_only_coded_fresh_bytes_cross_and_never_under_the_meshs_lock(on_device):
    length, steps = 400_000, 12

    def train(rank, device):
        def watch(_):
            if mesh.lock._is_owned():
                under_lock.append(threading.current_thread().name)

        model = nn.ParameterList([torch.zeros(length), nn.Parameter(torch.full((9,), 1.0 + rank), False)]).to(
            device.GPU
        )
        opt, under_lock = AsyDAGP([model[0]], 0.1, model=model), []
        mesh, model[0].grad = opt._manager.transport._mesh, torch.full_like(model[0], -1.0 - rank)
        device.COUNTS.clear()
        device.WATCHERS.append(watch)
        for _ in range(steps * (1 if rank else 3)):  # Rank 0 takes most of its steps without news.
            opt.step()
        crossed, stats = sum(device.COUNTS.copy().values(), start=type(device.COUNTS["MainThread"])()), opt.stats()
        waits = device.COUNTS["asydagp-service"]["syncs"]
        opt.finish()
        return crossed, stats, waits, under_lock, model[0].cpu().unique().tolist(), model[1].tolist()

    results = on_device(train)
    for rank, (crossed, stats, waits, under_lock, values, frozen) in enumerate(results):
        first, later = 8 * length, length * 4.25 / 4
        assert 0 < crossed["bytes_down"] < first + stats["steps"] * (later + 100)
        assert crossed["bytes_up"] <= stats[f"bytes/from_{1 - rank}"] + 600_000  # With the keys of a fingerprint.
        assert not waits and not under_lock and frozen == [1.0] * 9 and values == results[0][4] and min(values) > 0


@pytest.mark.parametrize("uses_triton", [True, False])
@pytest.mark.parametrize("culprit", ["gradient of parameter 1 was", "parameter 1 held"])
def test_a_later_value_that_is_not_finite_is_left_out_and_raises_within_two_steps(on_device, culprit, uses_triton):
    def train(rank, device):
        def step():
            for param in params:
                param.grad = param.detach() - 2 * rank
            if opt.stats()["steps"] in spoilt_steps and not rank:
                (params[1].grad if culprit.startswith("gradient") else params[1].detach())[1:2].fill_(math.nan)
                params[0].grad.fill_(1e30 if culprit.startswith("gradient") else 0)
            opt.step()

        device.use_triton(uses_triton)
        params, spoilt_steps = [torch.ones(3).to(device.GPU).requires_grad_() for _ in range(2)], [2]
        with AsyDAGP(optim.Adam(params, 0.1), max_grad_norm=None if uses_triton else 1.0) as opt:
            with contextlib.nullcontext() if rank else pytest.raises(FloatingPointError, match=culprit):
                for _ in range(5):
                    step()
            step()
            spoilt_steps.append(opt.stats()["steps"])
            step()
            with contextlib.nullcontext() if rank else pytest.warns(RuntimeWarning, match=culprit):
                opt.finish()
        moments = [each[name] for each in opt.state.values() for name in ("exp_avg", "exp_avg_sq")]
        return torch.cat([*params, *moments]).abs().max().item(), opt._manager.exchange.notices._distrusted

    assert all(largest < 10 and not distrusted for largest, distrusted in on_device(train))


@pytest.mark.parametrize("culprit", ["gradient of parameter 1", "parameter 1 holds"])
def test_at_the_first_step_a_value_that_is_not_finite_is_refused_with_nothing_changed(on_device, culprit):
    def train(rank, device):
        params = [torch.ones(3).to(device.GPU).requires_grad_() for _ in range(2)]
        with AsyDAGP(params, 0.1) as opt:
            for param in params:
                param.grad = torch.ones_like(param)
            spoilt = params[1].grad if culprit.startswith("gradient") else params[1].detach()
            spoilt[1:2].fill_(math.nan)
            with pytest.raises(FloatingPointError, match=culprit):
                opt.step()
            spoilt.fill_(1)
        return params[0].tolist()

    assert on_device(train) == [[1.0] * 3] * 2


def test_a_default_device_changes_nothing(on_device):
    def train(rank, device):
        with device.GPU:
            x = torch.zeros(4, requires_grad=True)
            with AsyDAGP(optim.SGD([x], 0.2, weight_decay=1.0), compress=8, pace=0.2) as opt:
                for _ in opt.steps(tol=1e-4):
                    x.grad = x.detach() - 4 * rank
                    opt.step()
        return opt._manager.stepper.wrapped._traits, x.tolist()

    for traits, values in on_device(train):
        assert traits == [(0.0, True)] and values == pytest.approx([1.0] * 4, abs=1e-3)


def test_the_stand_in_catches_a_race_and_an_early_read(on_device):
    def misuse(rank, device):
        x, side, pinned = torch.ones(3, device=device.GPU), torch.Stream(), torch.empty(3, pin_memory=True)
        with side, pytest.raises(RuntimeError, match="a race"):
            x.add_(1)
        pinned.copy_(torch.ones(3, device=device.GPU), non_blocking=True)
        early = pinned.tolist()
        device.DEFAULT_STREAM.synchronize()
        return early, pinned.tolist()

    assert on_device(misuse)[0] == ([-1.0] * 3, [1.0] * 3)


def test_an_offloaded_distributed_checkpoint_gives_each_rank_its_own_state(on_device, tmp_path):
    def train(rank, device):
        import torch.distributed.checkpoint as dcp
        from torch.distributed.checkpoint import state_dict

        model, options = (
            nn.ParameterList([torch.zeros(3)]).to(device.GPU),
            state_dict.StateDictOptions(cpu_offload=True),
        )
        with AsyDAGP(optim.SGD(model.parameters(), 0.1, 0.9), model=model) as opt:
            for saves in (True, False):
                model[0].grad = torch.full_like(model[0], 1.0 + 10 * rank)
                opt.step()
                state = {"optimizer": state_dict.get_optimizer_state_dict(model, opt, options=options)}
                if saves:
                    expected = opt.state[model[0]]["momentum_buffer"].tolist()
                    dcp.save(state, storage_writer=dcp.FileSystemWriter(tmp_path, per_thread_copy_ahead=0))
                else:
                    dcp.load(state, checkpoint_id=tmp_path)
            state_dict.set_optimizer_state_dict(model, opt, state["optimizer"])
            return opt.state[model[0]]["momentum_buffer"].tolist(), expected

    (first, expected), (second, other) = on_device(train)
    assert first == expected != other == second


def test_updates_come_and_go_while_the_script_captures_a_graph(on_device):
    def train(rank, device):
        x = torch.zeros(300_000).to(device.GPU).requires_grad_()
        with AsyDAGP([x], 0.1) as opt:
            x.grad, deadline = torch.ones_like(x), time.monotonic() + 30
            opt.step()
            with device.capturing():
                while not min(count for name, count in opt.stats().items() if name.startswith("messages/")):
                    assert opt._manager.transport._mesh._failure is None and time.monotonic() < deadline
                    time.sleep(0.01)
        return x[0].item()

    assert on_device(train) == pytest.approx([-0.1] * 2, rel=0.2)


def test_the_stand_in_catches_a_thread_on_the_wrong_card_and_one_that_spoils_a_capture(on_device):
    def misuse(rank, device):
        with ThreadPoolExecutor(1) as other, device.capturing():
            errors = [other.submit(device.DEFAULT_STREAM.record_event().query).exception()]
            other.submit(device.set_device, device.GPU)
            return [*map(str, [*errors, other.submit(device.DEFAULT_STREAM.record_event().query).exception()])]

    first, second = on_device(misuse)[0]
    assert "opened a context" in first and "captures a graph" in second


@pytest.mark.parametrize("is_alike", [True, False])
def test_frozen_weights_leave_the_device_only_if_they_differ(on_device, is_alike):
    def train(rank, device):
        frozen = torch.arange(3_000_001, dtype=torch.bfloat16)
        model = nn.ParameterList([torch.zeros(3), nn.Parameter(frozen, False)]).to(device.GPU)
        model[1][-1:].fill_(1 if is_alike else rank)
        before = sum(each["bytes_down"] for each in device.COUNTS.values())
        with mock.patch("torch_asydagp.job.resuming._WORTH_KEEPING_BYTES", 0), AsyDAGP([model[0]], 0.1, model=model):
            pass
        return sum(each["bytes_down"] for each in device.COUNTS.values()) - before, model[1][-1].item()

    crossed, last = zip(*on_device(train), strict=True)
    assert (max(crossed) < 10_000) == is_alike and last == (is_alike,) * 2


@pytest.mark.parametrize("way", ["state_dict", "load_state_dict", "get_state_dict", "set_state_dict"])
def test_saving_and_loading_take_under_half_a_model_on_the_device(on_device, way):
    def train(rank, device):
        from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

        model = nn.ParameterList([torch.zeros(5000) for _ in range(10)]).to(device.GPU)
        with AsyDAGP(optim.AdamW(model.parameters()), model=model) as opt:
            for param in model:
                param.grad = torch.ones_like(param)
            opt.step()
            saved = opt.state_dict() if way == "load_state_dict" else get_optimizer_state_dict(model, opt)
            opt.step()
            with opt._manager.changing(), mock.patch.object(opt._manager, "changing", contextlib.nullcontext):
                device.MEMORY["peak"] = before = device.MEMORY["now"]
                {
                    "state_dict": opt.state_dict,
                    "load_state_dict": lambda: opt.load_state_dict(saved),
                    "get_state_dict": lambda: get_optimizer_state_dict(model, opt),
                    "set_state_dict": lambda: set_optimizer_state_dict(model, opt, saved),
                }[way]()
                further = (device.MEMORY["peak"] - before) / (4 * 50_000)
            opt.step()
            return further, opt.state[model[0]]["step"].item(), opt.state[model[0]]["exp_avg"].device == device.GPU

    for further, steps, is_on_device in on_device(train):
        assert further < 0.5 and steps == (3 if way in ("state_dict", "get_state_dict") else 2) and is_on_device
