"""Do the default gains converge on every kind of graph, in every kind of trouble? Prints a table.

python examples/paper/robustness.py [--sizes 2 4 8 16 32 64] [--graphs ...] [--conditions ...]
"""

import argparse
import itertools
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from examples.paper.measure import follow
from examples.paper.problems import RIDGES, Synthetic
from torch_asydagp import Topology
from torch_asydagp.simulation import Network, Simulation, methods

TOLERANCE = 1e-5
# With many half-spaces most draws are ill-conditioned, and would take hours on a ring. A problem's seed is
# the first from its size upwards that a complete graph, at equal speeds, solves in 2,500 steps.
SEEDS = {32: 43, 64: 74}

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
}


def run_case(kind: str, graph: str, size: int, condition: str, budget: int = 10_000_000) -> float:
    """Return the fastest node's steps until every node is within TOLERANCE of the solver's optimum."""
    torch.set_num_threads(1)
    problem = Synthetic(size, seed=SEEDS.get(size, size), ridge=RIDGES[kind])
    method = methods.AsyDAGP(lr=0.5 / problem.smoothness)
    simulation = Simulation(problem, GRAPHS[graph](size), method, CONDITIONS[condition])
    return follow(simulation, problem.error, TOLERANCE, "steps", budget).cost("steps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 4, 8, 16, 32, 64])
    parser.add_argument("--graphs", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--budget", type=int, default=10_000_000, help="the most steps for one case")
    parser.add_argument("--jobs", type=int, default=None, help="processes; by default one a core")
    args = parser.parse_args()
    distinct: dict[Topology, tuple[int, str]] = {}  # On two nodes, all the graphs are one.
    for size, graph in itertools.product(args.sizes, args.graphs):
        distinct.setdefault(GRAPHS[graph](size), (size, graph))
    rows = list(distinct.values())
    with ProcessPoolExecutor(args.jobs) as pool:
        cells = {
            (size, graph, condition): [
                pool.submit(run_case, kind, graph, size, condition, args.budget) for kind in RIDGES
            ]
            for (size, graph), condition in itertools.product(rows, args.conditions)
        }
        print(f"Thousands of steps to {TOLERANCE:g}: {' / '.join(RIDGES)}. inf: not yet; nan: diverged.\n")
        print("| nodes | graph |", " | ".join(args.conditions), "|\n" + "| --- " * (2 + len(args.conditions)) + "|")
        for size, graph in rows:
            texts = (
                " / ".join(f"{float(f'{case.result() / 1000:.2g}'):g}" for case in cells[size, graph, condition])
                for condition in args.conditions
            )
            print(f"| {size} | {graph} |", " | ".join(texts), "|", flush=True)


if __name__ == "__main__":
    main()
