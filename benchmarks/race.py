"""Wall-clock time from a common start until every rank is within the target."""

import argparse
import math
import random
import statistics
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch.distributed as dist

from benchmarks.contenders import CONTENDERS
from benchmarks.harness import ranks, tuning
from benchmarks.harness.ablations import ABLATIONS, without
from benchmarks.workloads import ConstrainedFlagship, Flagship, Network, ShuffledFlagship
from examples.reports import Chart, Report, Table, panel, rounded
from torch_asydagp import RankLostError, Topology

OURS = ("AsyDAGP around SGD", "AsyDAGP")
RIVALS = ("DDP", "DDP with momentum", "post-local SGD", "decent-dp")
Curve = tuple[np.ndarray, np.ndarray]
TUNING_SEEDS = range(tuning.SEED, tuning.SEED + 5)
GRAPHS = ("ring", "exponential", "complete")


@dataclass(frozen=True)
class Race:
    """A step is followed by a sleep: `pad_ms` by rank, or `rare_ms` one time in ten, or `slowness` - 1 times
    a step's usual length on the last rank."""

    work: type[Flagship] | type[Network]
    rates: tuple[float, ...]
    seconds: float
    size: int = 4
    pad_ms: tuple[float, ...] = (0, 0, 0, 0)
    rare_ms: float = 0.0
    slowness: float = 1.0
    without: str = ""


class Setup(NamedTuple):
    method: str
    rate: float
    momentum: float = 0.0
    graph: str = ""

    @property
    def setting(self) -> tuning.Setting:
        return {name: value for name, value in self._asdict().items() if value and name != "method"}


FLAGSHIP_RATES = (1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 12.0, 14.0)
RACES = {
    "equal": Race(Flagship, FLAGSHIP_RATES, 2),
    "straggler": Race(Flagship, FLAGSHIP_RATES, 3, pad_ms=(2, 2, 2, 20)),
    "jitter": Race(Flagship, FLAGSHIP_RATES, 4, pad_ms=(2, 2, 2, 2), rare_ms=50),
    "constrained": Race(ConstrainedFlagship, FLAGSHIP_RATES, 3),
    "no damping": Race(Flagship, FLAGSHIP_RATES, 2, without="damping"),
    "network": Race(Network, (0.003, 0.005, 0.01, 0.02), 16, slowness=5),
    "two ranks": Race(Flagship, FLAGSHIP_RATES, 2, size=2),
}
RACES |= {f"{name}, shuffled": replace(RACES[name], work=ShuffledFlagship) for name in ("equal", "straggler", "jitter")}


def run_all(rank: int, race: Race, runs: Sequence[tuple[Setup, int]], board: Any) -> list[Any]:
    warnings.simplefilter("ignore")  # Tuning tries settings that diverge.
    with without(race.without):
        return [_run_rank(rank, race, setup, seed, board) for setup, seed in runs]


