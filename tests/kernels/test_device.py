"""Real ranks on the stand-in device of `tests.support.device`, which raises on mixed devices and on races."""

import io
import math
import threading
import traceback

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


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("constraint", [None, constraints.Box(-1.0, 1.0)], ids=["free", "box"])
def test_a_step_waits_once_and_its_launches_do_not_go_by_the_tensors(on_device, dtype, constraint):
    def costs(device, tensors):
        def watch(amounts):
            """Whichever thread comes first codes an update, so a step may also do any part of that."""
            files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)]
            if any("torch_asydagp/transport/" in name for name in files):
                device.COUNTS[threading.current_thread().name]["coding"] += amounts.get("launches", 0)

        device.WATCHERS[:] = [watch]
        params = [torch.zeros(1200 // tensors, dtype=dtype).to(device.GPU).requires_grad_() for _ in range(tensors)]
        gradients, found = [torch.ones_like(param) for param in params], []
        with AsyDAGP(optim.SGD(params, momentum=0.5, foreach=True), constraint=constraint, compress=4) as opt:
            for _ in range(5):
                for param, gradient in zip(params, gradients, strict=True):
                    param.grad = gradient
                before = device.COUNTS["MainThread"].copy()
                opt.step()
                found.append(device.COUNTS["MainThread"] - before)
        return max(each["syncs"] for each in found[1:]), max(each["launches"] - each["coding"] for each in found[1:])

    for few, many in on_device(lambda rank, device: [costs(device, tensors) for tensors in (2, 200)]):
        assert few[0] == many[0] == 1 and max(few[1], many[1]) < 100, "one launch for each tensor would be 200"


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
        assert crossed["bytes_up"] <= stats[f"bytes/from_{1 - rank}"]
        assert not waits and not under_lock and frozen == [1.0] * 9 and values == results[0][4] and min(values) > 0


@pytest.mark.parametrize("culprit", ["gradient of parameter 1", "parameter 1 holds"])
def test_a_value_that_is_not_finite_is_refused_with_nothing_changed(on_device, culprit):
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
