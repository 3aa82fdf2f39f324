"""The network's held-out accuracy after the same number of samples, by method."""

import argparse
import statistics
from typing import Any

from benchmarks import ranks
from benchmarks.contenders import CONTENDERS
from benchmarks.workloads import Network
from examples.mnist import network


def train(rank: int, name: str, seed: int, options: dict[str, Any], steps: int, lr: float) -> tuple[float, float]:
    work = Network(rank, 4, seed)
    contender = CONTENDERS[name](work.model, work.optimizer(lr), **options)
    for _ in range(steps):  # Not steps(), in which fast ranks would see more samples.
        contender.train(work.loss)
    before = work.snapshot()
    contender.finish()
    return 1 - work.error(before), 1 - work.error(work.snapshot())


def main(seeds: int = 3) -> None:
    rows = []
    for name in ("DDP", "AsyDAGP", "gossip"):
        runs = [ranks.run(4, train, name, seed, {}, network.STEPS, network.LR) for seed in range(seeds)]
        final, worst = [run[0][1] for run in runs], [min(before for before, _ in run) for run in runs]
        rows.append([name, *(f"{statistics.mean(x):.3f} ({', '.join(f'{v:.3f}' for v in x)})" for x in (final, worst))])
    print(ranks.table(["method", "final model: mean (each seed)", "worst rank before the final averaging"], rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    main(parser.parse_args().seeds)
