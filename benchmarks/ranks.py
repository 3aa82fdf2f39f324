"""Running one measurement on fresh processes."""

import multiprocessing
import os
import statistics
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"

import torch.distributed as dist

from benchmarks import hosts

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torch_asydagp", "scipy.optimize", "torch._dynamo", "torch.utils.tensorboard"])
DEADLINE = 600


@dataclass(frozen=True)
class Setting:
    """`batch` puts every thread under SCHED_BATCH. `namespaces` has the host of each rank."""

    batch: bool = False
    namespaces: Sequence[str] = ()


PLAIN = Setting()


def run(size: int, function: Callable[..., Any], *args: Any, setting: Setting = PLAIN) -> list[Any]:
    """Return `function(rank, *args)` from each rank."""
    results, folder = CONTEXT.Queue(), tempfile.TemporaryDirectory()
    processes = [
        CONTEXT.Process(target=_main, args=(rank, size, folder.name, setting, results, function, args))
        for rank in range(size)
    ]
    for process in processes:
        process.start()
    try:
        returned = {}
        for _ in processes:
            rank, value = results.get(timeout=DEADLINE)
            if isinstance(value, Exception):
                raise value
            returned[rank] = value
        return [returned[rank] for rank in range(size)]
    finally:
        for process in processes:
            process.kill()
            process.join()
        folder.cleanup()


def spread(values: Sequence[float], digits: str = ".3g") -> str:
    """Format a median, with the range."""
    return f"{statistics.median(values):{digits}} ({min(values):{digits}} to {max(values):{digits}})"


def row(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join(map(row, (header, ["---"] * len(header), *rows)))


def _main(rank: int, size: int, folder: str, setting: Setting, results: Any, function: Any, args: Any) -> None:
    if setting.batch:
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    os.environ["LOCAL_WORLD_SIZE"] = str(size)
    try:
        if setting.namespaces:
            hosts.enter(setting.namespaces[rank])
            os.environ.update(GLOO_SOCKET_IFNAME="eth0", NODE_RANK=setting.namespaces[rank])
        dist.init_process_group("gloo", store=dist.FileStore(f"{folder}/store"), rank=rank, world_size=size)
        value = function(rank, *args)
        dist.barrier()
    except Exception as error:
        results.put((rank, error))
        raise
    results.put((rank, value))