def _run_rank(rank: int, race: Race, setup: Setup, seed: int, board: Any) -> Any:
    """`board` holds each rank's step and whether it is within the target, then the start and the step to stop at."""
    work, generator = race.work(rank, race.size, seed), random.Random(seed * race.size + rank)
    usual = _usual_step(race.work(rank, race.size, seed)) if race.slowness > 1 else 0.0
    options: dict[str, Any] = {"sets": work.sets} if work.sets else {}
    if setup.method in OURS:
        options.update(topology=getattr(Topology, setup.graph)(race.size), wraps=setup.method == OURS[0])
    kind = CONTENDERS["AsyDAGP" if setup.method in OURS else setup.method.removesuffix(" with momentum")]
    contender = kind(work.model, work.optimizer(setup.rate, setup.momentum), **options)
    padding = race.pad_ms[rank] / 1000 + (rank == race.size - 1) * (race.slowness - 1) * usual
    in_step = setup.method not in OURS  # The others must all stop at one step, or a collective hangs.
    record, step = [(0.0, work.snapshot())], 0
    dist.barrier()
    if rank == 0:
        board[:] = [0] * (len(board) - 2) + [time.monotonic() + 0.05, 0]
    dist.barrier()
    time.sleep(max(0.0, board[-2] - time.monotonic()))
    try:
        while not board[-1] or (in_step and step < board[-1]):
            contender.train(work.loss)
            board[2 * rank] = step = step + 1
            if step % work.snapshot_every == 0:
                record.append((time.monotonic() - board[-2], work.snapshot()))
                board[2 * rank + 1] = isinstance(work, Flagship) and record[-1][1] < work.target
            if (rank == 0 or not in_step) and not board[-1] and (all(board[1:-2:2]) or record[-1][0] > race.seconds):
                board[-1] = step + 6
            if pause := race.rare_ms / 1000 if race.rare_ms and generator.random() < 0.1 else padding:
                time.sleep(pause)
        if not in_step:
            contender.optimizer.finish()
    except (FloatingPointError, RankLostError) as error:
        contender.optimizer.__exit__(type(error), error, None)
    stride = 1 if isinstance(work, Flagship) else max(1, len(record) // 40)
    return [(moment, work.error(snapshot)) for moment, snapshot in record[::stride]]


def _usual_step(work: Any) -> float:
    """The median time of a local step, while all ranks take them at once."""
    optimizer, lengths = work.optimizer(0.0)(work.model.parameters()), []
    for _ in range(5):
        dist.barrier()
        started = time.monotonic()
        for _ in range(20):
            optimizer.zero_grad()
            work.loss(work.model).backward()
            optimizer.step()
        dist.barrier()
        lengths.append((time.monotonic() - started) / 20)
    return statistics.median(lengths)


def run(race: Race, runs: Sequence[tuple[Setup, int]], setting: ranks.Setting) -> list[Curve]:
    """Return the worst rank's error over time, for each setup and seed."""
    board, curves = ranks.CONTEXT.RawArray("d", 2 * race.size + 2), []
    for by_rank in zip(*ranks.run(race.size, run_all, race, runs, board, setting=setting), strict=True):
        records = [np.array(record).T for record in by_rank]
        moments = np.unique(np.concatenate([times for times, _ in records]))
        errors = [errors[times.searchsorted(moments, "right") - 1] for times, errors in records]
        curves.append((moments, np.max(errors, 0)))
    return curves


def arrival(race: Race, curve: Curve) -> float:
    moments, errors = curve
    return float(moments[errors < race.work.target].min(initial=math.inf))


def first_guess(race: Race, method: str) -> Setup:
    if race.work is Network:
        return Setup(method, race.rates[1], graph=GRAPHS[1] if method in OURS else "")
    guesses = {
        OURS[0]: (3.0, 0.6, "complete") if race.work.sets else (2.0, 0.8, "complete"),
        OURS[1]: (1.5 if race.work.sets else 2.5, 0.0, "ring"),
        "DDP": (4.0 if race.work.sets else 6.0,),
        "DDP with momentum": (8.0, 0.6),
    }
    return Setup(method, *guesses.get(method, (3.0,)))


def nearby(race: Race, setup: Setup) -> list[Setup]:
    place = race.rates.index(setup.rate)
    near = [setup._replace(rate=rate) for rate in race.rates[max(0, place - 1) : place + 2]]
    if setup.momentum:  # More momentum needs a smaller lr.
        momenta = [round(setup.momentum + change, 1) for change in (-0.1, 0.1)]
        pairs = (setup, momenta[0]), (near[-1], momenta[0]), (setup, momenta[1]), (near[0], momenta[1])
        near += [each._replace(momentum=momentum) for each, momentum in pairs if 0 < momentum < 1]
    if setup.graph and race.size > 2:
        near += [setup._replace(graph=graph) for graph in GRAPHS]
    return near


def tuned(args: argparse.Namespace, title: str, method: str) -> Setup:
    """Climb to the quickest setup, or if none gets there, to the one that ends closest."""
    race = RACES[title]
    counts_steps = method not in OURS and race.work is not Network  # Their path does not depend on the timing.
    if counts_steps and (any(race.pad_ms) or race.without):
        return tuned(args, "equal" + ", shuffled" * (race.work is ShuffledFlagship), method)

    def costs(settings: list[tuning.Setting]) -> list[tuple[float, float]]:
        cases = [
            (Setup(method, **each), seed) for seed in TUNING_SEEDS[: 1 if counts_steps else None] for each in settings
        ]
        curves, found = run(race, cases, ranks.Setting(args.batch)), []
        for own in (curves[at :: len(settings)] for at in range(len(settings))):
            cost = statistics.fmean(arrival(race, curve) for curve in own)  # A median would hide a run that fails.
            if counts_steps and cost < math.inf:
                cost = own[0][0].searchsorted(cost)
            found.append((cost, np.nan_to_num(own[0][1][-1], nan=math.inf)))
        return found

    def neighbors(setting: tuning.Setting) -> list[tuning.Setting]:
        return [each.setting for each in nearby(race, Setup(method, **setting))]

    name = f"race, {title}: {method}"
    return Setup(method, **tuning.tuned(args, name, first_guess(race, method).setting, [neighbors], costs))


def entrants(title: str, args: argparse.Namespace) -> list[Setup]:
    if args.lr:  # Then nobody has momentum.
        rivals = [Setup(name, args.lr) for name in args.rivals if "momentum" not in name]
        return [Setup(name, args.lr, graph="ring") for name in OURS] + rivals
    methods = [*OURS, *args.rivals]
    if RACES[title].work is Network:
        methods = [name for name in methods if name not in (OURS[0], "DDP with momentum")]
    if RACES[title].work.sets:
        methods = [name for name in methods if name in (*OURS, *RIVALS[:2])]
    return [tuned(args, title, name) for name in methods]


def measure(args: argparse.Namespace) -> Report:
    """A cell is the median of the repeats, and a curve that repeat's."""
    methods, repeats, panels = [*OURS, *args.rivals], args.repeats, []
    rows = [["Race", *methods]]
    for title in args.races:
        setups, race = entrants(title, args), RACES[title]
        patience = (5 if args.lr else 1.5) * race.seconds  # Tuning gives up sooner.
        race = replace(race, seconds=patience, without=args.without or race.without)
        curves = run(race, [(setup, seed) for seed in range(repeats) for setup in setups], ranks.Setting(args.batch))
        cells, points = dict.fromkeys(methods, ""), {}
        for at, setup in enumerate(setups):
            curve = sorted(curves[at :: len(setups)], key=lambda each: arrival(race, each))[repeats // 2]
            seconds = arrival(race, curve)
            cells[setup.method] = rounded(seconds, 2) if seconds < math.inf else f"over {race.seconds:g}"
            points[setup.method] = [point for point in zip(*curve, strict=True) if point[0] <= seconds]
        rows.append([title, *cells.values()])
        panels.append(panel(points, title=title, xlabel="seconds", ylabel="the worst rank's error", yscale="log"))
    yield Table("flagship", rows)
    yield Chart("races", panels)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--races", nargs="+", choices=RACES, default=list(RACES))
parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=RIVALS)
parser.add_argument("--repeats", type=int, default=5)
parser.add_argument("--batch", action="store_true", help="run every method under SCHED_BATCH")
parser.add_argument("--lr", type=float, help="one lr for all methods, in place of each one's best")
parser.add_argument("--without", choices=ABLATIONS, default="", help="leave one part of the method out")
tuning.add_flags(parser)
