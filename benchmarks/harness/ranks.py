"""Running one measurement on fresh processes."""

import multiprocessing
import os
import queue
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"

import torch
import torch.distributed as dist

from benchmarks.harness import hosts

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torch_asydagp", "scipy.optimize", "torch._dynamo", "torch.utils.tensorboard"])


@dataclass(frozen=True)
class Setting:
    """`batch` puts every thread under SCHED_BATCH. `namespaces` has the host of each rank.

    With `is_fresh` the ranks are not forked, which CUDA may refuse. The `victims` are expected to die.
    """

    batch: bool = False
    namespaces: Sequence[str] = ()
    is_fresh: bool = False
    backend: str = "gloo"
    victims: Sequence[int] = ()
    deadline: float = 1800


PLAIN = Setting()


def on_hosts(among: hosts.Hosts, size: int) -> Setting:
    return Setting(namespaces=[name for name in among.names for _ in range(size // len(among.names))])


def run(size: int, function: Callable[..., Any], *args: Any, setting: Setting = PLAIN) -> list[Any]:
    """Return `function(rank, *args)` from each rank that lives."""
    context = multiprocessing.get_context("spawn") if setting.is_fresh else CONTEXT
    living = [rank for rank in range(size) if rank not in setting.victims]
    results, folder = context.Queue(), tempfile.TemporaryDirectory()
    processes = [
        context.Process(target=_main, args=(rank, size, folder.name, setting, results, function, args))
        for rank in range(size)
    ]
    for process in processes:
        process.start()
    try:
        returned, deadline = {}, time.monotonic() + setting.deadline
        while len(returned) < len(living):
            try:
                rank, value = results.get(timeout=1)
            except queue.Empty:
                if any(codes := [processes[rank].exitcode for rank in living]) or time.monotonic() > deadline:
                    raise RuntimeError(f"a rank has died or hangs; their exit codes are {codes}") from None
                continue
            if isinstance(value, Exception):
                raise value
            returned[rank] = value
        return [returned[rank] for rank in living]
    finally:
        for process in processes:
            process.kill()
            process.join()
        folder.cleanup()


def pool() -> Executor:
    """A process for each core, with one thread each."""
    return ProcessPoolExecutor(mp_context=CONTEXT)


def _main(rank: int, size: int, folder: str, setting: Setting, results: Any, function: Any, args: Any) -> None:
    if setting.batch:
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    os.environ["LOCAL_WORLD_SIZE"] = str(size)
    try:
        if setting.namespaces:
            hosts.enter(setting.namespaces[rank])
            os.environ.update(GLOO_SOCKET_IFNAME="eth0", NODE_RANK=setting.namespaces[rank], HF_HUB_OFFLINE="1")
        dist.init_process_group(setting.backend, store=dist.FileStore(f"{folder}/store"), rank=rank, world_size=size)
        value = function(rank, *args)
        if not setting.victims:
            dist.all_reduce(torch.zeros(1))  # A barrier that never takes a GPU.
    except Exception as error:
        results.put((rank, error))
        raise
    results.put((rank, value))
