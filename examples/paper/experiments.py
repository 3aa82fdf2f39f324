"""The paper's experiments. Each returns a table of what several seeds measured, and panels that show the first.

Every method is tuned by the same search, on each synthetic problem, and for MNIST on a seed of its own. It covers the
lr and every other parameter that a rival has. ASY-DAGP keeps its default gains.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np

from examples.paper.measure import Curve, follow, summarise, tune
from examples.paper.problems import Logistic, Synthetic
from examples.reports import Table, panel, spread
from torch_asydagp import Topology
from torch_asydagp.simulation import Network, Simulation, methods

PAPER_GAINS = {"rho": 0.01, "alpha": 0.1, "gamma": 0.5, "eta": 1.0}
PAPER_LR, TUNING_SEED, TOLERANCE = 0.01, 100, 1e-3
RATES = (1.0, 1.4, 2.0, 0.7, 2.8, 0.5, 4.0, 0.35, 5.6, 0.25)  # In units of 1 / L; the likely ones first.
LABELS = {"time": "virtual time", "updates": "updates by all nodes", "messages": "messages sent"}
Seeds = Sequence[int]
Make = Callable[[float, int], methods.Method]  # From 1 / L and the problem's seed.
Result = tuple[Table, list[dict[str, Any]]]


def uneven_network(throttled: bool = False, drop: float = 0.0) -> Network:
    """Node v, from 1, computes for a whole time in [1, 5 v]; throttling halves the speed of three nodes."""

    def compute(rng: np.random.Generator, nodes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return rng.integers(1, 5 * nodes + 6) * (1 + (throttled & (nodes % 3 == 0) & (nodes > 0)))

    return Network(compute, delay=10.0, drop=drop)


def synthetic_run(
    make: Make,
    network: Network,
    seed: int,
    kind: str,
    budget: float,
    *,
    undirected: bool = False,
    constrained: bool = True,
) -> Curve:
    problem = Synthetic(10, seed, constrained=constrained)
    graph = Topology.from_networkx(nx.gnp_random_graph(10, 0.8, seed)) if undirected else Topology.random(10, 0.8, seed)
    simulation = Simulation(problem, graph, make(1 / problem.smoothness, seed), network, seed=seed)
    return follow(simulation, problem.error, TOLERANCE, kind, budget)


def tuned(method: type[methods.Method], seeds: Seeds, grids: dict[str, Sequence[float]], **run: Any) -> Make:
    """Find the best lr, and the best option from each of `grids`, for each seed's problem."""

    def make(setting: tuple[float, ...], unit: float) -> methods.Method:
        return method(setting[-1] * unit, **dict(zip(grids, setting, strict=False)))

    def best_for(seed: int) -> tuple[float, ...]:
        def trial(setting: tuple[float, ...], budget: float) -> Curve:
            return synthetic_run(lambda unit, _: make(setting, unit), seed=seed, **{**run, "budget": budget})

        return tune(trial, itertools.product(*grids.values(), RATES), run["kind"], run["budget"])

    best = {seed: best_for(seed) for seed in seeds}
    return lambda unit, seed: make(best[seed], unit)


def errors(title: str, curves: dict[str, Curve], kind: str, **axes: Any) -> dict[str, Any]:
    points = {label: curve.against(kind) for label, curve in curves.items()}
    return panel(points, **{"title": title, "xlabel": LABELS[kind], "ylabel": "error", "yscale": "log"} | axes)


def against_dagp(seeds: Seeds) -> Result:
    search = {"network": uneven_network(), "kind": "time", "budget": 1e5}
    gains = {"rho": (0.1, 0.3, 0.03, 0.01), "alpha": (0.4, 0.8, 0.1)}
    entrants: dict[str, Make] = {
        "ASY-DAGP, the paper's values": lambda *_: methods.AsyDAGP(PAPER_LR, messages="mean", **PAPER_GAINS),
        "DAGP, the paper's values": lambda *_: methods.DAGP(PAPER_LR, rho=0.01, alpha=0.1),
        "ASY-DAGP, tuned": tuned(methods.AsyDAGP, seeds, {}, **search),
        "DAGP, tuned": tuned(methods.DAGP, seeds, gains, **search),
    }
    rows, first = [["Method", "Updates to 1e-3", "Time to 1e-3", "Time, throttled"]], {}
    for name, make in entrants.items():
        free, throttled = (
            [synthetic_run(make, uneven_network(is_throttled), seed, "time", 3e6) for seed in seeds]
            for is_throttled in (False, True)
        )
        rows.append([name, summarise(free, "updates"), summarise(free, "time"), summarise(throttled, "time")])
        first[name] = free[0]
    return Table("paper-dagp", rows), [errors("Against DAGP", first, kind) for kind in ("updates", "time")]


