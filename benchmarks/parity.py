"""AsyDAGP beside DDP and a rank alone: one script, one lr, and defaults otherwise."""

import argparse
import dataclasses
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence

from benchmarks import ranks
from benchmarks.trials import OPTIMIZERS, Outcome, Trial, run_trials
from examples.mnist import network

TUNING_SEED = 100
FIRST_LRS = {"AdamW": 0.02, "SGD": 0.8}
PAD = 0.04
RACES = {"one rank 5 times slower": {"slowness": 5.0}, "one step in ten 10 times longer": {"stalls": 0.1}}
LESS_WORK, MORE_WORK = (1.0, 0.9, 0.8), (1.0, 1.1, 1.25, 1.5, 2.0)
Rows = Iterator[list[object]]


def run(world: int, trial: Trial, seeds: Sequence[int], **changes: object) -> list[Outcome]:
    trials = [dataclasses.replace(trial, seed=seed, **changes) for seed in seeds]
    return ranks.run(world, run_trials, trials)[0]


def mean(outcomes: Sequence[Outcome]) -> Outcome:
    return Outcome(*map(statistics.mean, zip(*outcomes, strict=True)))


def best_lr(world: int, trial: Trial) -> float:
    """Climb DDP's held-out loss in factors of two, on a seed that is not reported."""
    losses: dict[float, float] = {}
    best = FIRST_LRS[trial.optimizer]
    while untried := [lr for lr in (best, best / 2, best * 2) if lr not in losses]:
        for lr in untried:
            losses[lr] = run(world, trial, [TUNING_SEED], method="DDP", split="mixed", lr=lr)[0].score
        best = min(sorted(losses), key=losses.__getitem__)
    return best


def excess(ours: Outcome, theirs: Outcome) -> str:
    return f"{100 * (ours.score / theirs.score - 1):+.1f}%" if max(ours.score, theirs.score) < math.inf else ""


def loss(outcomes: Sequence[Outcome]) -> str:
    diverged = sum(outcome.score == math.inf for outcome in outcomes)
    return f"{diverged} diverged" if diverged else f"{mean(outcomes).score:.3f}"


def quality(args: argparse.Namespace) -> Rows:
    yield ["ranks", "optimizer", "lr", "shards", "alone", "DDP", "AsyDAGP", "over DDP", "gradients", "time"]
    for world, optimizer in itertools.product(args.ranks, args.optimizers):
        trial = Trial(optimizer=optimizer, steps=args.steps, clip=args.clip)
        best = args.lr or best_lr(world, trial)
        for lr, split in itertools.product((best / 5, best, 2 * best), args.splits):
            theirs, ours = (
                run(world, trial, args.seeds, method=name, lr=lr, split=split) for name in ("DDP", "AsyDAGP")
            )
            alone = loss(run(world, trial, args.seeds, method="alone", lr=lr, split=split)) if split == "mixed" else ""
            a, b = mean(ours), mean(theirs)
            costs = [f"{a.steps / b.steps:.3f}", f"{a.seconds / b.seconds:.2f}"] if excess(a, b) else ["", ""]
            yield [world, optimizer, f"{lr:g}", split, alone, loss(theirs), loss(ours), excess(a, b), *costs]


def mnist(args: argparse.Namespace) -> Rows:
    yield ["method", "accuracy", "each seed", "seconds"]
    trial = Trial(task="mnist", lr=network.LR, steps=network.STEPS)
    for method in ("DDP", "AsyDAGP", "alone"):
        outcomes = run(4, trial, args.seeds, method=method)
        each = ", ".join(f"{outcome.score:.3f}" for outcome in outcomes)
        yield [method, f"{mean(outcomes).score:.4f}", each, f"{mean(outcomes).seconds:.1f}"]


def races(args: argparse.Namespace) -> Rows:
    """AsyDAGP gets DDP's gradients, and then fewer or more, until its mean loss crosses DDP's."""
    yield ["race", "shards", "method", "steps", "loss", "over DDP", "seconds", "times sooner"]
    trial = Trial(steps=args.steps)
    trial = dataclasses.replace(trial, lr=args.lr or best_lr(4, trial), pad=PAD)
    for (name, trouble), split in itertools.product(RACES.items(), args.splits):
        theirs = mean(run(4, trial, args.seeds, method="DDP", split=split, **trouble))
        entries = [("DDP", theirs)]
        ours: dict[float, Outcome] = {}
        for factors in (LESS_WORK, MORE_WORK):
            for factor in factors:
                if factor not in ours:
                    steps = round(factor * args.steps)
                    ours[factor] = mean(run(4, trial, args.seeds, split=split, steps=steps, **trouble))
                if (ours[factor].score <= theirs.score) == (factors is MORE_WORK):
                    break
        entries += [("AsyDAGP", ours[factor]) for factor in sorted(ours)]
        if "slowness" in trouble:
            entries.append(("plain loop", mean(run(4, trial, args.seeds, method="plain loop", split=split, **trouble))))
        for method, each in entries:
            figures = f"{each.steps:.0f}", f"{each.score:.3f}", excess(each, theirs), f"{each.seconds:.1f}"
            yield [name, split, method, *figures, f"{theirs.seconds / each.seconds:.2f}"]


PARTS = {"quality": quality, "mnist": mnist, "races": races}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8], help="for the part on quality")
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--splits", nargs="+", choices=["mixed", "sorted"], default=["mixed", "sorted"])
    parser.add_argument("--lr", type=float, help="DDP's best, if it is known, in place of the search")
    parser.add_argument("--clip", action="store_true", help="clip the gradient's norm to 1")
    parser.add_argument("--steps", type=int, default=200, help="of DDP, on the language model")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    for part in args.parts:
        rows = PARTS[part](args)
        print(f"\n{ranks.table(next(rows), [])}")
        for row in rows:
            print(ranks.row(row), flush=True)
