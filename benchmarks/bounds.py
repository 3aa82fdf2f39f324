"""The Neyman-Pearson network: AsyDAGP's bounds against DDP with a penalty, and with a Lagrangian method."""

import argparse
import itertools
import statistics
import tempfile
from pathlib import Path
from typing import Any

from benchmarks import ranks
from examples.mnist import neyman_pearson

TUNING_SEED = 100
LRS = {"asydagp": (0.3, 1.0, 3.0, 10.0), "penalty": (0.03, 0.1, 0.2, 0.3), "lagrangian": (0.1, 0.2, 0.3, 0.5)}
WEIGHTS = {"asydagp": (0.0,), "penalty": (3.0, 10.0, 30.0), "lagrangian": (0.01, 0.03, 0.1, 0.3)}
BOUND, PRICE = 0.2, 10.0  # Tuning takes the least objective plus this many times the excess over the bounds.


def train_all(rank: int, runs: list[tuple[str, float, float, int]], steps: int) -> list[dict[str, Any]]:
    scores = []
    for method, lr, weight, seed in runs:
        with tempfile.TemporaryDirectory() as folder:
            named = {"method": method, "lr": lr, "weight": weight, "seed": seed, "steps": steps, "logdir": folder}
            flags = neyman_pearson.parse_flags(
                ["--model=network", *(f"--{name}={value}" for name, value in named.items())]
            )
            scores.append(neyman_pearson.score(neyman_pearson.train(flags, rank, 4)[0], 4))
    return scores


def merit(score: dict[str, Any]) -> float:
    value = score["objective"] + PRICE * sum(max(0.0, each - BOUND) for each in score["bounds"])
    return value if value < 1e9 else 1e9


def main(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    rows, figure = [], Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for method, weights in WEIGHTS.items():
        grid = (
            [(LRS[method][1], weights[len(weights) // 2])]
            if args.untuned
            else list(itertools.product(LRS[method], weights))
        )
        tried = ranks.run(4, train_all, [(method, *each, TUNING_SEED) for each in grid], args.steps)[0]
        lr, weight = min(zip(map(merit, tried), grid, strict=True))[1]
        scores = ranks.run(4, train_all, [(method, lr, weight, seed) for seed in range(args.seeds)], args.steps)[0]
        figures = [
            (each["objective"], max(each["bounds"]), each["held-out false alarms"], max(each["held-out miss rates"]))
            for each in scores
        ]
        rows.append(
            [method, lr, weight or "", *(f"{statistics.mean(each):.4f}" for each in zip(*figures, strict=True))]
        )
        (dots,) = axes.plot([each[1] for each in figures], [each[0] for each in figures], "o", label=method)
        axes.plot(
            [max(each["bounds"]) for each in tried], [each["objective"] for each in tried], "x", color=dots.get_color()
        )
    print(
        ranks.table(
            ["method", "lr", "weight", "objective", "worst bound", "held-out false alarms", "worst held-out miss rate"],
            rows,
        )
    )
    axes.axvline(BOUND, color="grey", linestyle=":")
    axes.set(
        xlabel="the worst rank's bounded loss", ylabel="false-alarm loss", title="tuned (dots) and tried (crosses)"
    )
    axes.set(xlim=(0.9 * BOUND, 1.3 * BOUND), ylim=[scale * float(rows[0][3]) for scale in (0.7, 2.2)])
    axes.legend()
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.figure, dpi=100)
    print(f"\nThe figure is in {args.figure}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--untuned", action="store_true", help="take the middle of each grid")
    parser.add_argument("--figure", type=Path, default=Path("runs/bounds.png"))
    main(parser.parse_args())
