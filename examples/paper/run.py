"""Reproduce the paper's experiments in simulation: print a table for each, and save their figure."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

from examples.paper import experiments

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--figure", type=Path, default=Path("runs/paper.png"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    panels, seeds = figure.subplots(2, 3).ravel(), range(args.seeds)
    args.figure.parent.mkdir(parents=True, exist_ok=True)
    for title, experiment, axes in (
        ("Against DAGP", experiments.against_dagp, panels[:2]),
        ("MNIST on 20 nodes", experiments.on_mnist, panels[2:3]),
        ("An undirected graph", experiments.against_pg_extra, panels[3:4]),
        ("Message loss", experiments.under_loss, panels[4:5]),
        ("Theorem 1", experiments.against_theorem, panels[5:]),
    ):
        print(f"{title}\n\n{experiment(seeds, *axes)}\n", flush=True)
        figure.savefig(args.figure, dpi=100)
    print(f"The figure is in {args.figure}")
