"""Real ranks, on one GPU or on several. Each pulls a large model towards a point of its own.

The optimum is the mean of those points, which the CPU works out.
"""

import contextlib
import os
import signal
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn, optim

from benchmarks.harness import ranks
from torch_asydagp import AsyDAGP, constraints

SHAPE = 600, 500


class Rank(nn.Module):
    def __init__(self, rank, kind):
        super().__init__()
        if kind == "cuda":
            torch.cuda.set_device(rank % torch.cuda.device_count())
        self.x, self.target = nn.Parameter(torch.zeros(SHAPE, device=kind)), target(rank).to(kind)

    def forward(self):
        return (self.x - self.target).square().sum() / 2

    def wrap(self, **options):
        self.opt = AsyDAGP(optim.SGD([self.x], 0.2, momentum=0.2, fused=True), model=self, **options)
        return self.opt

    def step(self):
        self.opt.zero_grad()
        self().backward()
        self.opt.step()

    def solve(self, step=None):
        """A tolerance makes each step wait for the device, so the first loop has none."""
        for goal in ({"n": self.opt.stats()["steps"] + 100}, {"tol": 2e-3, "seconds": 40}):
            for _ in self.opt.steps(**goal):
                (step or self.step)()
        self.opt.finish()
        return self.x.detach().cpu().numpy()


def target(rank):
    return torch.randn(SHAPE, generator=torch.Generator().manual_seed(rank))


def run(size, function, device, *args, **setting):
    return ranks.run(size, function, device.type, *args, setting=ranks.Setting(is_fresh=True, deadline=90, **setting))


def assert_optimal(points, among, bound=torch.inf):
    optimum = (sum(map(target, among)) / len(among)).clamp(max=bound)
    for point in points:
        assert (point == points[0]).all()
    torch.testing.assert_close(torch.from_numpy(points[0]), optimum, atol=1e-3, rtol=0)


def lagging(rank, kind, compress):
    def step():
        torch.cuda._sleep(10**7)
        own.step()

    own = Rank(rank, kind)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        own.wrap(compress=compress)
        return own.solve(step)


@pytest.mark.cuda(1)
@pytest.mark.parametrize("compress", [False, 4])
def test_training_on_a_side_stream_that_lags(device, compress):
    assert_optimal(run(3, lagging, device, compress), range(3))


def constrained(rank, kind):
    own = Rank(rank, kind)
    own.wrap(constraint=constraints.Box(None, 0.5) if rank else None, compress=8)
    return own.solve()


def test_a_constraint(device):
    assert_optimal(run(2, constrained, device), range(2), bound=0.5)


def scaled(rank, kind):
    def step():
        own.opt.zero_grad()
        scaler.scale(own()).backward()
        scaler.step(own.opt)
        scaler.update()

    own, scaler = Rank(rank, kind), torch.amp.GradScaler(kind, init_scale=2.0**127)
    own.wrap()
    return own.solve(step), scaler.get_scale()


def test_a_grad_scaler_that_skips_steps(device):
    points, scales = zip(*run(2, scaled, device), strict=True)
    assert max(scales) < 2.0**127
    assert_optimal(points, range(2))


def compiled(rank, kind, mode):
    def step():
        own.opt.zero_grad()
        forward().backward()
        take_step()

    own = Rank(rank, kind)
    forward, take_step = torch.compile(own, mode=mode), torch.compile(own.wrap().step)
    return own.solve(step)


@pytest.mark.parametrize("mode", ["default", pytest.param("reduce-overhead", marks=pytest.mark.cuda(1))])
def test_torch_compile(device, mode):
    assert_optimal(run(2, compiled, device, mode), range(2))


def captured(rank, kind):
    def step():
        graph.replay()
        own.opt.step()

    own, graph = Rank(rank, kind), torch.cuda.CUDAGraph()
    own.wrap()
    own.x.grad = own.x.detach() - own.target
    for _ in range(30 * rank + 1):  # Rank 0 is in its capture when the updates come.
        own.opt.step()
        time.sleep(0.01)
    with torch.cuda.graph(graph):
        torch.sub(own.x.detach(), own.target, out=own.x.grad)
        with pytest.raises(RuntimeError, match="cannot be captured"):
            own.opt.step()
        time.sleep(3)
    return own.solve(step)


@pytest.mark.cuda(1)
def test_a_cuda_graph_is_captured_while_updates_come(device):
    assert_optimal(run(2, captured, device), range(2))


