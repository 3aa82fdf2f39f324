"""Do the defaults converge on unselected problems, on every kind of graph and in every kind of trouble?

python examples/paper/robustness.py [--sizes 4 16] [--graphs ...] [--conditions ...]
"""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from examples.paper.measure import follow
from examples.paper.problems import RIDGES, Synthetic
from examples.reports import Report, Table, rounded, show
from torch_asydagp import Topology
from torch_asydagp.simulation import Network, Simulation, methods

TOLERANCE = 1e-5
ROWS = [(4, "ring"), (16, "ring"), (16, "star"), (16, "exponential"), (64, "exponential")]
USUAL = ["equal", "delay 3", "latency 3", "10x slower", "75% loss"]

GRAPHS: dict[str, Callable[[int], Topology]] = {
    "ring": Topology.ring,
    "two-way ring": lambda n: Topology.ring(n, two_way=True),
    "star": Topology.star,
    "exponential": Topology.exponential,
    "complete": Topology.complete,
    "random": lambda n: Topology.random(n, min(0.6, 1.5 * np.log(n) / n), seed=n),
}


def straggler(slowness: int) -> Network:
    return Network(compute=lambda rng, nodes, steps: np.where(nodes == 0, slowness, 1))


def bursts(rng: np.random.Generator, nodes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Twenty quick steps, over before any message can arrive, then a pause of random length."""
    return np.where(steps % 20 == 0, rng.geometric(0.5, len(nodes)) - 19 / 64, 1 / 64)


CONDITIONS = {
    "equal": Network(),
    "delay 3": Network(delay=3.0),
    "10x slower": straggler(10),
    "100x slower": straggler(100),
    "bursts": Network(compute=bursts, delay=lambda rng, src, dst: np.full(len(src), 0.5)),
    "75% loss": Network(drop=0.75),
    "latency 3": Network(delay=lambda rng, src, dst: np.full(len(src), 3.5)),
}


def run_case(kind: str, graph: str, size: int, condition: str, budget: int = 10_000_000, seed: int = 0) -> float:
    """Return the fastest node's steps until every node is within TOLERANCE of the solver's optimum."""
    torch.set_num_threads(1)
    problem = Synthetic(size, seed, RIDGES[kind])
    method = methods.AsyDAGP(lr=0.5 / problem.smoothness)
    simulation = Simulation(problem, GRAPHS[graph](size), method, CONDITIONS[condition])
    return follow(simulation, problem.error, TOLERANCE, "steps", budget).cost("steps")


def summary(steps: list[float]) -> str:
    """inf means not within the budget, and nan that a run diverged."""
    return f"{rounded(np.median(steps), 2)} ({rounded(np.max(steps), 2)})"


def measure(args: argparse.Namespace) -> Report:
    rows = ROWS
    if args.sizes or args.graphs:
        rows = list(itertools.product(args.sizes or (4, 16), args.graphs or GRAPHS))
    problems = list(itertools.product(RIDGES, range(args.seeds)))
    with ProcessPoolExecutor(args.jobs) as pool:
        cells = {
            (size, graph, condition): [
                pool.submit(run_case, kind, graph, size, condition, args.budget, seed) for kind, seed in problems
            ]
            for (size, graph), condition in itertools.product(rows, args.conditions)
        }
    texts = {key: summary([case.result() for case in cases]) for key, cases in cells.items()}
    body = [[*row, *(texts[(*row, each)] for each in args.conditions)] for row in rows]
    yield Table("robustness", [["Nodes", "Graph", *args.conditions], *body])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs="+")
parser.add_argument("--graphs", nargs="+", choices=GRAPHS)
parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=USUAL)
parser.add_argument("--seeds", type=int, default=2, help="problems of each kind in a cell")
parser.add_argument("--budget", type=int, default=10_000_000, help="the most steps for one case")
parser.add_argument("--jobs", type=int, default=None, help="processes; by default one a core")

if __name__ == "__main__":
    flags = parser.parse_args()
    print(f"Steps to {TOLERANCE:g}: the median, and the worst.\n")
    show(measure(flags))
