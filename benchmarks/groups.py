"""`sync_within` on hosts in network namespaces: the loss, what a host sends and a rank holds, and a race."""

import argparse
import ctypes
import resource
import statistics
import subprocess
import time

import psutil
import torch
import torch.distributed as dist

from benchmarks import ranks, thrifty
from benchmarks.hosts import Hosts
from benchmarks.slow_link import DDP, OUTER, PAD, SLOWNESS, Bench, entrant
from torch_asydagp import AsyDAGP

GROUPED = entrant("AsyDAGP", sync_within="host")
TENSORS, WARM_UP, COST_STEPS = 50, 3, 5
_M_MMAP_THRESHOLD = -3


def compare_losses(args: argparse.Namespace, hosts: Hosts) -> None:
    """All ranks together take 64 rows a step, as in `benchmarks.quality`."""
    bench, rows = Bench(argparse.Namespace(**{**vars(args), "steps": 200}), batch=4, ranks_a_host=4), []
    ddp = bench.tune(hosts, DDP)
    for each in (ddp, GROUPED._replace(lr=ddp.lr), entrant("AsyDAGP")._replace(lr=ddp.lr)):
        mean, reference = (bench.run(hosts, one, args.seeds, split="mixed").loss for one in (each, ddp))
        pairs = ([bench.run(hosts, one, [seed], split="mixed").loss for one in (each, ddp)] for seed in args.seeds)
        by_seed = ", ".join(f"{100 * (ours / theirs - 1):+.1f}" for ours, theirs in pairs)
        rows.append([each.label(), each.lr, f"{mean:.3f}", f"{100 * (mean / reference - 1):+.1f}%", by_seed])
    print(ranks.table(["4 hosts of 4 ranks", "lr", "loss", "over DDP's", "each seed"], rows), end="\n\n", flush=True)


def measure_cost(rank: int, values: int, sync_within: str | None, pause: float) -> tuple[float, float]:
    """Return the model sizes that leave this host in a step, and this rank's beyond those of AdamW alone."""
    ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 1 << 16)  # Or malloc would keep what is freed, and count it too.
    params = [torch.randn(values // TENSORS, requires_grad=True) for _ in range(TENSORS)]

    def step(opt: torch.optim.Optimizer) -> None:
        opt.zero_grad()
        sum(param.square().sum() for param in params).backward()
        opt.step()

    AsyDAGP([torch.zeros(1, requires_grad=True)], 1.0, sync_within=sync_within).finish()  # Load the code.
    step(inner := torch.optim.AdamW(params, fused=True))
    before = psutil.Process().memory_info().rss
    with AsyDAGP(inner, sync_within=sync_within) as opt:
        for number in range(WARM_UP + COST_STEPS):
            if number == WARM_UP:
                sent = thrifty.bytes_sent()
            step(opt)
            time.sleep(pause)  # So that every update is sent whole.
            dist.barrier()
        sent = thrifty.bytes_sent() - sent
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return sent / COST_STEPS / (4 * values), (peak - before) / (4 * values)


def compare_costs(args: argparse.Namespace, hosts: Hosts) -> None:
    """Buffers take a fixed amount, so a smaller model is measured too, for the memory that grows with the model."""
    setting, found = ranks.Setting(namespaces=[name for name in hosts.names for _ in range(4)]), {}
    for sync_within in (None, "host"):
        runs = (
            ranks.run(16, measure_cost, round(millions * 1e6), sync_within, 0.3 * millions, setting=setting)
            for millions in (args.millions / 2, args.millions)
        )
        (_, of_half), (sent, memory) = (map(statistics.mean, zip(*run, strict=True)) for run in runs)
        found[sync_within] = sent, memory, 2 * memory - of_half
    names = "sent by a host in a step", "a rank's peak memory", "of which grows with the model"
    rows = [
        [name, f"{alone:.2f}", f"{grouped:.2f}", f"{grouped / alone:.2f}"]
        for name, alone, grouped in zip(names, *found.values(), strict=True)
    ]
    print(ranks.table(["in model sizes", "ungrouped", 'sync_within="host"', "share"], rows), end="\n\n", flush=True)


def race(args: argparse.Namespace, quick: Hosts, slow: Hosts) -> None:
    """A synchronous rival's loss does not depend on time, so only the length of its steps is measured on `slow`."""
    bench, pads, rows = Bench(args, ranks_a_host=2), {"pad": PAD, "slowness": SLOWNESS}, []
    rivals = [DDP, *(entrant("DiLoCo", period=period, outer=OUTER[0]) for period in args.periods)]
    ddp, *others = (bench.tune(quick, each) for each in rivals)
    goal = bench.run(quick, ddp, args.seeds, split="mixed").loss
    for each in (ddp, *others, GROUPED._replace(lr=ddp.lr)):
        if each.family == "AsyDAGP":
            needed, runs = bench.steps_needed(slow, each, goal, **pads)
            step = statistics.mean(run.seconds / steps for steps, run in runs.items())
        else:
            needed = args.steps if each == ddp else bench.steps_needed(quick, each, goal)[0]
            step = bench.run(slow, each, args.seeds[:1], steps=50, **pads).seconds / 50
        rows.append([each.label(), each.lr, f"{needed:.0f}", f"{1000 * step:.0f}", f"{needed * step:.1f}"])
    print(ranks.table([f"to a loss of {goal:.3f}", "lr", "steps", "ms a step", "seconds"], rows), end="\n\n")


def main(args: argparse.Namespace) -> None:
    with Hosts(4) as four, Hosts(3) as quick, Hosts(3) as slow:
        if "cost" in args.parts:  # With no limit, which would hold back the ungrouped ranks' updates.
            compare_costs(args, four)
        for hosts in (four, slow):
            for index in range(len(hosts.names)):
                hosts.limit(index, args.megabits)
        if "loss" in args.parts:
            compare_losses(args, four)
        if "race" in args.parts:
            race(args, quick, slow)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["cost", "loss", "race"], default=["cost", "loss", "race"])
    parser.add_argument("--megabits", type=float, default=100, help="what a host may send a second")
    parser.add_argument("--millions", type=int, default=12, help="the model's size, for the cost")
    parser.add_argument("--steps", type=int, default=200, help="of DDP in the race; a multiple of 200")
    parser.add_argument("--periods", type=int, nargs="+", default=[10], help="DiLoCo's")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--untuned", action="store_true", help="give every method the example's lr")
    try:
        main(parser.parse_args())
    except (PermissionError, FileNotFoundError, subprocess.CalledProcessError) as error:
        print(f"Skipped: test hosts need Linux, root, iproute2 and tbf: {getattr(error, 'stderr', error)}")
