"""The language model on four hosts: held-out loss against time on a slow link, and against the bytes sent."""

import argparse
from collections.abc import Sequence
from typing import Any

from benchmarks.harness import tuning
from benchmarks.harness.runs import outcomes
from benchmarks.harness.time_to_loss import arrival
from benchmarks.harness.trial import Trial, excess, mean
from benchmarks.stragglers import PAD
from examples.reports import Chart, Report, Table, panel

WITHIN, SLOWNESS = 1.03, 5.0
RIVALS: list[dict[str, Any]] = [
    {"method": "DDP", "hook": "fp16"},
    {"method": "DDP", "hook": "PowerSGD", "rank": 2},
    {"method": "DiLoCo", "period": 10},
    {"method": "DiLoCo", "period": 50},
    {"method": "post-local SGD", "period": 10},
]
SPARSE = [{"send_every": 14}, {"send_every": 7, "topology": "ring"}]


def tuned_rival(args: argparse.Namespace, trial: Trial) -> Trial:
    if trial.method == "DiLoCo":
        guess = {"outer_lr": 1.0, "momentum": 0.3}
        return tuning.tuned_trial(args, trial, guess, [tuning.OUTER_LR, tuning.MOMENTUM])
    return tuning.tuned_trial(args, trial)


def compare_bytes(args: argparse.Namespace, entrants: Sequence[Trial]) -> tuple[Table, list]:
    rows, panels = [["Shards", "Method", "lr", "MB a host", "Loss over DDP's"]], []
    for split in args.splits:
        results, curves = outcomes([each.but(split=split) for each in entrants], range(args.repeats)), {}
        for each, own in zip(entrants, results, strict=True):
            rows.append([split, each.label, each.lr, f"{mean(own).megabytes:.2f}", excess(own, results[0])])
            curves.setdefault(each.method, []).append((mean(own).megabytes, mean(own).loss))
        panels.append(panel(curves, "o", title=f"{split} shards", xlabel="MB a host", xscale="log"))
    return Table("slow-link-bytes", rows), panels


def compare_times(args: argparse.Namespace, entrants: dict[str, Trial]) -> tuple[Table, list]:
    seeds, link = range(args.repeats), {"megabits": args.megabits, "latency": args.latency / 1000, "pad": PAD}
    goal = WITHIN * mean(*outcomes([entrants["DDP"]], seeds)).loss
    rows, panels = {label: [label] for label in entrants}, []
    for title, slowness in (("a slow link", 1.0), ("a slow link and a straggler", SLOWNESS)):
        found = {name: arrival(each.but(slowness=slowness, **link), goal, seeds) for name, each in entrants.items()}
        for label, own in found.items():
            rows[label] += own.cells(found["DDP"])
        curves = {label: own.curve for label, own in found.items()}
        panels.append(panel(curves, "o-", title=title, xlabel="seconds", ylabel="held-out loss", xscale="log"))
    header = ["Method", "Seconds", "Times sooner", "Seconds, with a straggler", "Times sooner"]
    return Table("slow-link", [header, *rows.values()]), panels


def measure(args: argparse.Namespace) -> Report:
    ddp = tuning.tuned_trial(args, Trial(method="DDP", steps=args.steps, hosts=4))
    ours, panels = ddp.but(method="AsyDAGP", compress=2), []  # It is not tuned, and takes DDP's lr.
    rivals = {"DDP": ddp} | {
        ddp.but(**each).label: tuned_rival(args, ddp.but(**each)) for each in RIVALS[: args.rivals]
    }
    for part in args.parts:
        if part == "bytes":
            table, more = compare_bytes(args, [*rivals.values(), *(ours.but(**each) for each in SPARSE)])
        else:
            table, more = compare_times(args, rivals | {ours.label: ours})
        panels += more
        yield table
    yield Chart("slow_link", panels)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="+", choices=["bytes", "time"], default=["bytes", "time"])
parser.add_argument("--megabits", type=float, default=7, help="what a host may send a second")
parser.add_argument("--latency", type=float, default=10, help="milliseconds, one way")
parser.add_argument("--steps", type=int, default=400, help="of DDP; a multiple of 200")
parser.add_argument("--repeats", type=int, default=3, help="seeds")
parser.add_argument("--splits", nargs="+", choices=["mixed", "sorted"], default=["mixed", "sorted"])
parser.add_argument("--rivals", type=int, default=len(RIVALS), help="how many, beside DDP")
tuning.add_flags(parser)
