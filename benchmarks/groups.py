"""`sync_within` on hosts in network namespaces: what a host sends and a rank holds, the loss, and a race."""

import argparse
import ctypes
import resource
import statistics
import time

import psutil
import torch
import torch.distributed as dist

from benchmarks.harness import ranks, tuning
from benchmarks.harness.hosts import Hosts, bytes_sent
from benchmarks.harness.runs import outcomes
from benchmarks.harness.time_to_loss import arrival
from benchmarks.harness.trial import Trial, excess, excess_by_seed, mean
from benchmarks.slow_link import SLOWNESS, tuned_rival
from benchmarks.stragglers import PAD
from examples.reports import Report, Table
from torch_asydagp import AsyDAGP

TENSORS, WARM_UP, COST_STEPS = 50, 3, 3
_M_MMAP_THRESHOLD = -3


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
                sent = bytes_sent()
            step(opt)
            time.sleep(pause)  # So that every update is sent whole.
            dist.barrier()
        sent = bytes_sent() - sent
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return sent / COST_STEPS / (4 * values), (peak - before) / (4 * values)


def compare_costs(args: argparse.Namespace) -> Table:
    """The hosts have no limit, which would hold back the ungrouped ranks' updates."""
    rows, values = [["`sync_within`", "Sent by a host in a step", "A rank's memory"]], round(args.millions * 1e6)
    with Hosts(4) as hosts:
        for sync_within in (None, "host"):
            run = ranks.run(
                16, measure_cost, values, sync_within, 0.3 * args.millions, setting=ranks.on_hosts(hosts, 16)
            )
            rows.append([f"`{sync_within!r}`", *(f"{statistics.mean(each):.2f}" for each in zip(*run, strict=True))])
    return Table("groups-cost", rows)


def compare_losses(args: argparse.Namespace) -> Table:
    ddp = tuning.tuned_trial(args, Trial(method="DDP", ranks=16, hosts=4)).but(megabits=args.megabits)
    ours = [ddp.but(method="AsyDAGP", sync_within=each) for each in (None, "host")]
    theirs, *results = outcomes([ddp, *ours], args.seeds)
    rows = [
        [f"`{each.options['sync_within']!r}`", excess(own, theirs), excess_by_seed(own, theirs)]
        for each, own in zip(ours, results, strict=True)
    ]
    return Table("groups-loss", [["`sync_within`", "Loss over DDP's", "Each seed"], *rows])


def race(args: argparse.Namespace) -> Table:
    ddp = tuning.tuned_trial(args, Trial(method="DDP", ranks=6, hosts=3, steps=args.steps))
    rivals = [ddp.but(method="DiLoCo", period=period) for period in args.periods]
    ours, goal = ddp.but(method="AsyDAGP", sync_within="host"), mean(*outcomes([ddp], args.seeds)).loss
    entrants = {"DDP": ddp, **{each.label: tuned_rival(args, each) for each in rivals}, ours.label: ours}
    trouble = {"pad": PAD, "slowness": SLOWNESS, "megabits": args.megabits}
    found = {label: arrival(each.but(**trouble), goal, args.seeds) for label, each in entrants.items()}
    rows = [[label, *own.cells(found["DDP"])] for label, own in found.items()]
    return Table("groups-race", [["Method", "Seconds", "Times sooner"], *rows])


PARTS = {"cost": compare_costs, "loss": compare_losses, "race": race}


def measure(args: argparse.Namespace) -> Report:
    for part in args.parts:
        yield PARTS[part](args)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--megabits", type=float, default=100, help="what a host may send a second")
parser.add_argument("--millions", type=float, default=12, help="the model's size, for the cost")
parser.add_argument("--steps", type=int, default=200, help="of DDP in the race; a multiple of 200")
parser.add_argument("--periods", type=int, nargs="+", default=[10], help="DiLoCo's")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
tuning.add_flags(parser)
