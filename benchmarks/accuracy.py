"""The MNIST network's held-out accuracy after the same number of samples, on shards sorted by label."""

import argparse
from collections.abc import Sequence

from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Trial, mean
from examples.mnist import network
from examples.reports import Table, show


def compare(seeds: Sequence[int]) -> Table:
    methods = "DDP", "AsyDAGP", "gossip", "alone"
    trials = [Trial("convolutional", method, lr=network.LR, steps=network.STEPS, split="sorted") for method in methods]
    rows = [
        [method, f"{mean(own).accuracy:.3f}", ", ".join(f"{each.accuracy:.3f}" for each in own)]
        for method, own in zip(methods, outcomes(trials, seeds), strict=True)
    ]
    return Table("accuracy", [["Method", "Accuracy", "Each seed"], *rows])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    show([compare(range(parser.parse_args().seeds))])
