"""The paper's experiments. Each draws on its axes and returns a table of what several seeds measured.

Every method is tuned by the same search, on each synthetic problem, and for MNIST on a seed of its own.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes

from examples.paper.measure import Curve, follow, spread, summarise, table, tune
from examples.paper.problems import Logistic, Synthetic
from torch_asydagp import Topology
from torch_asydagp.simulation import Network, Simulation, methods

PAPER_GAINS = {"rho": 0.01, "alpha": 0.1, "gamma": 0.5, "eta": 1.0}
PAPER_LR, TUNING_SEED, TOLERANCE = 0.01, 100, 1e-3
RATES = (1.0, 2.0, 0.5, 4.0, 0.25)  # In units of 1 / L.
LABELS = {"time": "virtual time", "updates": "updates by all nodes", "messages": "messages sent"}
Seeds = Sequence[int]
Make = Callable[[float, int], methods.Method]  # From 1 / L and the problem's seed.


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


def tuned(
    method: type[methods.Method], grid: Sequence[tuple[float, dict[str, float]]], seeds: Seeds, **run: Any
) -> tuple[str, Make]:
    """Find the best (lr L, options) for each seed's problem. Return their description, and a `Make` that uses them."""

    def best_for(seed: int) -> tuple[float, dict[str, float]]:
        def trial(index: int, budget: float) -> Curve:
            rate, options = grid[index]
            return synthetic_run(lambda unit, _: method(rate * unit, **options), seed=seed, **{**run, "budget": budget})

        return grid[tune(trial, range(len(grid)), run["kind"], run["budget"])]

    best = {seed: best_for(seed) for seed in seeds}
    texts = (
        ", ".join([f"lr {rate:g}/L", *(f"{name} {value:g}" for name, value in options.items())])
        for rate, options in best.values()
    )
    return "; ".join(dict.fromkeys(texts)), lambda unit, seed: method(best[seed][0] * unit, **best[seed][1])


def plot(axes: Axes, curve: Curve, kind: str, label: str, **style: Any) -> None:
    axes.semilogy(curve.costs[kind], curve.errors, label=label, **style)
    axes.set(xlabel=LABELS[kind], ylabel="error")
    axes.ticklabel_format(axis="x", scilimits=(0, 3))
    axes.legend(fontsize=8)


def against_dagp(seeds: Seeds, by_updates: Axes, by_time: Axes) -> str:
    pairs = [{"rho": 0.1, "alpha": 0.1}, {"rho": 0.01, "alpha": 0.1}, {"rho": 0.1, "alpha": 0.4}]
    search = {"network": uneven_network(), "seeds": seeds, "kind": "time", "budget": 1e5}
    entrants = [
        ("ASY-DAGP", "the paper's", lambda *_: methods.AsyDAGP(PAPER_LR, messages="mean", **PAPER_GAINS)),
        ("DAGP", "the paper's", lambda *_: methods.DAGP(PAPER_LR, rho=0.01, alpha=0.1)),
        ("ASY-DAGP", *tuned(methods.AsyDAGP, [(rate, {}) for rate in RATES], **search)),
        ("DAGP", *tuned(methods.DAGP, list(itertools.product(RATES, pairs)), **search)),
    ]
    rows = []
    for (name, setting, make), throttled in itertools.product(entrants, (False, True)):
        curves = [synthetic_run(make, uneven_network(throttled), seed, "time", 3e6) for seed in seeds]
        label = name + ", throttled" * throttled
        rows.append([label, setting, summarise(curves, "updates"), summarise(curves, "time")])
        if setting == "the paper's":
            style = {"color": "C0" if name == "ASY-DAGP" else "C1", "linestyle": "--" if throttled else "-"}
            plot(by_time, curves[0], "time", label, **style)
            if not throttled:
                plot(by_updates, curves[0], "updates", label, **style)
    by_updates.set_title("Against DAGP, over iterations")
    by_time.set_title("Against DAGP, over time")
    return table(["method", "parameters", "updates to 1e-3", "time to 1e-3"], rows)


def on_mnist(seeds: Seeds, axes: Axes) -> str:
    network = Network(lambda rng, nodes, steps: np.ceil(rng.exponential(5.0 * (nodes + 1))), delay=50.0)

    def run(make: Callable[[float], methods.Method], rate: float, seed: int, budget: float = 25_000) -> Curve:
        problem = Logistic(20, "shuffled", seed)
        simulation = Simulation(
            problem, Topology.random(20, 0.6, seed), make(rate / problem.smoothness), network, seed=seed
        )
        return follow(simulation, lambda x: problem.objective(x.mean(0)) - problem.minimum, 1e-5, "time", budget)

    def papers(lr: float) -> methods.Method:
        return methods.AsyDAGP(lr, rho=0.1, alpha=0.7, gamma=0.5, eta=1.0, messages="mean")

    rows = []
    for name, make, rates in (
        ("ASY-DAGP, the paper's", papers, [1.5]),
        ("ASY-DAGP, default gains", methods.AsyDAGP, [1.5, 3.0, 0.75, 6.0]),
        ("APPG", methods.APPG, [1.5, 3.0, 0.75, 6.0]),
        ("ASY-SPA", methods.AsySPA, [1 / 12, 1 / 6, 1 / 3, 1 / 24]),
    ):
        rate = rates[0]
        if len(rates) > 1:
            rate = tune(lambda rate, budget, make=make: run(make, rate, TUNING_SEED, budget), rates, "time", 12_000)
        curves = [run(make, rate, seed) for seed in seeds]
        rows.append([name, f"{rate:.3g}/L", summarise(curves, "time")])
        plot(axes, curves[0], "time", name)
    axes.set(title="MNIST on 20 nodes", ylabel="F - F* at the nodes' mean", ylim=(5e-6, 2))
    return table(["method", "lr", "time to F - F* under 1e-5"], rows)


