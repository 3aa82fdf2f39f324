"""The language model on four hosts: held-out loss against the bytes sent, and against time on a slow link."""

import argparse
import dataclasses
import itertools
import math
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks import ranks, thrifty
from benchmarks.hosts import Hosts
from benchmarks.thrifty import Entrant, Result
from benchmarks.trials import Trial

TUNING_SEED, WITHIN, PAD, SLOWNESS = 100, 1.03, 0.04, 5.0
OUTER = [(1.0, 0.5), (0.7, 0.5), (1.0, 0.0), (0.7, 0.9)]  # DiLoCo's lr and momentum.
SHARES = (0.75, 1.0, 1.5, 2.0)  # Of DDP's steps. Each makes a whole number of every rival's periods.


def entrant(family: str, **options: object) -> Entrant:
    return Entrant(family, tuple(options.items()))


DDP = entrant("DDP")
ADAPTIVE = [entrant("AsyDAGP", compress=2), entrant("AsyDAGP", compress=2, topology="ring")]
RIVALS = [
    entrant("DDP", hook="fp16"),
    entrant("DDP", hook="PowerSGD", rank=2),
    entrant("post-local SGD", period=10),
    *(entrant("DiLoCo", period=period, outer=OUTER[0]) for period in (10, 50)),
]
SPARSE = [
    entrant("AsyDAGP", compress=2, send_every=14),
    *(entrant("AsyDAGP", compress=2, send_every=every, topology="ring") for every in (7, 100)),
]


class Bench:
    """Runs are kept, since the parts share many. `usual` are the fields of all their trials."""

    def __init__(self, args: argparse.Namespace, **usual: Any) -> None:
        self._usual = Trial(steps=args.steps, **usual)
        self.args, self._known = args, dict[tuple[Entrant, Trial], Result]()

    def run(self, hosts: Hosts, each: Entrant, seeds: Sequence[int], **changes: object) -> Result:
        runs = [(each, dataclasses.replace(self._usual, seed=seed, **changes)) for seed in seeds]
        if new := [run for run in runs if run not in self._known]:
            addresses = list(map(hosts.address, range(len(hosts.names))))
            setting = ranks.Setting(namespaces=[name for name in hosts.names for _ in range(self._usual.ranks_a_host)])
            results = ranks.run(len(setting.namespaces), thrifty.train_all, addresses, new, setting=setting)[0]
            self._known.update(zip(new, results, strict=True))
            print(each.label(), each.lr, changes, *(self._known[run] for run in new), file=sys.stderr, flush=True)
        return Result(*map(statistics.mean, zip(*(self._known[run] for run in runs), strict=True)))

    def tune(self, hosts: Hosts, each: Entrant) -> Entrant:
        """Try DiLoCo's outer steps, and then each family's lr upwards, on a seed that is not reported."""

        def loss(choice: Entrant) -> float:
            return self.run(hosts, choice, [TUNING_SEED], split="mixed").loss

        if self.args.untuned or each == RIVALS[0]:  # fp16 changes DDP's gradients too little to move its lr.
            return each
        if each.family == "DiLoCo":
            each = min((each._replace(options=(each.options[0], ("outer", outer))) for outer in OUTER), key=loss)
        for factor in (1.5, 1 / 1.5):
            first = each
            while loss(other := each._replace(lr=round(each.lr * factor, 4))) < loss(each):
                each = other
            if each != first:
                break
        return each

    def steps_needed(
        self, hosts: Hosts, each: Entrant, goal: float, most: float = math.inf, **changes: object
    ) -> tuple[float, dict[float, Result]]:
        """Return the steps at which the mean loss crosses `goal`, by interpolation, and the runs by steps."""
        runs: dict[float, Result] = {}
        for shares in (SHARES[1::-1], SHARES[1:]):
            for share in (one for one in shares if one <= 1 or one * self.args.steps <= most):
                runs[share] = self.run(
                    hosts, each, self.args.seeds, split="mixed", steps=round(share * self.args.steps), **changes
                )
                if (runs[share].loss <= goal) == (len(shares) > 2):
                    break
        ordered = sorted(runs.items())
        needed = ordered[0][0] if ordered[0][1].loss <= goal else math.inf
        for (low, worse), (high, better) in itertools.pairwise(ordered):
            if worse.loss > goal >= better.loss:
                needed = low + (high - low) * (worse.loss - goal) / (worse.loss - better.loss)
        return needed * self.args.steps, {share * self.args.steps: run for share, run in ordered}


