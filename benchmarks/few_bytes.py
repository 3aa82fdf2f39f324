"""Held-out loss against the bytes sent, over a long simulated run with a kind of text on each of 4 ranks."""

import argparse
import bisect
import itertools
import math
from typing import Any

from benchmarks.harness import tasks, tuning
from benchmarks.harness.outer_steps import all_reduce_bytes, sparse_bytes
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, excess, excess_by_seed, mean
from examples.reports import Chart, Report, Table, panel
from torch_asydagp.kernels.codecs import coded_size

_UNTUNED = "AsyDAGP at DDP's lr"
METHODS = (_UNTUNED, "AsyDAGP", "DiLoCo", "SparseLoCo")
_DECAY = tuning.along("decay", (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 1.0))
_PERIOD = tuning.along("period", (1, 2, 4, 8, 16, 32, 64, 128))
_DENSEST = 3277  # Of 4,096 values. Beyond four fifths, more of them would take fewer bytes.
_BITS = 2
_HEADER = 108  # Near enough to choose `send_every` by. The table has the bytes that were really counted.


def within_budget(trial: Trial, fewer: float, **setting: Any) -> Trial:
    """Set the one option of the method that makes it send `fewer` times fewer bytes than DDP, or a little less."""
    trial = trial.but(options={}, **setting)
    values = sum(param.numel() for param in tasks.load(trial.task).make_model().parameters())
    all_reduce = all_reduce_bytes(values, trial.ranks)
    budget = trial.length * all_reduce / fewer
    if trial.method == "DiLoCo":
        return trial.but(period=math.ceil(fewer))
    if trial.method == "SparseLoCo":
        densities, a_round = (
            [count / 4096 for count in range(1, _DENSEST)],
            budget / -(-trial.length // setting["period"]),
        )
        place = bisect.bisect(densities, a_round, key=lambda density: sparse_bytes(values, trial.ranks, density))
        return trial.but(density=densities[max(0, place - 1)])
    updates = max(1, (budget - all_reduce) // (2 * coded_size(values, _BITS) + _HEADER))
    return trial.but(topology="ring", compress=_BITS, send_every=int(trial.length // (updates + 1)) + 1)


def entrant(args: argparse.Namespace, ddp: Trial, method: str, fewer: int) -> Trial:
    """Each method is tuned anew for each budget."""
    if method == _UNTUNED:
        return within_budget(ddp.but(method="AsyDAGP"), fewer)
    period = 4 if fewer < 100 else 16 if fewer < 500 else 64
    guess, axes = {
        "AsyDAGP": ({"lr": 0.015}, []),
        "DiLoCo": ({"lr": 0.015, "outer_lr": 1.0, "momentum": 0.5}, [tuning.OUTER_LR, tuning.MOMENTUM]),
        "SparseLoCo": (
            {"lr": 0.015, "outer_lr": 2.0, "decay": 0.9, "period": period},
            [tuning.OUTER_LR, _DECAY, _PERIOD],
        ),
    }[method]
    trial = ddp.but(method=method, times_fewer=fewer)  # It names the stored setting.
    return tuning.tuned_trial(args, trial, guess, axes, lambda each, **more: within_budget(each, fewer, **more))


def measure(args: argparse.Namespace) -> Report:
    ddp = tuning.tuned_trial(args, Trial(method="DDP", split="sorted", steps=args.steps, is_simulated=True))
    entries = list(itertools.product(args.fewer, args.methods))
    entrants = [entrant(args, ddp, method, fewer) for fewer, method in entries]
    theirs, *results = outcomes([ddp, *entrants], args.seeds)
    rows = [["Times fewer bytes", "Method", "lr", "Loss over DDP's", "Each seed"], [1, "DDP", ddp.lr, "", ""]]
    curves: dict[str, list[tuple[float, float]]] = {method: [] for method in args.methods}
    for (_, method), trial, own in zip(entries, entrants, results, strict=True):
        fewer = mean(theirs).megabytes / mean(own).megabytes
        rows.append([f"{fewer:,.0f}", method, trial.lr, excess(own, theirs), excess_by_seed(own, theirs)])
        curves[method].append((fewer, 100 * (mean(own).loss / mean(theirs).loss - 1)))
    yield Table("few-bytes", rows)
    axes = {"xlabel": "times fewer bytes than DDP", "ylabel": "held-out loss over DDP's, %", "xscale": "log"}
    yield Chart("few_bytes", [panel(curves, "o-", title=f"{args.steps:,} steps on 4 ranks", **axes)])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--fewer", type=int, nargs="+", default=[50, 200, 1000], help="times fewer bytes than DDP")
parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
parser.add_argument("--steps", type=int, default=4000)
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
tuning.add_flags(parser)