def against_pg_extra(seeds: Seeds, axes: Axes) -> str:
    search = {"network": uneven_network(), "seeds": seeds, "kind": "messages", "budget": 2e5, "undirected": True}
    papers = {**PAPER_GAINS, "gamma": 0.8}
    rows = []
    for name, setting, make in (
        ("ASY-DAGP, the paper's", "lr 0.1", lambda *_: methods.AsyDAGP(0.1, messages="mean", **papers)),
        ("ASY-DAGP, default gains", *tuned(methods.AsyDAGP, [(rate, {}) for rate in RATES], **search)),
        ("ASY-PG-EXTRA", *tuned(methods.AsyPGExtra, [(rate, {}) for rate in RATES], **search)),
    ):
        curves = [synthetic_run(make, uneven_network(), seed, "messages", 1e6, undirected=True) for seed in seeds]
        rows.append([name, setting, summarise(curves, "messages")])
        plot(axes, curves[0], "messages", name)
    axes.set_title("An undirected graph")
    return table(["method", "parameters", "messages to 1e-3"], rows)


def under_loss(seeds: Seeds, axes: Axes) -> str:
    """APPG takes no constraints, so it gets the same losses without them."""
    search = {"network": uneven_network(), "seeds": seeds, "kind": "time", "budget": 1e4}
    setting, appg = tuned(methods.APPG, [(rate, {}) for rate in RATES], constrained=False, **search)
    rows = []

    def safe(unit: float, seed: int) -> methods.Method:
        return methods.AsyDAGP(0.5 * unit)

    for shade, drop in enumerate((0.0, 0.25, 0.5, 0.75, 0.9)):
        network = uneven_network(drop=drop)
        ours = [synthetic_run(safe, network, seed, "time", 1e6) for seed in seeds]
        theirs = [synthetic_run(appg, network, seed, "time", 1e4, constrained=False) for seed in seeds]
        rows.append([f"{drop:.0%}", summarise(ours, "time"), summarise(theirs, "time")])
        plot(axes, ours[0], "time", f"ASY-DAGP, {drop:.0%} lost", color=f"C{shade}")
        if drop in (0.0, 0.25):
            plot(axes, theirs[0], "time", f"APPG, {drop:.0%} lost", color=f"C{shade}", linestyle=":")
    axes.set_title("Message loss")
    return table(["lost", "ASY-DAGP, lr 0.5/L: time to 1e-3", f"APPG, {setting}, by time 10,000"], rows)


def against_theorem(seeds: Seeds, axes: Axes, horizon: int = 100_000) -> str:
    """The gaps of each node's mean iterate, at equal speeds with a mean delay of 3 steps."""
    names = {"consensus, squared": -1.0, "feasibility, squared": -1.0, "optimality": -0.5}
    counts, gaps = np.unique(np.geomspace(1, horizon, 60).astype(int)), []
    for seed in seeds:
        problem = Synthetic(10, seed)
        method = methods.AsyDAGP(0.5 / problem.smoothness, messages="mean", **PAPER_GAINS)
        simulation = Simulation(problem, Topology.random(10, 0.8, seed), method, Network(delay=3.0), seed=seed)
        sums = np.cumsum([simulation.run(steps=step).x for step in range(horizon)], 0)
        gaps.append([problem.gaps(sums[count - 1] / count) for count in counts])
    tail, rows = counts >= horizon / 10, []
    for (name, promised), by_seed in zip(names.items(), np.transpose(gaps, (2, 0, 1)), strict=True):
        slopes = [np.polyfit(np.log(counts[tail]), np.log(gap[tail]), 1)[0] for gap in by_seed if gap[tail].all()]
        rows.append([name, f"{promised:g}", spread(slopes) if slopes else "exactly zero"])
        (line,) = axes.loglog(counts, by_seed[0], label=name)
        anchor = np.max(by_seed[0] / counts**promised)
        axes.loglog(counts, anchor * counts**promised, ":", color=line.get_color())
    axes.set(title="Mean iterates; dotted: Theorem 1's rates", xlabel="K", ylabel="gap")
    axes.legend(fontsize=8)
    return table(["gap", "promised exponent", f"measured, K from {horizon // 10:,} to {horizon:,}"], rows)
