"""AsyDAGP beside torch's own DDP on real ranks: one script, one lr, and defaults otherwise."""

import argparse
import itertools

from benchmarks.harness import tuning
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, excess, mean
from examples.reports import Report, Table

FIRST_LR, PAD = 0.02, 0.04
RACES = {
    "equal speeds": {},
    "one rank 5 times slower": {"slowness": 5.0},
    "one step in ten 10 times longer": {"stalls": 0.1},
}


def measure(args: argparse.Namespace) -> Report:
    rows = [["Cluster", "Shards", "DDP, seconds", "Times sooner", "Loss over DDP's"]]
    for split, (title, trouble) in itertools.product(args.splits, RACES.items()):
        first = Trial(method="DDP", steps=args.steps, split=split, lr=FIRST_LR)
        ddp = tuning.tuned_trial(args, first).but(pad=PAD, **trouble)
        theirs, ours = outcomes([ddp, ddp.but(method="AsyDAGP")], args.seeds)
        seconds = mean(theirs).seconds
        rows.append([title, split, f"{seconds:.0f}", f"{seconds / mean(ours).seconds:.2f}", excess(ours, theirs)])
    yield Table("stragglers", rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--splits", nargs="+", choices=["mixed", "sorted"], default=["mixed", "sorted"])
parser.add_argument("--steps", type=int, default=200, help="of DDP, on the language model")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
tuning.add_flags(parser)
