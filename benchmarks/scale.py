"""What one rank pays a step as the world grows, and one job of many real ranks."""

import argparse
import statistics
import time
from typing import Any

import torch

from benchmarks.harness import ranks
from examples.paper.measure import follow
from examples.paper.problems import Synthetic
from examples.reports import Report, Table, show
from torch_asydagp import AsyDAGP, Topology, constraints
from torch_asydagp.simulation import Simulation, methods
from torch_asydagp.transport import Patience
from torch_asydagp.transport.membership.gossip import Gossip
from torch_asydagp.transport.membership.grouping import Grouping
from torch_asydagp.transport.membership.roster import Roster

WARM_UP, STEPS = 60, 20


def gossip_cost(size: int) -> list[Any]:
    """Run every rank's real roster and gossip in lockstep, with a frame on each link at each step."""
    graph = Topology.exponential(size).to_networkx().to_undirected()
    rosters = [Roster(rank, Grouping.consecutive(size), 1, Patience(30.0), ()) for rank in range(size)]
    for roster in rosters:  # As after the start, when every row has spread.
        roster.rows[:] = [each.rows[each.rank] for each in rosters]
    ends = {(rank, peer): Gossip(rosters[rank], peer) for rank in graph for peer in graph[rank]}
    for end in ends.values():
        end._known[:] = rosters[0].versions
    sent = 0
    for step in range(WARM_UP + STEPS):
        if step == WARM_UP:
            sent, started = 0, time.process_time()
        for roster in rosters:
            roster.tally.count(0, roster.rank)
        for (rank, peer), frame in [(pair, end.write()) for pair, end in ends.items()]:
            ends[peer, rank].read(memoryview(frame))
            sent += len(frame)
    frames, seconds = STEPS * len(ends), time.process_time() - started
    lag = WARM_UP + STEPS - statistics.mean(roster.tally.totals[0] / size for roster in rosters)
    return [graph.degree[0], sent // frames, f"{1e6 * seconds / frames:.0f}", f"{lag:.1f}"]


def steps_to_converge(size: int, constrained: bool) -> str:
    problem = Synthetic(size, 0, 1.0, constrained)
    simulation = Simulation(problem, Topology.exponential(size), methods.AsyDAGP(0.5 / problem.smoothness))
    return f"{follow(simulation, problem.error, 1e-5, 'steps', 50_000).cost('steps'):,.0f}"


def train(rank: int, size: int) -> tuple[float, int, float]:
    problem, x = Synthetic(size, 0, 1.0), torch.zeros(5, dtype=torch.float64, requires_grad=True)
    own = constraints.HalfSpace(problem.c[rank], problem.d[rank])
    with AsyDAGP([x], lr=0.5 / problem.smoothness, constraint=own, pace=0.1, on_lost="raise") as opt:
        started = time.monotonic()
        for _ in opt.steps(tol=1e-5):
            opt.zero_grad()
            problem.losses[rank](x).backward()
            opt.step()
    return abs(x.detach().numpy() - problem.optimum).max(), opt.progress, time.monotonic() - started


def measure(args: argparse.Namespace) -> Report:
    header = ["Nodes", "Links", "Gossip, bytes", "Its time, µs", "`progress` lags by", "Steps", "With half-spaces"]
    rows = [
        [size, *gossip_cost(size), *(steps_to_converge(size, each) for each in (False, True))] for size in args.sizes
    ]
    yield Table("scale", [header, *rows])
    if args.real:
        error, steps, seconds = ranks.run(args.real, train, args.real)[0]
        row = [args.real, f"{error:.1e}", steps, f"{seconds:.0f}"]
        yield Table("real-ranks", [["Real ranks", "From the optimum", "Steps", "Seconds"], row])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs="*", default=[64, 1024])
parser.add_argument("--real", type=int, default=32, help="ranks; 0 leaves that out")

if __name__ == "__main__":
    show(measure(parser.parse_args()))
