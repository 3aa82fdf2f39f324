"""Running a simulation to a given accuracy."""

import math
from collections.abc import Callable

import numpy as np

from torch_asydagp.simulation import Simulation


def reach(simulation: Simulation, error: Callable[[np.ndarray], float], tolerance: float, budget: float) -> str:
    """Run until the error is under `tolerance`, looking every 3% of the way, or a node is past `budget` steps.

    Return "reached", "diverged" or "not reached".
    """
    limit = 1e4 * max(1.0, error(simulation.x))
    horizon = 0.0
    while simulation.steps.max() < budget:
        horizon = max(horizon + 5, horizon * 1.03)
        try:
            now = error(simulation.run(time=horizon).x)
        except FloatingPointError:
            return "diverged"
        if now < tolerance:
            return "reached"
        if not now < limit:
            return "diverged"
    return "not reached"


def steps_to_reach(
    simulation: Simulation, error: Callable[[np.ndarray], float], tolerance: float, budget: float
) -> float:
    """Return the fastest node's steps: inf if the budget ran out, and nan on divergence."""
    outcome = reach(simulation, error, tolerance, budget)
    return {"reached": float(simulation.steps.max()), "not reached": math.inf, "diverged": math.nan}[outcome]
