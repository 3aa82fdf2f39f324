"""Wall-clock time from a common start until every rank is within the target."""

import argparse
import math
import random
import statistics
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch.distributed as dist

from benchmarks import ranks
from benchmarks.contenders import CONTENDERS
from benchmarks.workloads import Flagship, Network

METHODS = ("AsyDAGP", "DDP", "post-local SGD", "decent-dp")
Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Race:
    """A step is followed by a sleep: `pad_ms` by rank, or `rare_ms` one time in ten, or `slowness` - 1 times
    a step's usual length on the last rank."""

    work: type[Flagship] | type[Network]
    rates: tuple[float, ...]
    seconds: float
    size: int = 4
    pad_ms: tuple[float, ...] = (0, 0, 0, 0)
    rare_ms: float = 0.0
    slowness: float = 1.0


FLAGSHIP_RATES = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0)
TUNING_SEED = 100
RACES = {
    "equal": Race(Flagship, FLAGSHIP_RATES, 4),
    "straggler": Race(Flagship, FLAGSHIP_RATES, 8, pad_ms=(2, 2, 2, 20)),
    "jitter": Race(Flagship, FLAGSHIP_RATES, 8, pad_ms=(2, 2, 2, 2), rare_ms=50),
    "network": Race(Network, (0.003, 0.005, 0.01, 0.02), 16, slowness=5),
    "two ranks": Race(Flagship, FLAGSHIP_RATES, 2, size=2),
}