def compare_bytes(bench: Bench, hosts: Hosts, entrants: Sequence[Entrant], panels: dict) -> None:
    rows, splits = [], bench.args.splits
    results = {
        (each, split): bench.run(hosts, each, bench.args.seeds, split=split) for each in entrants for split in splits
    }
    for each in entrants:
        losses = [(results[each, split].loss, results[entrants[0], split].loss) for split in splits]
        sent = results[each, splits[0]].megabytes
        fewer = results[entrants[0], splits[0]].megabytes / sent
        rows.append(
            [
                each.label(),
                each.lr,
                f"{sent:.2f}",
                f"{fewer:.0f}",
                *(f"{a:.3f} ({100 * (a / b - 1):+.1f}%)" for a, b in losses),
            ]
        )
        for split in splits:
            curves = panels.setdefault((f"{split} shards", "MB sent by a host"), {})
            curves.setdefault(each.family, []).append((results[each, split].megabytes, results[each, split].loss))
    print(ranks.table(["method", "lr", "MB", "times fewer", *splits], rows), end="\n\n", flush=True)


def compare_times(bench: Bench, quick: Hosts, slow: Hosts, entrants: Sequence[Entrant], panels: dict) -> None:
    """A synchronous rival's loss does not depend on the link, so only the length of its steps is measured there."""
    args, rows = bench.args, []
    goal = WITHIN * bench.run(quick, entrants[0], args.seeds, split="mixed").loss
    times: dict[tuple[Entrant, float], float] = {}
    for each in entrants:
        row: list[object] = [each.label()]
        for slowness in (1.0, SLOWNESS):
            pads = {"pad": PAD, "slowness": slowness}
            if each.family == "AsyDAGP":
                needed, runs = bench.steps_needed(slow, each, goal, **pads)
                step = statistics.mean(run.seconds / steps for steps, run in runs.items())
            else:
                count = max(30, dict(each.options).get("period", 0))
                step = bench.run(slow, each, args.seeds[:1], steps=count, **pads).seconds / count
                # A rival that has fallen behind DDP is followed no further.
                needed, runs = bench.steps_needed(
                    quick, each, goal, times.get((entrants[0], slowness), math.inf) / step
                )
            times[each, slowness] = needed * step
            row += [f"{needed:.0f}", f"{needed * step:.1f}", f"{times[entrants[0], slowness] / (needed * step):.1f}"]
            title = "slow link" if slowness == 1 else "slow link and a straggler"
            panels.setdefault((title, "seconds"), {})[each.label()] = [
                (steps * step, run.loss) for steps, run in runs.items()
            ]
        rows.append(row)
    header = ["steps", "seconds", "times sooner"]
    print(ranks.table([f"to a loss of {goal:.3f}", *header, *(f"straggler: {name}" for name in header)], rows))


def draw(panels: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6 * math.ceil(len(panels) / 2)), layout="constrained")
    for ((title, cost), curves), axes in zip(
        panels.items(), figure.subplots(math.ceil(len(panels) / 2), 2).flat, strict=False
    ):
        for label, points in curves.items():
            axes.semilogx(*zip(*sorted(points), strict=True), "o-", label=label, markersize=4)
        axes.set(title=title, xlabel=cost, ylabel="held-out loss")
        axes.legend(fontsize=7)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"\nThe figure is in {path}")


def main(args: argparse.Namespace) -> None:
    bench, panels = Bench(args), {}
    with Hosts(4) as quick, Hosts(4, latency=args.latency / 1000) as slow:
        for index in range(4):
            slow.limit(index, args.megabits)
        rivals = [bench.tune(quick, each) for each in (DDP, *RIVALS[: args.rivals])]
        rivals[1:2] = [each._replace(lr=rivals[0].lr) for each in rivals[1:2]]
        lr = rivals[0].lr  # AsyDAGP is not tuned: it takes DDP's.
        if "bytes" in args.parts:
            compare_bytes(bench, quick, [*rivals, *(each._replace(lr=lr) for each in SPARSE)], panels)
        if "time" in args.parts:
            compare_times(bench, quick, slow, [*rivals, *(each._replace(lr=lr) for each in ADAPTIVE)], panels)
    draw(panels, args.figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["bytes", "time"], default=["bytes", "time"])
    parser.add_argument("--megabits", type=float, default=7, help="what a host may send a second")
    parser.add_argument("--latency", type=float, default=10, help="milliseconds, one way")
    parser.add_argument("--steps", type=int, default=400, help="of DDP; a multiple of 200")
    parser.add_argument("--repeats", type=int, default=3, help="seeds")
    parser.add_argument("--splits", nargs="+", choices=["mixed", "sorted"], default=["mixed", "sorted"])
    parser.add_argument("--rivals", type=int, default=len(RIVALS), help="how many, beside DDP")
    parser.add_argument("--untuned", action="store_true", help="give every method the example's lr")
    parser.add_argument("--figure", type=Path, default=Path("runs/slow_link.png"))
    flags = parser.parse_args()
    flags.seeds = range(flags.repeats)
    try:
        main(flags)
    except (PermissionError, FileNotFoundError, subprocess.CalledProcessError) as error:
        print(f"Skipped: slow links need Linux, root, iproute2, tbf and TUN: {getattr(error, 'stderr', error)}")
