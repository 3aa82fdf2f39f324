"""Held-out loss over DDP's, on simulated or real ranks: the same start, batches and lr, and defaults otherwise."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks.harness import tuning
from benchmarks.harness.ablations import ABLATIONS
from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Outcome, Trial, excess, excess_by_seed, mean
from examples.reports import Report, Table

_REAL_STEP_SECONDS = 0.06  # Long enough for 8 ranks on two cores to keep their pace.


class Row(NamedTuple):
    """Both methods get DDP's best lr, `times_lr`. With None, they get the trial's."""

    title: str
    trial: Trial
    times_lr: float | None = 1.0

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
_TEXTS = _LANGUAGE.but(ranks=4, split="sorted")
_PERCEPTRON = _LANGUAGE.but(task="perceptron", ranks=8, split="sorted")
_LOW_LR = _LANGUAGE.but(task="perceptron", ranks=4, lr=5e-4)  # Its loss still falls steeply at the end.
_TABLES = {
    "pretrained": {
        "encoder": Row("MiniLM encoder", _TEXTS.but(task="encoder", lr=1e-3), None),
        "e5": Row("e5 encoder", _TEXTS.but(task="e5", lr=1e-3), None),
        "e5-rare": Row("e5 encoder, an update in 5 steps", _TEXTS.but(task="e5", lr=1e-3, send_every=5), None),
        "resnet18-straggler": Row("resnet18, a straggler", _LANGUAGE.but(task="resnet18", ranks=2, slowness=5)),
    },
    "quality": {
        **{f"language-{size}": Row("transformer", _LANGUAGE.but(ranks=size)) for size in (4, 16, 64)},
        "language-large": Row("transformer, a large model's defaults", _LANGUAGE.but(as_large=True)),
        "language-twice": Row("transformer, twice the lr", _LANGUAGE.but(ranks=8), 2),
        "language-rare": Row("transformer, an update in 10 steps", _LANGUAGE.but(ranks=8, send_every=10)),
        "muon": Row("transformer, Muon", _LANGUAGE.but(optimizer="Muon")),
        "lion": Row("transformer, Lion", _LANGUAGE.but(optimizer="Lion")),
        "batch-norm": Row("BatchNorm network, SGD", _LANGUAGE.but(task="BatchNorm", optimizer="SGD")),
        "low-lr-straggler": Row("perceptron, a low lr, a straggler", _LOW_LR.but(ranks=2, slowness=5), None),
        "low-lr-rare": Row("perceptron, a low lr, an update in 5 steps", _LOW_LR.but(send_every=5), None),
        "low-lr-latency": Row("perceptron, a low lr, late messages", _LOW_LR.but(delay=3), None),
    },
    "unlike-data": {
        **{f"wide-{n}": Row("wider transformer", _TEXTS.but(task="wide", ranks=n, lr=0.025), None) for n in (4, 8)},
        **_with_troubles("texts", "transformer", _TEXTS),
        **_with_troubles("perceptron", "perceptron", _PERCEPTRON),
        "perceptron-sgd": Row(
            "perceptron, SGD, an update in 20 steps",
            _PERCEPTRON.but(optimizer="SGD", lr=0.03, steps=1000, send_every=20),
            None,
        ),
        **_with_troubles("network", "CNN", _PERCEPTRON.but(task="convolutional")),
    },
}
ROWS = {name: row for rows in _TABLES.values() for name, row in rows.items()}


def compare(args: argparse.Namespace, names: Sequence[str], **changes: Any) -> list[list[list[Outcome]]]:
    """Return our outcomes and DDP's for each row, with these `changes` to our trial."""
    trials = []
    for name in names:
        _, trial, times_lr = ROWS[name]
        ddp = trial.ddp().untroubled()
        lr = trial.lr if times_lr is None else times_lr * tuning.tuned_trial(args, ddp).lr
        trial = trial.but(lr=lr, **{"without": args.without} | changes)
        is_padded = not trial.is_simulated and trial.slowness > 1
        trials += trial.but(pad=_REAL_STEP_SECONDS * is_padded), ddp.but(lr=lr)
    results = outcomes(trials, args.seeds)
    return [results[at : at + 2] for at in range(0, len(results), 2)]


def _ablations(args: argparse.Namespace) -> Table:
    columns = [[excess(*pair) for pair in compare(args, args.rows, without=part)] for part in ("", *ABLATIONS)]
    rows = zip((ROWS[name].describe() for name in args.rows), *columns, strict=True)
    return Table("ablations", [["Work", "All parts", *(f"No `{part}`" for part in ABLATIONS)], *rows])


def _real_ranks(args: argparse.Namespace) -> Table:
    rows = [["Work", "Simulated", "Real", "Each seed"]]
    both = compare(args, args.rows), compare(args, args.rows, is_simulated=False)
    for name, simulated, real in zip(args.rows, *both, strict=True):
        rows.append([ROWS[name].describe(), excess(*simulated), excess(*real), excess_by_seed(*real)])
    return Table("real-ranks", rows)


def measure(args: argparse.Namespace) -> Report:
    if args.ablations or args.real:
        yield _ablations(args) if args.ablations else _real_ranks(args)
        return
    for table in args.tables:
        known = _TABLES[table]
        rows = [["Work", "Ranks", "DDP's loss", "Ours, over DDP's", "Each seed"]]
        names = [name for name in args.rows if name in known]
        for name, (ours, theirs) in zip(names, compare(args, names), strict=True):
            losses = f"{mean(theirs).loss:.3f}", excess(ours, theirs), excess_by_seed(ours, theirs)
            rows.append([known[name].title, known[name].trial.ranks, *losses])
        if names:
            yield Table(table, rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW", help=", ".join(ROWS))
parser.add_argument("--tables", nargs="+", choices=_TABLES, default=list(_TABLES))
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument(
    "--real", action="store_true", help="also run AsyDAGP on processes and gloo, with their own latency"
)
parser.add_argument("--without", choices=ABLATIONS, default="", help="leave one part of the method out")
parser.add_argument("--ablations", action="store_true", help="leave each part out in turn")
tuning.add_flags(parser)