def run_rank(rank: int, race: Race, name: str, rate: float, seed: int, board: Any, options: dict[str, Any]) -> Any:
    """`board` holds each rank's step and whether it is within the target, then the step at which to stop."""
    work, generator = race.work(rank, race.size, seed), random.Random(seed * race.size + rank)
    usual = _usual_step(race.work(rank, race.size, seed)) if race.slowness > 1 else 0.0
    contender = CONTENDERS[name](work.model, work.optimizer(rate), **options)
    padding = race.pad_ms[rank] / 1000 + (rank == race.size - 1) * (race.slowness - 1) * usual
    in_step = name != "AsyDAGP"  # The others must all stop at one step, or a collective hangs.
    record, step = [(0.0, work.snapshot())], 0
    dist.barrier()
    if rank == 0:
        board[-2] = time.monotonic() + 0.05
    dist.barrier()
    time.sleep(max(0.0, board[-2] - time.monotonic()))
    while not board[-1] or (in_step and step < board[-1]):
        contender.train(work.loss)
        board[2 * rank] = step = step + 1
        if step % work.snapshot_every == 0:
            record.append((time.monotonic() - board[-2], work.snapshot()))
            board[2 * rank + 1] = isinstance(work, Flagship) and record[-1][1] < work.target
        if rank == 0 and not board[-1] and (all(board[1:-2:2]) or record[-1][0] > race.seconds):
            board[-1] = step + 6
        if pause := race.rare_ms / 1000 if race.rare_ms and generator.random() < 0.1 else padding:
            time.sleep(pause)
    if not in_step:
        contender.finish()
    stride = 1 if isinstance(work, Flagship) else max(1, len(record) // 40)
    return [(moment, work.error(snapshot)) for moment, snapshot in record[::stride]]


def _usual_step(work: Any) -> float:
    """The median time of a local step, while all ranks take them at once."""
    optimizer, lengths = work.optimizer(0.0)(work.model.parameters()), []
    for _ in range(5):
        dist.barrier()
        started = time.monotonic()
        for _ in range(20):
            optimizer.zero_grad()
            work.loss(work.model).backward()
            optimizer.step()
        dist.barrier()
        lengths.append((time.monotonic() - started) / 20)
    return statistics.median(lengths)


def run_once(race: Race, name: str, rate: float, seed: int, setting: ranks.Setting, **options: Any) -> Curve:
    """Return the worst rank's error over time."""
    board = ranks.CONTEXT.RawArray("d", 2 * race.size + 2)
    records = [
        np.array(record).T
        for record in ranks.run(race.size, run_rank, race, name, rate, seed, board, options, setting=setting)
    ]
    moments = np.unique(np.concatenate([times for times, _ in records]))
    return moments, np.max([errors[times.searchsorted(moments, "right") - 1] for times, errors in records], 0)


def arrival(race: Race, curve: Curve) -> float:
    moments, errors = curve
    return float(moments[errors < race.work.target].min(initial=math.inf))


def best_rate(race: Race, name: str, setting: ranks.Setting, **options: Any) -> float:
    """The quickest to the target, or if none gets there, the one that ends closest."""

    def score(rate: float, seed: int) -> tuple[float, float]:
        curve = run_once(race, name, rate, seed, setting, **options)
        return arrival(race, curve), curve[1][-1]

    scores = {}
    for rate in race.rates:
        scores[rate] = score(rate, TUNING_SEED)
        if scores[rate][0] == math.inf and scores[rate] > min(scores.values()) and rate > race.rates[1]:
            break  # Past the stable range.
    best = sorted(scores, key=scores.__getitem__)[:2]
    if scores[best[-1]][0] == math.inf:
        return best[0]
    # One run is noisy, so the best two are judged by the median of three.
    return min(best, key=lambda rate: sorted([scores[rate], *(score(rate, TUNING_SEED + i) for i in (1, 2))])[1])


def main(args: argparse.Namespace) -> None:
    rows, curves, setting = [], {}, ranks.Setting(args.batch)
    methods, repeats = ["AsyDAGP", *args.rivals], args.repeats
    for title in args.races:
        race = RACES[title]
        if args.lr:  # A smaller lr than the best takes longer.
            race = replace(race, seconds=3 * race.seconds)
        print(f"racing: {title}", file=sys.stderr, flush=True)
        rates = {name: args.lr or best_rate(race, name, setting) for name in methods}
        runs = [{name: run_once(race, name, rates[name], seed, setting) for name in methods} for seed in range(repeats)]
        times = {name: [arrival(race, run[name]) for run in runs] for name in methods}
        for name in methods:
            ratios = [theirs / ours for theirs, ours in zip(times[name], times["AsyDAGP"], strict=True)]
            closest = statistics.median(run[name][1].min() for run in runs)
            outcome = [ranks.spread(times[name]), "" if name == "AsyDAGP" else ranks.spread(ratios, ".2f")]
            if min(times[name]) == math.inf:
                outcome = [f"not in {race.seconds:g} s; closest {closest:.2g}", ""]
            rows.append([title, name, f"{rates[name]:g}", *outcome])
            curves[title, name] = runs[int(np.argsort(times[name])[repeats // 2])][name]
    print(ranks.table(["race", "method", "lr", "seconds", "times AsyDAGP's"], rows))
    draw(curves, args.races, args.figure)
    print(f"\nThe figure is in {args.figure}")


def draw(curves: dict[tuple[str, str], Curve], titles: Sequence[str], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.9 * len(titles), 3.1), layout="constrained")
    for title, axes in zip(titles, figure.subplots(1, len(titles), squeeze=False)[0], strict=True):
        race = RACES[title]
        own = {name: curve for (where, name), curve in curves.items() if where == title}
        for name, curve in own.items():
            axes.semilogy(*curve, label=name, linewidth=1.2)
        axes.axhline(race.work.target, color="grey", linestyle=":")
        slowest = max((arrival(race, curve) for curve in own.values() if arrival(race, curve) < math.inf), default=1)
        measure = "relative distance" if race.work is Flagship else "held-out error"
        axes.set(title=title, xlabel="seconds", ylabel=f"worst rank's {measure}", xlim=(0, 1.2 * slowest))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--races", nargs="+", choices=RACES, default=list(RACES))
    parser.add_argument("--rivals", nargs="+", choices=METHODS[1:], default=METHODS[1:])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--batch", action="store_true", help="run every method under SCHED_BATCH")
    parser.add_argument("--lr", type=float, help="one lr for all methods, in place of each one's best")
    parser.add_argument("--figure", type=Path, default=Path("runs/races.png"))
    main(parser.parse_args())
