"""Time and bytes to the quality of pooled data, against Flower, over a long link with a slow site and a killed one."""

import argparse
import math
from collections.abc import Sequence

import numpy as np
import torch

from benchmarks.federated.problems import STEP, Run, load
from benchmarks.federated.trial import MOMENTS, OURS, DiedError, Record, race
from benchmarks.harness import tuning
from benchmarks.harness.tuning import LR, MOMENTUM, along
from examples.reports import Report, Table, rounded

METHODS = (OURS, "FedAvg", "FedYogi", "SCAFFOLD")
# Pooled quality: the hospitals' loss over the optimum's, and MNIST's accuracy under pooling's.
_EXACT, _NEAR = 1e-6, 0.01
_STEPS, _FILLS = along("steps", (1, 2, 3, 5, 10, 20)), along("fills", (False, True))
_SCHEDULE = along("decay", (0.0, 0.5, 1.0)), along("warm_up", (0, 2, 5, 10))
_SERVER_LR = along("server_lr", tuning.LRS)
_GRAPH = along("graph", ("complete", "exponential", "ring"))
_AXES = {
    OURS: [LR, MOMENTUM, *_SCHEDULE, _GRAPH],
    "FedAvg": [LR, _STEPS, _FILLS, *_SCHEDULE],
    "FedYogi": [_SERVER_LR, LR, _STEPS, _FILLS, MOMENTUM, along("tau", (1e-4, 1e-3, 1e-2, 0.1, 1.0)), *_SCHEDULE],
    "SCAFFOLD": [LR, _STEPS, _FILLS, _SERVER_LR, *_SCHEDULE],
}


def first_guess(problem: str, method: str) -> tuning.Setting:
    is_convex = problem == "hospitals"
    setting = {"lr": 1.0 if is_convex else 0.1, "decay": 0.0 if is_convex else 1.0, "warm_up": 0}
    if method == OURS:
        own = {"adam": False, "compress": False} if is_convex else {"adam": True, "lr": 0.01, "compress": 4}
        return setting | own | {"momentum": 0.7, "graph": "exponential"}
    server = {"FedYogi": {"server_lr": 0.1, "momentum": 0.7, "tau": 1e-3}, "SCAFFOLD": {"server_lr": 1.0}}
    return setting | {"steps": 1, "fills": method != "FedAvg"} | server.get(method, {})


def cost(run: Run) -> tuple[float, float]:
    """Return the time to the optimum and then the last loss, or else the error in the last tenth of the run."""
    try:
        record = race(run)
    except DiedError:  # As ours does when it diverges.
        return math.inf, math.inf
    if run.problem == "hospitals":
        losses = np.nan_to_num(record.losses, nan=math.inf)
        return arrival(MOMENTS, losses < _EXACT), losses[-1]
    return 1 - record.accuracies[MOMENTS > 0.9].mean(), 0.0


def tuned(args: argparse.Namespace, problem: str, method: str) -> tuning.Setting:
    def costs(settings: list[tuning.Setting]) -> list[tuple[float, float]]:
        return [cost(Run(problem, method, each, tuning.SEED)) for each in settings]

    return tuning.tuned(args, f"sites, {problem}: {method}", first_guess(problem, method), _AXES[method], costs)


def pooled_accuracy(args: argparse.Namespace, seeds: Sequence[int]) -> float:
    """Adam takes a batch of every site in each step, and as many steps as a quick site."""
    problem = load("MNIST")

    def accuracy(setting: tuning.Setting, seed: int) -> float:
        run = Run("MNIST", "pooled", setting, seed)
        opt = torch.optim.Adam((model := run.model()).parameters())
        for step in range(round(problem.seconds / STEP)):
            opt.param_groups[0]["lr"] = run.lr(step * STEP)
            opt.zero_grad()
            torch.stack([problem.loss(model, site) for site in range(len(problem.rows))]).mean().backward()
            opt.step()
        return problem.score(model).accuracy

    def costs(settings: list[tuning.Setting]) -> list[float]:
        return [-accuracy(each, tuning.SEED) for each in settings]

    setting = tuning.tuned(
        args, "sites, MNIST: pooled", {"lr": 0.01, "decay": 1.0, "warm_up": 0}, [LR, *_SCHEDULE], costs
    )
    return float(np.mean([accuracy(setting, seed) for seed in seeds]))


def arrival(times: np.ndarray, is_there: np.ndarray) -> float:
    return float(times[is_there].min(initial=math.inf))


def cells(record: Record, times: np.ndarray, is_there: np.ndarray) -> list[str]:
    if not is_there.any():
        return [f"over {times[-1]:g}", f"over {rounded(record.megabytes[-1], 2)}"]
    return [rounded(arrival(times, is_there), 2), rounded(record.megabytes[is_there][0], 2)]


def measure(args: argparse.Namespace) -> Report:
    """Each curve is the mean of the seeds'."""
    for problem in args.problems:
        settings, times = {name: tuned(args, problem, name) for name in args.methods}, MOMENTS * load(problem).seconds
        runs = [[race(Run(problem, *pair, seed)) for pair in settings.items()] for seed in args.seeds]
        records = dict(zip(settings, (Record(*each) for each in np.mean(runs, 0)), strict=True))
        if problem == "hospitals":
            rows = [["Method", "Seconds to the optimum", "MB until then", "Loss over it at the end", "Test accuracy"]]
            for name, each in records.items():
                last = f"{max(each.losses[-1], 1e-16):.0e}", f"{each.accuracies[-1]:.1%}"
                rows.append([name, *cells(each, times, each.losses < _EXACT), *last])
            yield Table("hospitals", rows)
            continue
        pooled, ends = pooled_accuracy(args, args.seeds), {name: each.accuracies[-1] for name, each in records.items()}
        best = max((end for name, end in ends.items() if name != OURS), default=pooled)
        rows = [
            ["Method", "Seconds to pooled quality", "MB until then", "Seconds to the best rival's end", "At the end"]
        ]
        for name, each in records.items():
            to_best = cells(each, times, each.accuracies >= best)[0]
            rows.append([name, *cells(each, times, each.accuracies >= pooled - _NEAR), to_best, f"{ends[name]:.1%}"])
        yield Table("sorted-sites", [*rows, ["pooled data", "", "", "", f"{pooled:.1%}"]])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--problems", nargs="+", choices=("hospitals", "MNIST"), default=("hospitals", "MNIST"))
parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
tuning.add_flags(parser)
