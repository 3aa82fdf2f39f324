"""Held-out loss over DDP's, on up to 64 simulated ranks: the same start, batches and lr, and defaults otherwise."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.harness import tuning
from benchmarks.harness.ablations import ABLATIONS
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Outcome, Trial, excess, excess_by_seed, mean
from examples.reports import Report, Table

_REAL_STEP_SECONDS = 0.06  # Long enough for 8 ranks on two cores to keep their pace.


class Row(NamedTuple):
    """Both methods get DDP's best lr, `times_lr`."""

    title: str
    trial: Trial
    times_lr: float = 1.0

    def describe(self) -> str:
        return f"{self.title}; {self.trial.ranks} ranks, {self.trial.split} data"


def _with_troubles(name: str, title: str, trial: Trial) -> dict[str, Row]:
    graph = {"topology": "ring"} if trial.ranks <= 4 else {}
    return {
        name: Row(title, trial),
        f"{name}-straggler": Row(f"{title}, a straggler", trial.but(slowness=5)),
        f"{name}-sparse": Row(f"{title}, few bytes", trial.but(compress=2, send_every=5, **graph)),
        f"{name}-latency": Row(f"{title}, late messages", trial.but(delay=3)),
    }


_LANGUAGE = Trial("language", ranks=16, is_simulated=True)
ALIKE = {
    **{f"language-{size}": Row("transformer", _LANGUAGE.but(ranks=size)) for size in (4, 16, 64)},
    "language-large": Row("transformer, a large model's defaults", _LANGUAGE.but(as_large=True)),
    "language-twice": Row("transformer, twice the lr", _LANGUAGE.but(ranks=8), 2),
    "muon": Row("transformer, Muon", _LANGUAGE.but(optimizer="Muon")),
    "lion": Row("transformer, Lion", _LANGUAGE.but(optimizer="Lion")),
    "batch-norm": Row("BatchNorm network, SGD", _LANGUAGE.but(task="BatchNorm", optimizer="SGD")),
}
UNLIKE = {
    **_with_troubles("texts", "transformer", _LANGUAGE.but(ranks=4, split="sorted")),
    **_with_troubles("perceptron", "perceptron", _LANGUAGE.but(task="perceptron", ranks=8, split="sorted")),
    **_with_troubles("network", "CNN", _LANGUAGE.but(task="convolutional", ranks=8, split="sorted")),
}
ROWS = ALIKE | UNLIKE
# Each part on a row that it helps, and on one that it harms where we know of any.
PARTS_ON_ROWS = {
    "theta": ("language-16", "perceptron"),
    "trust": ("texts-latency", "perceptron-latency"),
    "heterogeneity": ("perceptron-sparse",),
    "eta": ("perceptron-sparse",),
    "noise-ratio": ("language-16", "language-twice"),
    "timing": ("texts-latency", "perceptron-sparse"),
    "tracking": ("language-twice", "perceptron"),
    "move-ahead": ("language-16",),
    "mixing-ahead": ("perceptron",),
}


def compare(args: argparse.Namespace, cases: Sequence[tuple[str, str]]) -> list[tuple[list[Outcome], list[Outcome]]]:
    """Return our outcomes and DDP's, for each row's name and the part to leave out."""
    ours, theirs = [], []
    for name, part in cases:
        _, trial, times_lr = ROWS[name]
        best = tuning.tuned_trial(args, ddp := trial.ddp().untroubled())
        trial = trial.but(lr=best.lr * times_lr, without=part)
        if args.real:
            trial = trial.but(is_simulated=False, pad=_REAL_STEP_SECONDS * (trial.slowness > 1))
        ours.append(trial)
        theirs.append(ddp.but(lr=trial.lr))
    results = outcomes([*ours, *theirs], args.seeds)
    return list(zip(results[: len(ours)], results[len(ours) :], strict=True))


def measure(args: argparse.Namespace) -> Report:
    if args.ablations:
        cases = [(name, part) for part, names in PARTS_ON_ROWS.items() for name in names if name in args.rows]
        whole, lacking = compare(args, [(name, "") for name, _ in cases]), compare(args, cases)
        rows = [
            [f"`{part}`", ROWS[name].describe(), excess(*one), excess(*other)]
            for (name, part), one, other in zip(cases, whole, lacking, strict=True)
        ]
        yield Table("ablations", [["Part", "Work", "With it", "Without it"], *rows])
        return
    for table, known in (("quality", ALIKE), ("unlike-data", UNLIKE)):
        rows = [["Work", "Ranks", "DDP's loss", "Ours, over DDP's", "Each seed"]]
        names = [name for name in args.rows if name in known]
        for name, (ours, theirs) in zip(names, compare(args, [(name, args.without) for name in names]), strict=True):
            losses = f"{mean(theirs).loss:.3f}", excess(ours, theirs), excess_by_seed(ours, theirs)
            rows.append([known[name].title, known[name].trial.ranks, *losses])
        if names:
            yield Table(table, rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=", ".join(ROWS))
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument("--real", action="store_true", help="run AsyDAGP on processes and gloo, with their own latency")
parser.add_argument("--without", choices=ABLATIONS, default="", help="leave one part of the method out")
parser.add_argument("--ablations", action="store_true", help="leave each part out in turn")
tuning.add_flags(parser)
