"""The Neyman-Pearson network: AsyDAGP's bounds against DDP with a penalty, and with a Lagrangian method."""

import argparse
import functools
import statistics
import tempfile
from typing import Any

from benchmarks.harness import ranks, tuning
from examples.mnist import neyman_pearson
from examples.reports import Chart, Report, Table, panel

GUESSES = {
    "asydagp": {"lr": 3.0},
    "penalty": {"lr": 0.03, "weight": 30.0},
    "lagrangian": {"lr": 0.5, "weight": 0.03},
}
TITLES = {"asydagp": "AsyDAGP with `AtMost`", "penalty": "DDP with a penalty", "lagrangian": "DDP with a Lagrangian"}
_WEIGHT = tuning.along("weight", (0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0))
BOUND, PRICE = 0.2, 10.0  # Tuning takes the least objective plus this many times the excess over the bounds.


def train_all(rank: int, cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    scores = []
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            named = case | {"model": "network", "logdir": folder}
            flags = neyman_pearson.parse_flags([f"--{name}={value}" for name, value in named.items()])
            scores.append(neyman_pearson.score(neyman_pearson.train(flags, rank, 4)[0], 4))
    return scores


def merits(usual: dict[str, Any], settings: list[dict[str, Any]]) -> list[float]:
    scores = ranks.run(4, train_all, [usual | each | {"seed": tuning.SEED} for each in settings])[0]
    values = (each["objective"] + PRICE * sum(max(0.0, bound - BOUND) for bound in each["bounds"]) for each in scores)
    return [value if value < 1e9 else 1e9 for value in values]


def measure(args: argparse.Namespace) -> Report:
    rows, points = [["Method", "Objective", "Worst bound", "Held-out false alarms", "Worst held-out miss rate"]], {}
    for method, guess in GUESSES.items():
        usual, axes = {"method": method, "steps": args.steps}, [tuning.LR, _WEIGHT][: len(guess)]
        best = tuning.tuned(
            args, f"bounds, {args.steps} steps: {method}", guess, axes, functools.partial(merits, usual)
        )
        scores = ranks.run(4, train_all, [usual | best | {"seed": seed} for seed in range(args.seeds)])[0]
        figures = [
            (each["objective"], max(each["bounds"]), each["held-out false alarms"], max(each["held-out miss rates"]))
            for each in scores
        ]
        rows.append([TITLES[method], *(f"{statistics.mean(each):.3f}" for each in zip(*figures, strict=True))])
        points[TITLES[method].replace("`", "")] = [(bound, objective) for objective, bound, *_ in figures]
    yield Table("bounds", rows)
    yield Chart("bounds", [panel(points, "o", xlabel=f"the worst bounded loss, at most {BOUND}", ylabel="objective")])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--steps", type=int, default=300)
tuning.add_flags(parser)
