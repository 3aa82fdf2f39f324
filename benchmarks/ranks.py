"""Running one measurement on fresh processes."""

import multiprocessing
import os
import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"
sys.path.append(str(Path(__file__).parents[1] / "examples" / "mnist"))

import torch.distributed as dist

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torch_asydagp", "torch._dynamo", "torch.utils.tensorboard"])
DEADLINE = 600


def run(size: int, function: Callable[..., Any], *args: Any, batch: bool = False) -> list[Any]:
    """Return `function(rank, *args)` from each rank. `batch` puts every thread under SCHED_BATCH."""
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    results = CONTEXT.Queue()
    processes = [
        CONTEXT.Process(target=_main, args=(rank, size, store.port, batch, results, function, args))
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


def spread(values: Sequence[float], digits: str = ".3g") -> str:
    """Format a median, with the range."""
    return f"{statistics.median(values):{digits}} ({min(values):{digits}} to {max(values):{digits}})"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def _main(rank: int, size: int, port: int, batch: bool, results: Any, function: Callable[..., Any], args: Any) -> None:
    if batch:
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    os.environ["LOCAL_WORLD_SIZE"] = str(size)
    try:
        dist.init_process_group("gloo", store=dist.TCPStore("127.0.0.1", port), rank=rank, world_size=size)
        value = function(rank, *args)
        dist.barrier()
    except Exception as error:
        results.put((rank, error))
        raise
    results.put((rank, value))