def unawaited(rank, kind):
    own = Rank(rank, kind)
    own.wrap(max_grad_norm=100.0)
    for number in range(60):
        torch.cuda.set_sync_debug_mode("error" if number > 2 else "default")
        own.step()
        time.sleep(0.01)
    torch.cuda.set_sync_debug_mode("default")
    own.x.grad[0, 0] = torch.nan
    with pytest.raises(FloatingPointError, match=r"gradient of parameter 0 \(x\) was NaN"):
        for _ in range(3):
            own.opt.step()
    others = set(range(torch.cuda.device_count())) - {own.x.device.index}
    return own.solve(), any(map(torch._C._cuda_hasPrimaryContext, others))


@pytest.mark.cuda(1)
def test_no_thread_waits_for_the_device_or_opens_a_context_on_another(device):
    points, has_strayed = zip(*run(2, unawaited, device), strict=True)
    assert not any(has_strayed)
    assert_optimal(points, range(2))


@contextlib.contextmanager
def taking_under_half_a_model(model):
    if model.x.is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    yield
    assert not model.x.is_cuda or torch.cuda.max_memory_allocated() - before < model.x.nbytes / 2


def resumed(rank, kind, folder, sync_within):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

    own = Rank(rank, kind)
    with own.wrap(sync_within=sync_within) as opt:
        for _ in opt.steps(20):
            own.step()
    with taking_under_half_a_model(own):
        saved, spread = opt.state_dict(), get_optimizer_state_dict(own, opt)
    torch.save(saved, folder / str(rank))
    dcp.save({"optimizer": spread}, checkpoint_id=folder)
    with own.wrap(sync_within=sync_within) as opt:
        dcp.load(loaded := {"optimizer": get_optimizer_state_dict(own, opt)}, checkpoint_id=folder)
        set_optimizer_state_dict(own, opt, loaded["optimizer"])
        assert torch.equal(opt.state_dict()["asydagp"]["vectors"]["p"], saved["asydagp"]["vectors"]["p"])
    with taking_under_half_a_model(own):
        own.opt._manager.stepper.wrapped.load_state_dict(saved)
    own.wrap(sync_within=sync_within).load_state_dict(torch.load(folder / str(rank), weights_only=True))
    assert torch.equal(own.opt.state[own.x]["momentum_buffer"].cpu(), saved["state"][0]["momentum_buffer"])
    return own.solve()


@pytest.mark.parametrize(("size", "sync_within"), [(2, None), (4, 2)])
def test_checkpoints(device, size, sync_within, tmp_path):
    assert_optimal(run(size, resumed, device, tmp_path, sync_within), range(size))


def grouped(rank, kind):
    own = Rank(rank, kind)
    own.wrap(sync_within=2, max_grad_norm=100.0)
    return own.solve()


@pytest.mark.parametrize(
    ("size", "backend"),
    [(4, "gloo"), *(pytest.param(size, "cpu:gloo,cuda:nccl", marks=pytest.mark.cuda(size)) for size in (2, 4))],
)
def test_groups(device, size, backend):
    assert_optimal(run(size, grouped, device, backend=backend), range(size))


def alone_on_nccl(rank, kind):
    """NCCL takes one rank for each device, so with one GPU only such a group can be tried."""
    from torch_asydagp.model.group import Group

    ones, dead = Rank(rank, kind).x.detach() + 1, []
    for name in ("finished", "abandoned"):
        group = Group([0], name)
        group.lockstep.reduce(ones, np.add)
        if name == "finished":
            group.finish()
        dead.append(group.process_group)
        group.close()
    return ones.sum().item(), any(each in dist.distributed_c10d._world.pg_map for each in dead)


@pytest.mark.cuda(1)
def test_a_group_on_nccl_ends_in_either_way(device):
    assert run(1, alone_on_nccl, device, backend="cpu:gloo,cuda:nccl") == [(SHAPE[0] * SHAPE[1], False)]


def failing(rank, kind):
    own, started = Rank(rank, kind), time.monotonic()
    with pytest.raises((KeyError, RuntimeError)), own.wrap(sync_within=2) as opt:
        for number in opt.steps(50):
            own.step()
            if rank and number == 5:
                raise KeyError
    return time.monotonic() - started


@pytest.mark.cuda(2)
def test_a_rank_that_raises_does_not_wait_for_its_group_on_nccl(device):
    assert max(run(2, failing, device, backend="cpu:gloo,cuda:nccl")) < 60


def killed(rank, kind):
    def step():
        if rank == 2 and own.opt.stats()["steps"] == 20:
            os.kill(os.getpid(), signal.SIGKILL)
        own.step()

    own = Rank(rank, kind)
    own.wrap(lost_after=3)
    return own.solve(step)


def test_a_killed_rank(device):
    assert_optimal(run(3, killed, device, victims=(2,)), range(2))
