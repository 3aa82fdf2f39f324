"""What a step costs in time and memory, how that grows with the model, and what logging adds."""

import argparse
import contextlib
import functools
import itertools
import resource
import statistics
import tempfile
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import psutil
import torch
import torch.distributed as dist

from benchmarks.harness import ranks
from benchmarks.workloads import Flagship
from examples.reports import Report, Table, rounded
from torch_asydagp import AsyDAGP
from torch_asydagp.kernels import codecs
from torch_asydagp.model.stepper import Stepper
from torch_asydagp.transport.links.keys import Cipher

TENSORS, WARM_UP = 100, 3
# Values, ranks and compress. The second is about the largest model that is not compressed by default.
ENCRYPTED = (1000, 4, None), (250_000, 4, None), (10**6, 2, None), (10**7, 4, None), (10**7, 2, False)
OPTIMIZERS = {"SGD": torch.optim.SGD, "AdamW": functools.partial(torch.optim.AdamW, fused=True)}


def time_steps(rank: int, name: str, optimizer: str, values: int, steps: int, pause: float) -> dict[str, float]:
    """`pause` stands for the gradient's computation. DDP's part is its all-reduce, in 25 MB buckets.

    AsyDAGP runs plain SGD itself. Memory is that beyond the parameters, gradients and optimizer, `finish()` included.
    """
    flat, size = torch.randn(values), dist.get_world_size()
    params = [torch.randn(values // TENSORS, requires_grad=True) for _ in range(TENSORS)]
    for param, gradient in zip(params, flat.chunk(TENSORS), strict=True):
        param.grad = gradient
    AsyDAGP([torch.zeros(1, requires_grad=True)], lr=1.0).finish()  # Load the code, whose size is fixed.
    opt = OPTIMIZERS[optimizer](params, lr=1e-3)
    opt.step()
    before = psutil.Process().memory_info().rss
    if name == "AsyDAGP":
        opt = AsyDAGP(params, lr=1e-3) if optimizer == "SGD" else AsyDAGP(opt)
    marks, inside = [], 0.0
    for step in range(WARM_UP + steps + 1):
        time.sleep(pause)
        if step in (WARM_UP, WARM_UP + steps):
            stats = opt.stats() if isinstance(opt, AsyDAGP) else {}
            sent = [[stats[key] for key in stats if key.startswith(f"{kind}/to_")] for kind in ("bytes", "messages")]
            marks.append([time.process_time(), inside, sum(sent[0]), statistics.mean(sent[1] or [0])])
        started = time.perf_counter()
        if name == "DDP":
            buckets = [bucket.div_(size) for bucket in flat.split(25 * 2**20 // 4)]
            for work in [dist.all_reduce(bucket, async_op=True) for bucket in buckets]:
                work.wait()
        opt.step()
        inside += time.perf_counter() - started
    if isinstance(opt, AsyDAGP):
        opt.finish()
    cpu, wall, sent_bytes, updates = ((last - first) / steps for first, last in zip(*marks, strict=True))
    return {
        "cpu": 1000 * cpu,
        "wall": 1000 * wall,
        "updates": updates,
        "bytes": sent_bytes / (8 * values * (1 - 1 / size)),
        "memory": (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (4 * values),
    }


@contextlib.contextmanager
def timing(*functions: tuple[Any, str]) -> Iterator[list[float]]:
    """Yield a list that gets the CPU time of each call of these, on any thread."""

    def timed(function: Any) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            started = time.thread_time()
            result = function(*arguments, **options)
            spent.append(time.thread_time() - started)
            return result

        return call

    spent: list[float] = []
    with contextlib.ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield spent


def time_encryption(rank: int, values: int, compress: bool | None) -> float:
    """Return the CPU time that it takes, over that of the rest of a step with AdamW. No gradient is computed."""
    x = torch.randn(values, requires_grad=True)
    x.grad, steps = torch.randn_like(x), max(20, min(500, 10**8 // values))
    opt = AsyDAGP(OPTIMIZERS["AdamW"]([x]), compress=compress)
    with opt, timing((Cipher, "encrypt"), (Cipher, "decrypt")) as spent:
        for step in range(WARM_UP + steps):
            if step == WARM_UP:
                started, spent[:] = time.process_time(), []
            opt.step()
            time.sleep(max(0.002, values / 10**8))
        return sum(spent) / (time.process_time() - started - sum(spent))


def time_link(rank: int, is_bare: bool) -> float:
    """Return the CPU seconds in which a rank sends a GB and receives one, in all its threads.

    Ours are without the passes over the values, which a GPU would make. Bare gloo swaps one buffer of 8 MB.
    """
    if is_bare:
        (out, room), started = torch.zeros(2, 8_000_000, dtype=torch.uint8), time.process_time()
        for _ in range(125):
            for work in (dist.irecv(room, 1 - rank), dist.isend(out, 1 - rank)):
                work.wait()
        return time.process_time() - started
    x, marks = torch.randn(50_000_000, requires_grad=True), []
    passes = (codecs, "encode"), (codecs, "decode"), (Stepper, "check"), (Stepper, "step")
    with timing(*passes) as in_passes, AsyDAGP([x], 1e-3) as opt:
        x.grad = torch.randn_like(x)
        for _ in range(WARM_UP + 19):
            opt.step()
            time.sleep(0.4)
            moved = statistics.mean(value for key, value in opt.stats().items() if key.startswith("bytes/"))
            marks.append((time.process_time() - sum(in_passes), moved / 1e9))
    seconds, moved = (last - first for first, last in zip(marks[WARM_UP - 1], marks[-1], strict=True))
    return seconds / moved


def time_logging(rank: int, steps: int) -> float:
    """Return the CPU time that logging takes, in the writer's thread too, over that of the rest of training.

    Timing whole runs with and without it would drown a few percent in noise.
    """
    work = Flagship(rank, 4, 0)
    with tempfile.TemporaryDirectory() as logdir:
        from torch.utils.tensorboard import SummaryWriter

        process = psutil.Process()
        others = {thread.id for thread in process.threads()}
        writer = SummaryWriter(logdir)
        (writing,) = {thread.id for thread in process.threads()} - others
        add_scalar, spent = writer.add_scalar, 0.0

        def timed_add_scalar(*args: object) -> None:
            nonlocal spent
            started = time.thread_time()
            add_scalar(*args)
            spent += time.thread_time() - started

        writer.add_scalar = timed_add_scalar
        with AsyDAGP(work.model.parameters(), lr=8.0, writer=writer) as opt:
            started = time.process_time()
            for _ in opt.steps(steps):
                opt.zero_grad()
                work.loss(work.model).backward()
                opt.step()
            total = time.process_time() - started
            with open(f"/proc/self/task/{writing}/schedstat") as counters:
                spent += int(counters.read().split()[0]) / 1e9
        writer.close()
    return spent / (total - spent)


def measure(args: argparse.Namespace) -> Report:
    costs = "CPU time", "Time in `step()`", "Bytes", "Updates a step", "Memory"
    rows = [["Values", "Ranks", "Optimizer", "Pause, ms", *costs]]
    for millions, size, optimizer, pause in itertools.product(args.millions, args.ranks, args.optimizers, args.pauses):
        work = optimizer, millions * 10**6, max(8, min(100, 200 // millions)), pause * millions * size / 2000
        pairs = [[ranks.run(size, time_steps, name, *work) for name in ("AsyDAGP", "DDP")] for _ in range(args.repeats)]
        ours, theirs = (
            {key: statistics.median(statistics.mean(rank[key] for rank in run) for run in each) for key in each[0][0]}
            for each in zip(*pairs, strict=True)
        )
        figures = [ours[key] / theirs[key] for key in ("cpu", "wall")] + [
            ours[key] for key in ("bytes", "updates", "memory")
        ]
        cells = rounded(1000 * work[3]), *(rounded(each, 2) for each in figures)
        rows.append([f"{millions} M", size, optimizer, *cells])
    yield Table("cost", rows)
    runs = [[statistics.mean(ranks.run(2, time_link, each)) for each in (False, True)] for _ in range(args.repeats)]
    ours, bare = map(statistics.median, zip(*runs, strict=True))
    header = "CPU seconds for a GB sent and received", "Bare gloo's", "Over bare gloo's"
    yield Table("link-cost", [header, [rounded(each, 2) for each in (ours, bare, ours / bare)]])
    rows = [["Values", "Ranks", "`compress`", "More CPU time"]]
    for values, size, compress in ENCRYPTED:
        runs = [statistics.mean(ranks.run(size, time_encryption, values, compress)) for _ in range(args.repeats)]
        rows.append(
            [f"{values:,}", size, "the default" if compress is None else "`False`", f"{statistics.median(runs):.1%}"]
        )
    yield Table("encryption", rows)
    share = statistics.median(statistics.mean(ranks.run(4, time_logging, 1000)) for _ in range(args.repeats))
    yield Table("logging", [["On the flagship", "More CPU time"], ["TensorBoard at its default rate", f"{share:.1%}"]])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--millions", type=int, nargs="+", default=[1, 10, 100], help="model sizes")
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--ranks", type=int, nargs="+", default=[2])
parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
parser.add_argument("--pauses", type=float, nargs="+", default=[10, 0], help="ms for a million values on 2 ranks")
