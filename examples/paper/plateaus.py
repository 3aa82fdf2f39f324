"""What a half-space on each of many nodes costs, in steps over those of the same problem without constraints.

python examples/paper/plateaus.py [--size 64] [--problems 40]
"""

import argparse
import functools
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from examples.paper.measure import follow
from examples.paper.problems import NearestPoint
from examples.reports import Table, show
from torch_asydagp import Topology
from torch_asydagp.simulation import Simulation, methods

TOLERANCE = 1e-5
MOST_TIMES = 40


def solve(size: int, seed: int, budget: float, *, constrained: bool) -> tuple[float, float]:
    """Return the steps until every node is within TOLERANCE of the solver's optimum, or inf, and the last error."""
    problem = NearestPoint(size, seed, 1.0, constrained)
    simulation = Simulation(problem, Topology.exponential(size), methods.AsyDAGP(lr=0.5))
    curve = follow(simulation, problem.error, TOLERANCE, "steps", budget)
    return curve.cost("steps"), curve.errors[-1]


def run_case(size: int, seed: int) -> tuple[float, float, float]:
    torch.set_num_threads(1)
    free, _ = solve(size, seed, np.inf, constrained=False)
    return free, *solve(size, seed, MOST_TIMES * free, constrained=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--problems", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, help="processes; by default one a core")
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.problems)
    with ProcessPoolExecutor(args.jobs) as pool:
        free, held, errors = np.array(list(pool.map(functools.partial(run_case, args.size), seeds))).T
    left = ", ".join(f"{error:.0e}" for error in np.sort(errors[~np.isfinite(held)]))
    medians = f"{np.median(free):,.0f}", f"{np.median(held):,.0f}", f"{np.median(held / free):.1f}"
    header = ["nodes", "median steps without sets", "with them", "ratio", f"within {MOST_TIMES} times", "errors left"]
    show([Table("plateaus", [header, [args.size, *medians, f"{np.isfinite(held).sum()} of {len(seeds)}", left]])])


if __name__ == "__main__":
    main()
