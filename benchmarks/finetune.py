"""Fine-tuning pretrained models against torch's own DDP: the same start, batches, lr and schedule, and no sleep."""

import argparse
import itertools

from benchmarks.harness import tuning
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, excess, mean
from examples.reports import Report, Table

FIRST_LRS = {"resnet18": 7e-3, "distilgpt2": 1e-4, "distilgpt2-lora": 2e-3, "encoder": 1e-3}
CONDITIONS = ("equal", "straggler", "link")


def measure(args: argparse.Namespace) -> Report:
    troubles = {
        "equal": ("equal speeds", {}),
        "straggler": (f"one rank {args.slowness:g} times slower", {"slowness": args.slowness}),
        "link": (f"{args.megabits:,g} Mbit/s between hosts", {"hosts": args.ranks, "megabits": args.megabits}),
    }
    rows = [["Model", "Cluster", "DDP, seconds", "Times sooner", "Loss over DDP's", "Memory over DDP's"]]
    for work, condition in itertools.product(args.works, args.conditions):
        title, trouble = troubles[condition]
        trial = Trial(work, "DDP", lr=FIRST_LRS[work], ranks=args.ranks, steps=args.steps)
        ddp = tuning.tuned_trial(args, trial).but(**trouble)
        theirs, ours = outcomes([ddp, ddp.but(method="AsyDAGP")], args.seeds)
        other, own = mean(theirs), mean(ours)
        times = f"{other.seconds:.0f}", f"{other.seconds / own.seconds:.2f}"
        rows.append(
            [
                work,
                title + f", {args.ranks} ranks" * (args.ranks != 2),
                *times,
                excess(ours, theirs),
                f"{own.gigabytes / other.gigabytes - 1:+.0%}",
            ]
        )
    yield Table("finetune", rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--works", nargs="+", choices=FIRST_LRS, default=list(FIRST_LRS))
parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=CONDITIONS[:2])
parser.add_argument("--ranks", type=int, default=2)
parser.add_argument("--seeds", type=int, nargs="+", default=[0])
parser.add_argument(
    "--steps", type=int, default=0, help="by default 30 for distilgpt2, 40 for the encoder and 60 for resnet18"
)
parser.add_argument("--slowness", type=float, default=5, help="the straggler's")
parser.add_argument("--megabits", type=float, default=1000, help="what a host may send a second over the link")
tuning.add_flags(parser)
