"""The steps that a half-space on each of many nodes takes, beside those of one machine that holds them all.

That machine solves for x exactly, and moves the multipliers by dual ascent. It is slow only on an ill-conditioned
problem: where the active sets are nearly parallel, or another set passes close by the optimum.
"""

import argparse
import functools
import itertools
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

from examples.paper.measure import follow
from examples.paper.problems import NearestPoint
from examples.reports import Report, Table, show
from torch_asydagp import Topology
from torch_asydagp.simulation import Simulation, methods

TOLERANCE = 1e-5
_BANDS = (0, 1_000, 5_000, 25_000, math.inf)
_MOST_CENTRAL_STEPS = 1_000_000


def dual_ascent_steps(problem: NearestPoint) -> float:
    lengths = np.linalg.norm(problem.c, axis=1)
    normals, levels, center = problem.c / lengths[:, None], problem.d / lengths, problem.center.mean(0)
    step, multipliers = np.linalg.norm(normals, 2) ** -2, np.zeros(len(levels))
    for steps in range(1, _MOST_CENTRAL_STEPS):
        x = center - normals.T @ multipliers
        if np.linalg.norm(x - problem.optimum) < TOLERANCE:
            return steps
        multipliers = np.maximum(0, multipliers + step * (normals @ x - levels))
    return math.inf


def run_case(size: int, budget: int, seed: int) -> tuple[float, float]:
    """Return the steps of dual ascent and ours, until every node is within TOLERANCE of the solver's optimum."""
    torch.set_num_threads(1)
    problem = NearestPoint(size, seed, 1.0)
    simulation = Simulation(problem, Topology.exponential(size), methods.AsyDAGP(lr=0.5))
    return dual_ascent_steps(problem), follow(simulation, problem.error, TOLERANCE, "steps", budget).cost("steps")


def measure(args: argparse.Namespace) -> Report:
    seeds = range(args.first_seed, args.first_seed + args.problems)
    with ProcessPoolExecutor(args.jobs) as pool:
        central, ours = np.array(list(pool.map(functools.partial(run_case, args.size, args.budget), seeds))).T
    rows = [["Steps of dual ascent", "Problems", f"We solve in {args.budget:,}", "Our steps over its"]]
    for low, high in itertools.pairwise(_BANDS):
        if (inside := (low < central) & (central <= high)).any():
            ratios = (ours / central)[inside & np.isfinite(ours)]
            spread = f"{ratios.min():.1f} to {ratios.max():.1f}" if len(ratios) else ""
            rows.append([f"up to {high:,}" if high < math.inf else "more", int(inside.sum()), len(ratios), spread])
    yield Table("plateaus", rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=64)
parser.add_argument("--problems", type=int, default=40)
parser.add_argument("--first-seed", type=int, default=1000)
parser.add_argument("--budget", type=int, default=50_000, help="the most steps for one problem")
parser.add_argument("--jobs", type=int, help="processes; by default one a core")

if __name__ == "__main__":
    show(measure(parser.parse_args()))
