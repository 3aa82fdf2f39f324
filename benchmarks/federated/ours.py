"""AsyDAGP on each site, around SGD or Adam."""

import math
import os
import time
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch.nn.utils import parameters_to_vector

from benchmarks.federated.problems import Note, Run, load, sleep_until
from torch_asydagp import AsyDAGP, Topology

_NOTE_EVERY = 0.25  # Seconds.


def serve(run: Run, address: str, clock: Callable[[], float], note: Note) -> None:
    """The store stands where Flower's server does."""
    host, port = address.split(":")
    store = dist.TCPStore(host, int(port), is_master=True, wait_for_workers=False)
    while store.port:
        note(None)
        time.sleep(_NOTE_EVERY)


def take_part(run: Run, site: int, address: str, clock: Callable[[], float], note: Note) -> None:
    os.environ.update(GLOO_SOCKET_IFNAME="eth0", TORCH_GLOO_LAZY_INIT="1", ASYDAGP_SECRET="that of the race")
    os.environ.update(ASYDAGP_RESTARTS_ALONE="1", TORCHELASTIC_MAX_RESTARTS="3")  # As under asydagp-run.
    (host, port), problem = address.split(":"), load(run.problem)
    dist.init_process_group("gloo", store=dist.TCPStore(host, int(port)), rank=site, world_size=len(problem.rows))
    model, setting, noted_at = run.model(site), run.setting, -math.inf
    params, lr, momentum = model.parameters(), setting["lr"], setting["momentum"]
    inner = (
        torch.optim.Adam(params, lr, (momentum, 0.999)) if setting["adam"] else torch.optim.SGD(params, lr, momentum)
    )
    topology = getattr(Topology, setting["graph"])(len(problem.rows))
    opt = AsyDAGP(inner, model=model, weight=problem.rows[site], topology=topology, compress=setting["compress"])
    for _ in opt.steps(seconds=3600):
        began, opt.param_groups[0]["lr"] = time.monotonic(), run.lr(clock())
        opt.zero_grad()
        problem.loss(model, site).backward()
        opt.step()
        if began > noted_at + _NOTE_EVERY:
            noted_at = began
            note(parameters_to_vector(model.parameters()).detach().numpy())
        sleep_until(began + run.step_seconds(site))
