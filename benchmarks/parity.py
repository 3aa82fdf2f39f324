"""AsyDAGP beside torch's own DDP on real ranks: one script, one lr, and defaults otherwise."""

import argparse
import itertools

from benchmarks import accuracy
from benchmarks.harness import tuning
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, excess, mean
from examples.reports import Report, Table, show

FIRST_LRS = {"AdamW": 0.02, "SGD": 0.7}
PAD = 0.04
RACES = {
    "equal speeds": {},
    "one rank 5 times slower": {"slowness": 5.0},
    "one step in ten 10 times longer": {"stalls": 0.1},
}


def best_ddp(args: argparse.Namespace, **fields: object) -> Trial:
    trial = Trial(method="DDP", steps=args.steps, clip=args.clip, **fields)
    trial = trial.but(lr=args.lr or FIRST_LRS[trial.optimizer])
    return trial if args.lr else tuning.tuned_trial(args, trial)


def quality(args: argparse.Namespace) -> Table:
    rows = [["Ranks", "Optimizer", "Shards", "lr", "One rank alone", "DDP", "Ours, over DDP's", "Time over DDP's"]]
    for size, optimizer, split in itertools.product(args.ranks, args.optimizers, args.splits):
        best = best_ddp(args, ranks=size, optimizer=optimizer, split=split)
        for lr in (best.lr / 5, best.lr, 2 * best.lr):
            trials = [best.but(method=method, lr=lr) for method in ("alone", "DDP", "AsyDAGP")]
            alone, theirs, ours = outcomes(trials, args.seeds)
            losses = f"{mean(alone).loss:.3f}", f"{mean(theirs).loss:.3f}", excess(ours, theirs)
            rows.append(
                [size, optimizer, split, f"{lr:g}", *losses, f"{mean(ours).seconds / mean(theirs).seconds:.2f}"]
            )
    return Table("parity", rows)


def races(args: argparse.Namespace) -> Table:
    rows = [["Cluster", "Shards", "DDP, seconds", "Times sooner", "Loss over DDP's"]]
    for split, (title, trouble) in itertools.product(args.splits, RACES.items()):
        ddp = best_ddp(args, split=split).but(pad=PAD, **trouble)
        theirs, ours = outcomes([ddp, ddp.but(method="AsyDAGP")], args.seeds)
        seconds = mean(theirs).seconds
        rows.append([title, split, f"{seconds:.0f}", f"{seconds / mean(ours).seconds:.2f}", excess(ours, theirs)])
    return Table("stragglers", rows)


PARTS = {"quality": quality, "mnist": lambda args: accuracy.compare(args.seeds), "races": races}


def measure(args: argparse.Namespace) -> Report:
    for part in args.parts:
        yield PARTS[part](args)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8], help="for the part on quality")
parser.add_argument("--optimizers", nargs="+", choices=FIRST_LRS, default=list(FIRST_LRS))
parser.add_argument("--splits", nargs="+", choices=["mixed", "sorted"], default=["mixed", "sorted"])
parser.add_argument("--lr", type=float, help="DDP's best, if it is known, in place of the search")
parser.add_argument("--clip", action="store_true", help="clip the gradient's norm to 1")
parser.add_argument("--steps", type=int, default=200, help="of DDP, on the language model")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
tuning.add_flags(parser)

if __name__ == "__main__":
    show(measure(parser.parse_args()))
