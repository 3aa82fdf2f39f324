"""Reproduce the paper's experiments in simulation: print a table for each, and save their figure."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from examples.paper.experiments import EXPERIMENTS
from examples.reports import Chart, Report, show


def measure(args: argparse.Namespace) -> Report:
    panels = []
    with ProcessPoolExecutor(initializer=torch.set_num_threads, initargs=(1,)) as pool:
        for experiment in [pool.submit(EXPERIMENTS[name], range(args.seeds)) for name in args.experiments]:
            table, more = experiment.result()
            panels += more
            yield table
    yield Chart("paper", panels)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--figure", type=Path, default=Path("runs/paper.png"))

if __name__ == "__main__":
    flags = parser.parse_args()
    show(measure(flags), flags.figure)
