"""AsyDAGP on each site, around SGD or Adam."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.utils import parameters_to_vector

from benchmarks.federated.problems import LATENCY, Run, load, sleep_until
from torch_asydagp import AsyDAGP, Topology
from torch_asydagp.simulation import Cluster, Network

Note = Callable[[np.ndarray | None], None]
_NOTE_EVERY = 0.25  # Seconds.


def make(run: Run, site: int, **options: Any) -> tuple[nn.Module, AsyDAGP]:
    model, setting, rows = run.model(site), run.setting, load(run.problem).rows
    params, lr, momentum = model.parameters(), setting["lr"], setting["momentum"]
    inner = (
        torch.optim.Adam(params, lr, (momentum, 0.999)) if setting["adam"] else torch.optim.SGD(params, lr, momentum)
    )
    options |= {name: setting[name] for name in ("compress", "send_every") if name in setting}
    topology = getattr(Topology, setting["graph"])(len(rows))
    return model, AsyDAGP(inner, model=model, weight=rows[site], topology=topology, **options)


def step(run: Run, site: int, model: nn.Module, opt: AsyDAGP, seconds: float) -> None:
    opt.param_groups[0]["lr"] = run.lr(seconds)
    opt.zero_grad()
    load(run.problem).loss(model, site).backward()
    opt.step()


def simulate(run: Run) -> list[tuple[float, np.ndarray]]:
    """Return the sites' models in turn, for tuning. No site is killed."""
    problem, models = load(run.problem), list[tuple[float, np.ndarray]]()
    lengths = np.array([run.step_seconds(site) for site in range(len(problem.rows))])
    network = Network(
        lambda rng, sites, _: lengths[sites] * rng.uniform(1, 1.1), lambda rng, *_: LATENCY * rng.uniform(1, 1.2)
    )
    cluster = Cluster(len(lengths), network, seed=run.seed)
    sites = [make(run, site, process_group=cluster.group(site)) for site in range(len(lengths))]
    for site in cluster.turns(10**9):
        if cluster.time > problem.seconds:
            break
        step(run, site, *sites[site], cluster.time)
        if cluster.time > len(models) * _NOTE_EVERY:
            models.append((cluster.time, _vector(sites[len(models) % len(sites)][0])))
    return models


def serve(run: Run, address: str, clock: Callable[[], float], note: Note) -> None:
    """The store stands where Flower's server does."""
    host, port = address.split(":")
    store = dist.TCPStore(host, int(port), is_master=True, wait_for_workers=False)
    while store.port:
        note(None)
        time.sleep(_NOTE_EVERY)


def take_part(run: Run, site: int, address: str, clock: Callable[[], float], note: Note) -> None:
    os.environ.update(GLOO_SOCKET_IFNAME="eth0", TORCH_GLOO_LAZY_INIT="1", ASYDAGP_SECRET="that of the race")
    host, port = address.split(":")
    dist.init_process_group(
        "gloo", store=dist.TCPStore(host, int(port)), rank=site, world_size=len(load(run.problem).rows)
    )
    (model, opt), noted_at = make(run, site), -math.inf
    for _ in opt.steps(seconds=3600):
        began = time.monotonic()
        step(run, site, model, opt, clock())
        if began > noted_at + _NOTE_EVERY:
            noted_at = began
            note(_vector(model))
        sleep_until(began + run.step_seconds(site))


def _vector(model: nn.Module) -> np.ndarray:
    return parameters_to_vector(model.parameters()).detach().numpy()
