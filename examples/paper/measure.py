"""Running simulations to a given accuracy, tuning them, and summing them up."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from examples.reports import spread
from torch_asydagp.simulation import Simulation

Error = Callable[[np.ndarray], float]
Setting = TypeVar("Setting")


@dataclass(frozen=True)
class Curve:
    """A run's error against each kind of cost: "time", "steps" (the fastest node's), "updates", "messages"."""

    costs: dict[str, np.ndarray]
    errors: np.ndarray
    reached: bool
    diverged: bool

    def against(self, kind: str) -> list[tuple[float, float]]:
        return list(zip(self.costs[kind], self.errors, strict=True))

    def cost(self, kind: str) -> float:
        """The cost of reaching the tolerance: inf if the budget ran out first, and nan on divergence."""
        return float(self.costs[kind][-1]) if self.reached else math.nan if self.diverged else math.inf


def follow(simulation: Simulation, error: Error, tolerance: float, kind: str, budget: float) -> Curve:
    """Run until the error is under `tolerance` or the cost is over `budget`, looking every 2% of the way."""
    rows, errors, horizon = [], [], 0.0
    while True:
        steps = simulation.steps
        rows.append(
            {"time": simulation.time, "steps": steps.max(), "updates": steps.sum(), "messages": simulation.messages}
        )
        errors.append(error(simulation.x))
        diverged = not errors[-1] < 1e4 * max(1.0, errors[0])
        if diverged or errors[-1] < tolerance or rows[-1][kind] > budget:
            break
        horizon = max(horizon + 5, horizon * 1.02)
        try:
            simulation.run(time=horizon)
        except FloatingPointError:
            diverged = True
            break
    costs = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return Curve(costs, np.array(errors), errors[-1] < tolerance, diverged)


def tune(run: Callable[[Setting, float], Curve], grid: Iterable[Setting], kind: str, budget: float) -> Setting:
    """Return the cheapest setting, or if none gets there, the one that ends closest. `run` takes a budget."""
    scores = {}
    for setting in grid:
        curve = run(setting, budget)
        scores[setting] = (
            curve.cost(kind) if curve.reached else math.inf,
            math.inf if curve.diverged else curve.errors[-1],
        )
        budget = min(budget, scores[setting][0])
    return min(scores, key=scores.__getitem__)


def summarise(curves: Sequence[Curve], kind: str) -> str:
    if all(curve.reached for curve in curves):
        return spread([curve.cost(kind) for curve in curves])
    ends = ", ".join("diverged" if curve.diverged else f"{curve.errors[-1]:.0e}" for curve in curves)
    return f"ends at errors of {ends}"
