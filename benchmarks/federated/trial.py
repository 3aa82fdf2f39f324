"""One run on real processes, with a host for each site and one for the server or the store."""

import contextlib
import importlib
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils import vector_to_parameters

from benchmarks.federated.problems import DOWN_FOR, LATENCY, VICTIM, Run, Score, load, sleep_until
from benchmarks.harness import hosts, ranks

OURS = "AsyDAGP"
_PORT, _START_SECONDS = 29400, 120


class DiedError(RuntimeError):
    pass


class Record(NamedTuple):
    """At each of `MOMENTS` shares of the run: the bytes that all hosts have sent, and the models' mean score."""

    megabytes: np.ndarray
    losses: np.ndarray
    accuracies: np.ndarray


MOMENTS = np.linspace(0, 1, 121)[1:]


def race(run: Run) -> Record:
    """The clock starts with the first step or round, and so leaves out the imports and the connecting."""
    problem, began, processes = load(run.problem), ranks.CONTEXT.RawValue("d"), {}
    server = len(problem.rows)
    with contextlib.ExitStack() as stack:
        among = stack.enter_context(hosts.Hosts(server + 1, latency=LATENCY))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def start(host: int) -> None:
            arguments = run, host, among.names[host], f"{among.address(server)}:{_PORT}", began, folder
            processes[host] = ranks.CONTEXT.Process(target=_main, args=arguments)
            processes[host].start()
            stack.callback(processes[host].join)
            stack.callback(processes[host].kill)

        deadline = time.monotonic() + _START_SECONDS
        start(server)
        while not among.is_listening(server, _PORT) and time.monotonic() < deadline:
            time.sleep(0.1)
        for site in range(server):
            start(site)
        while not began.value and time.monotonic() < deadline:
            time.sleep(0.01)
        sleep_until(began.value + problem.killed_at)
        processes[VICTIM].kill()
        time.sleep(DOWN_FOR)
        start(VICTIM)
        sleep_until(began.value + problem.seconds)
        if not (began.value and all(process.is_alive() for process in processes.values())):
            raise DiedError(f"{run} did not start, or a process has died")
        notes = [[dict(np.load(path)) for path in sorted(folder.glob(f"{host}-*.npz"))] for host in processes]
    return _read(run, notes, began.value + MOMENTS * problem.seconds)


def _main(run: Run, host: int, namespace: str, address: str, began: Any, folder: Path) -> None:
    hosts.enter(namespace)

    def clock() -> float:
        began.value = began.value or time.monotonic()
        return time.monotonic() - began.value

    def note(vector: np.ndarray | None) -> None:
        now = time.monotonic()
        np.savez(folder / f"new{host}", time=now, bytes=hosts.bytes_sent(), **{} if vector is None else {"x": vector})
        (folder / f"new{host}.npz").rename(folder / f"{host}-{now:016.4f}.npz")

    method = importlib.import_module("benchmarks.federated." + ("ours" if run.method == OURS else "flower"))
    if host == len(load(run.problem).rows):
        method.serve(run, address, clock, note)
    else:
        method.take_part(run, host, address, clock, note)


def _read(run: Run, notes: list[list[dict[str, Any]]], moments: np.ndarray) -> Record:
    def latest(own: list[dict[str, Any]], values: list[Any], before: Any) -> np.ndarray:
        return np.array([before, *values])[np.searchsorted([each["time"] for each in own], moments)]

    sent = sum(latest(own, [each["bytes"] for each in own], 0) for own in notes)
    at_first = load(run.problem).score(run.model())
    with_models = [own for own in notes if own and "x" in own[0]]
    scores = np.mean([latest(own, [_score(run, each["x"]) for each in own], at_first) for own in with_models], 0)
    return Record(sent / 1e6, *scores.T)


@torch.no_grad()
def _score(run: Run, vector: np.ndarray) -> Score:
    vector_to_parameters(torch.tensor(vector), (model := run.model()).parameters())
    return load(run.problem).score(model)
