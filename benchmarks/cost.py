"""What a step costs in time and memory, how that grows with the model, and what logging adds."""

import argparse
import itertools
import statistics
import tempfile
import time

import psutil
import torch
import torch.distributed as dist

from benchmarks import ranks
from benchmarks.workloads import Flagship
from torch_asydagp import AsyDAGP

TENSORS, WARM_UP = 100, 3


def time_steps(rank: int, name: str, values: int, steps: int, pause: float) -> dict[str, float]:
    """`pause` stands for the gradient's computation. DDP's part is its all-reduce, in 25 MB buckets."""
    flat = torch.randn(values)
    params = [torch.randn(values // TENSORS, requires_grad=True) for _ in range(TENSORS)]
    for param, gradient in zip(params, flat.chunk(TENSORS), strict=True):
        param.grad = gradient
    AsyDAGP([torch.zeros(1, requires_grad=True)], lr=1.0).finish()  # Load the code, whose size is fixed.
    process = psutil.Process()
    before = process.memory_info().rss
    opt = AsyDAGP(params, lr=1e-3) if name == "AsyDAGP" else torch.optim.SGD(params, lr=1e-3)
    lengths, memory = [], []
    for _ in range(WARM_UP + steps):
        time.sleep(pause)
        started = time.perf_counter()
        if name == "DDP":
            buckets = [bucket.div_(dist.get_world_size()) for bucket in flat.split(25 * 2**20 // 4)]
            for work in [dist.all_reduce(bucket, async_op=True) for bucket in buckets]:
                work.wait()
        opt.step()
        lengths.append(time.perf_counter() - started)
        memory.append((process.memory_info().rss - before) / (4 * values))
    result = {"ms": 1000 * statistics.mean(lengths[WARM_UP:]), "early": memory[WARM_UP], "late": max(memory)}
    if isinstance(opt, AsyDAGP):
        result["sent"] = opt.stats()[f"messages/to_{(rank + 1) % dist.get_world_size()}"] / len(lengths)
        opt.finish()
    return result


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


def main(sizes: list[int], repeats: int) -> None:
    rows = []
    for millions, paused in itertools.product(sizes, (True, False)):
        work = millions * 10**6, max(5, min(40, 100 // millions)), paused * millions / 100
        runs = [[ranks.run(2, time_steps, name, *work) for name in ("AsyDAGP", "DDP")] for _ in range(repeats)]
        ours, theirs = ([statistics.mean(rank["ms"] for rank in run[which]) for run in runs] for which in range(2))
        early, late, sent = ([rank[key] for run in runs for rank in run[0]] for key in ("early", "late", "sent"))
        ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
        memory = f"{max(early):.1f}, {max(late):.1f}"
        rows.append(
            [
                f"{millions} M",
                f"{1000 * work[2]:g} ms",
                *map(ranks.spread, (ours, theirs, ratios)),
                memory,
                f"{statistics.median(sent):.2f}",
            ]
        )
    header = [
        "values",
        "between steps",
        "step(), ms",
        "all-reduce + SGD, ms",
        "ratio",
        "memory early, at most",
        "updates sent a step",
    ]
    print(ranks.table(header, rows))
    shares = [100 * statistics.mean(ranks.run(4, time_logging, 1000)) for _ in range(repeats)]
    print(f"\nTensorBoard at its default rate, on the flagship: {ranks.spread(shares, '.1f')}% more CPU time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10, 100], help="model sizes")
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    main(args.millions, args.repeats)