def on_mnist(seeds: Seeds) -> Result:
    network = Network(lambda rng, nodes, steps: np.ceil(rng.exponential(5.0 * (nodes + 1))), delay=50.0)

    def run(make: Callable[..., methods.Method], setting: Sequence[float], seed: int, budget: float = 25_000) -> Curve:
        problem = Logistic(20, "shuffled", seed)
        method = make(setting[0] / problem.smoothness, *setting[1:])
        simulation = Simulation(problem, Topology.random(20, 0.6, seed), method, network, seed=seed)
        return follow(simulation, lambda x: problem.objective(x.mean(0)) - problem.minimum, 1e-5, "time", budget)

    def papers(lr: float) -> methods.Method:
        return methods.AsyDAGP(lr, rho=0.1, alpha=0.7, gamma=0.5, eta=1.0, messages="mean")

    def subgradient_push(lr: float, decay: float) -> methods.Method:
        """`lr` is that of step 1,000, so that one grid serves every decay."""
        return methods.AsySPA(lr * 1000**decay, decay=decay)

    rates = [(rate,) for rate in (4.0, 2.8, 5.6, 8.0, 2.0, 11.0)]
    decaying = list(itertools.product((0.35, 0.25, 0.5, 0.18, 0.7), (0.25, 0.0, 0.5, 0.75)))
    rows, first = [["Method", "Time to F - F* under 1e-5"]], {}
    for name, make, grid in (
        ("ASY-DAGP, the paper's values", papers, [(1.5,)]),
        ("ASY-DAGP, tuned", methods.AsyDAGP, rates),
        ("APPG, tuned", methods.APPG, rates),
        ("ASY-SPA, tuned", subgradient_push, decaying),
    ):
        best = grid[0]
        if len(grid) > 1:
            best = tune(
                lambda setting, budget, make=make: run(make, setting, TUNING_SEED, budget), grid, "time", 20_000
            )
        curves = [run(make, best, seed) for seed in seeds]
        rows.append([name, summarise(curves, "time")])
        first[name] = curves[0]
    return Table("paper-mnist", rows), [errors("MNIST on 20 nodes", first, "time", ylabel="F - F*", ylim=(5e-6, 2))]


def against_pg_extra(seeds: Seeds) -> Result:
    search = {"network": uneven_network(), "kind": "messages", "budget": 2e5, "undirected": True}
    papers, relaxations = {**PAPER_GAINS, "gamma": 0.8}, (0.6, 0.5, 0.7, 0.4, 0.8, 0.3, 0.9, 1.0)
    entrants: dict[str, Make] = {
        "ASY-DAGP, the paper's values": lambda *_: methods.AsyDAGP(0.1, messages="mean", **papers),
        "ASY-DAGP, tuned": tuned(methods.AsyDAGP, seeds, {}, **search),
        "PG-EXTRA, tuned": tuned(methods.AsyPGExtra, seeds, {"relaxation": relaxations}, **search),
    }
    rows, first = [["Method", "Messages to 1e-3"]], {}
    for name, make in entrants.items():
        curves = [synthetic_run(make, uneven_network(), seed, "messages", 1e6, undirected=True) for seed in seeds]
        rows.append([name, summarise(curves, "messages")])
        first[name] = curves[0]
    return Table("paper-pg-extra", rows), [errors("An undirected graph", first, "messages")]


def under_loss(seeds: Seeds) -> Result:
    """APPG takes no constraints, so it gets the same losses without them."""
    appg = tuned(methods.APPG, seeds, {}, constrained=False, network=uneven_network(), kind="time", budget=1e4)

    def safe(unit: float, seed: int) -> methods.Method:
        return methods.AsyDAGP(0.5 * unit)

    rows, first = [["Lost", "ASY-DAGP at 0.5/L: time to 1e-3", "APPG, tuned without loss"]], {}
    for drop in (0.0, 0.25, 0.5, 0.75, 0.9):
        network = uneven_network(drop=drop)
        ours = [synthetic_run(safe, network, seed, "time", 1e6) for seed in seeds]
        theirs = [synthetic_run(appg, network, seed, "time", 1e4, constrained=False) for seed in seeds]
        rows.append([f"{drop:.0%}", summarise(ours, "time"), summarise(theirs, "time")])
        first[f"ASY-DAGP, {drop:.0%} lost"] = ours[0]
        if drop <= 0.25:
            first[f"APPG, {drop:.0%} lost"] = theirs[0]
    return Table("paper-loss", rows), [errors("Message loss", first, "time")]


def against_theorem(seeds: Seeds, horizon: int = 100_000) -> Result:
    """The gaps of each node's mean iterate, at equal speeds with a mean delay of 3 steps."""
    names = {"consensus, squared": -1.0, "feasibility, squared": -1.0, "optimality": -0.5}
    counts, gaps = np.unique(np.geomspace(1, horizon, 60).astype(int)), []
    for seed in seeds:
        problem = Synthetic(10, seed)
        method = methods.AsyDAGP(0.5 / problem.smoothness, messages="mean", **PAPER_GAINS)
        simulation = Simulation(problem, Topology.random(10, 0.8, seed), method, Network(delay=3.0), seed=seed)
        sums = np.cumsum([simulation.run(steps=step).x for step in range(horizon)], 0)
        gaps.append([problem.gaps(sums[count - 1] / count) for count in counts])
    tail, first = counts >= horizon / 10, {}
    rows = [["Gap", "Promised", f"Measured, K from {horizon // 10:,} to {horizon:,}"]]
    for (name, promised), by_seed in zip(names.items(), np.transpose(gaps, (2, 0, 1)), strict=True):
        slopes = [np.polyfit(np.log(counts[tail]), np.log(gap[tail]), 1)[0] for gap in by_seed if gap[tail].all()]
        rows.append([name, f"{promised:g}", spread(slopes) if slopes else "exactly zero"])
        first[name] = [(count, gap) for count, gap in zip(counts, by_seed[0], strict=True) if gap]
    axes = {"title": "Mean iterates", "xlabel": "K", "ylabel": "gap", "xscale": "log", "yscale": "log"}
    return Table("paper-theorem", rows), [panel(first, **axes)]


EXPERIMENTS = {
    "dagp": against_dagp,
    "mnist": on_mnist,
    "pg-extra": against_pg_extra,
    "loss": under_loss,
    "theorem": against_theorem,
}
