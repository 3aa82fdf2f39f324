"""How good are the default gains? Against a grid search, and against measured rates."""

import itertools
import warnings
from dataclasses import astuple

import numpy as np
import torch

from examples.paper.measure import Curve, follow, tune
from examples.paper.problems import Logistic, Quadratic
from examples.reports import Table, show
from torch_asydagp import Topology, analysis
from torch_asydagp.simulation import Simulation, methods

NAMES = ("rho", "alpha", "gamma", "eta")
GRID = list(itertools.product((0.1, 0.05, 0.2, 0.4), (0.7, 1.0, 0.35, 0.1), (0.5, 0.0), (1.0, 1.5)))
PAPERS = dict(zip(NAMES, (0.1, 0.7, 0.5, 1.0), strict=True))


def against_grid_search() -> Table:
    problem, ring, rows = Logistic(4), Topology.ring(4), []
    for rate in (0.5, 1.5):

        def run(gains: tuple[float, ...], budget: float, rate: float = rate) -> Curve:
            method = methods.AsyDAGP(rate / problem.smoothness, **dict(zip(NAMES, gains, strict=False)))
            return follow(Simulation(problem, ring, method), problem.error, 1e-3, "steps", budget)

        chosen = run((), 5000).cost("steps")
        best = tune(run, GRID, "steps", chosen)
        fewest = run(best, 5000).cost("steps")
        rows.append(
            [
                f"{rate}/L",
                astuple(analysis.choose_gains(ring)),
                f"{chosen:g}",
                best,
                f"{fewest:g}",
                f"{chosen / fewest:.2f}",
            ]
        )
    return Table("gains", [["lr", "chosen gains", "steps", f"best of {len(GRID)}", "steps", "ratio"], *rows])


def measured_factor(topology: Topology, curvatures: np.ndarray, steps: int, **gains: float) -> float:
    """The error's mean shrinkage a step, over the second half of a run on a quadratic problem at lr = 1."""
    problem = Quadratic(curvatures)
    simulation = Simulation(problem, topology, methods.AsyDAGP(1.0, **gains))
    errors = np.array([np.linalg.norm(simulation.run(steps=step).x - problem.optimum) for step in range(steps)])
    errors = errors[: np.argmax(np.append(errors, 0) < 1e-11)]  # Below that, rounding takes over.
    return float(np.exp(np.polyfit(np.arange(len(errors) // 2, len(errors)), np.log(errors[len(errors) // 2 :]), 1)[0]))


def predicted_and_measured() -> Table:
    rows = []
    for name, topology, gains in (
        ("ring of 4", Topology.ring(4), {}),
        ("star of 8", Topology.star(8), {}),
        ("random of 12", Topology.random(12, 0.3), {}),
        ("exponential of 16", Topology.exponential(16), {}),
        ("ring of 32", Topology.ring(32), {}),
        ("ring of 32", Topology.ring(32), PAPERS),
    ):
        curvatures = np.random.default_rng(0).uniform(0.05, 0.5, topology.size)
        factors = (
            analysis.convergence_factor(topology, curvatures, **gains),
            measured_factor(topology, curvatures, 6000, **gains),
        )
        rows.append([name, "the paper's" if gains else "default", *(f"{factor:.5f}" for factor in factors)])
    return Table("rates", [["graph", "gains", "predicted", "measured"], *rows])


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Gains.*predicted to diverge")  # Some are tried on purpose.
    show(measurement() for measurement in (predicted_and_measured, against_grid_search))
