"""A program's own collectives within a shared loop, and loops that could never end."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist
from torch import nn, optim

from tests.support.harness import Job, run
from torch_asydagp import AsyDAGP


def make():
    x = torch.zeros(2, requires_grad=True)
    return x, AsyDAGP(optim.SGD([x], 0.1))


def step(x, opt, rank, pause=0.02):
    x.grad = x.detach() - rank
    opt.step()
    time.sleep(pause if rank == 2 else 0.002)


def all_reduce(count):
    dist.all_reduce(value := torch.tensor(float(count)))
    assert value == 3 * count


@pytest.mark.processes
@pytest.mark.parametrize(
    ("collective", "every"),
    [(all_reduce, 1), (all_reduce, 7), (all_reduce, 25), (lambda _: dist.monitored_barrier(), 4)],
    ids=["each step", "every 7", "less often than the loops end", "one that gloo counts unevenly"],
)
def test_the_loop_ends_with_every_collective_matched(collective, every):
    def train(rank):
        (x, opt), count = make(), 0
        for epoch in range(3):
            for _ in opt.batches(range(10), epoch + 1):
                step(x, opt, rank)
                if (count := count + 1) % every == 0:
                    collective(count)
        opt.finish()
        dist.barrier()
        return count // every, x.tolist()

    first, *others = run(3, train)
    assert first[0] >= 30 // every and others == [first] * 2


@pytest.mark.processes
@pytest.mark.parametrize("call", ["barrier", "send"])
def test_the_loop_ends_with_the_calls_of_some_ranks_matched(call):
    def train(rank):
        (x, opt), pair, count = make(), dist.new_group([0, 2]), 0
        for _ in opt.batches(range(5)):  # So few that rank 1 does not take the others for absent.
            step(x, opt, rank)
            if rank != 1 and call == "barrier":
                dist.barrier(pair)
            elif rank != 1:
                (dist.send if rank else dist.recv)(torch.zeros(1), 2 - rank)
            count += 1
            while rank == 2 and count == 1 and opt.progress < 5:  # Rank 0 is in its next call when the work is done.
                time.sleep(0.01)
        opt.finish()
        return count

    first, _, last = run(3, train)
    assert first == last >= 2


@pytest.mark.processes
@pytest.mark.parametrize("cause", ["barrier", "wrapper"])
def test_one_warning_says_what_would_be_quicker(cause):
    def train(rank):
        opt = AsyDAGP(optim.SGD((model := nn.Linear(1, 1)).parameters(), 0.1))
        model = nn.parallel.DistributedDataParallel(model) if cause == "wrapper" else model
        for _ in range(50):
            model(torch.ones(1)).backward()
            opt.step()
            dist.barrier() if cause == "barrier" else None
        opt.finish()

    with Job(2, train) as job:
        job.results()
    (text,) = job.warnings[0]
    assert "call average(name, value)" in text and "DistributedDataParallel" in text


@pytest.mark.processes
def test_a_collective_that_the_others_never_make_raises():
    def train(rank, where):
        x, opt = make()
        try:
            if where == "after a step":
                step(x, opt, rank)
            for turn, _ in enumerate(opt.steps(mean=5) if where == "in a loop" else ()):
                if not turn:
                    dist.barrier()  # Both are now in the loop.
                step(x, opt, rank)
                if rank == 0:
                    dist.barrier()
            if rank == 0:
                dist.barrier()
            opt.finish()
        except RuntimeError:
            dist.destroy_process_group()  # As its exit would.
            raise

    with Job(2, train, "in a loop") as inside, Job(2, train, "after a step") as after, Job(2, train, "") as before:
        waits = "collective on rank 0 waits for rank 1"
        for job, cause in ((inside, "has not come to it in"), (after, waits), (before, waits)):
            zero, one = job.results(allow_failures=True)
            assert issubclass(zero.kind, RuntimeError) and cause in one.message


@pytest.mark.processes
def test_a_signal_handler_sees_whole_steps():
    def train(rank):
        x = torch.zeros(2, requires_grad=True)
        inner, saved = optim.SGD([x], 0.1), []
        inner.register_step_pre_hook(lambda *_: os.kill(os.getpid(), signal.SIGUSR1))
        opt = AsyDAGP(inner)
        signal.signal(signal.SIGUSR1, lambda *_: saved.append(opt.state_dict()["asydagp"]["steps"]))
        for _ in range(3):
            step(x, opt, rank)
        opt.finish()
        return saved

    assert run(2, train, fresh=True) == [[1, 2, 3]] * 2


@pytest.mark.parametrize("bad_turns", [30, 10**9])
def test_a_grad_scaler_may_skip_many_steps_but_not_all(bad_turns):
    (x, opt), scaler = make(), torch.amp.GradScaler("cpu", 2.0**40)

    def train():
        for turn, _ in enumerate(opt.steps(mean=5)):
            assert turn < 200
            opt.zero_grad()
            scaler.scale(x.sum() * (torch.nan if turn < bad_turns else 1)).backward()
            scaler.step(opt)
            scaler.update()

    if bad_turns > 100:
        with pytest.raises(FloatingPointError, match="this loop would never end"):
            train()
    else:
        train()
        assert x.tolist() == pytest.approx([-0.5, -0.5])


@pytest.mark.processes
def test_sync_batch_norm_is_pointed_out():
    def attempt(rank):
        model = nn.Sequential(nn.Linear(2, 2), nn.SyncBatchNorm(2))
        with pytest.warns(RuntimeWarning, match="SyncBatchNorm makes a collective in every step"):
            AsyDAGP(optim.SGD(model.parameters(), 0.1), model=model).finish()

    run(2, attempt)
