"""Training the language model with each way of saving bytes, on hosts of their own."""

import contextlib
import functools
import itertools
import math
import os
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from benchmarks import trials
from benchmarks.trials import Trial
from examples.language import transformer
from torch_asydagp import AsyDAGP, Topology

Parts = Iterator[tuple[nn.Module, Any]]  # The module to call, and the optimizer to step.
_LIGHTHOUSE_PORT = 29510


class Entrant(NamedTuple):
    """`options` are those of its family's function below, as pairs so that it can be a key."""

    family: str
    options: tuple[tuple[str, Any], ...] = ()
    lr: float = 0.02

    def label(self) -> str:
        return ", ".join([self.family, *(f"{name}={value}" for name, value in self.options)])


class Result(NamedTuple):
    """`megabytes` left one host, on average, from the first step until all held the final model."""

    loss: float
    seconds: float
    megabytes: float


def _asydagp(model: nn.Module, inner: Any, hosts: list[str], topology: str | None = None, **options: Any) -> Parts:
    with AsyDAGP(inner, topology=topology and getattr(Topology, topology)(len(hosts)), **options) as opt:
        yield model, opt


def _ddp(model: nn.Module, inner: Any, hosts: list[str], hook: str | None = None, rank: int = 1) -> Parts:
    from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

    module = DistributedDataParallel(model, gradient_as_bucket_view=True)
    if hook == "fp16":
        module.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif hook == "PowerSGD":  # By default it would not compress for 1,000 steps.
        state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2, min_compression_rate=1)
        module.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    yield module, inner


def _post_local(model: nn.Module, inner: Any, hosts: list[str], period: int) -> Parts:
    """With no warm-up, which would cost more bytes than all the rest."""
    from torch.distributed.algorithms.model_averaging import averagers, utils

    averager = averagers.PeriodicModelAverager(period, warmup_steps=period - 1)
    inner.register_step_post_hook(lambda *_: averager.average_parameters(inner.param_groups))
    yield model, inner
    if averager.step % period:
        utils.average_parameters(model.parameters(), dist.group.WORLD)


def _diloco(model: nn.Module, inner: Any, hosts: list[str], period: int, outer: tuple[float, float]) -> Parts:
    """Within a host it is DDP. Only its first rank runs DiLoCo, so that the host sends one model's worth."""
    each, rank = dist.get_world_size() // len(hosts), dist.get_rank()
    group, module, steps = dist.new_subgroups(each)[0], model, itertools.count(1)

    def hand_on(*_: Any) -> None:
        if not next(steps) % period:
            dist._broadcast_coalesced(group, [param.data for param in model.parameters()], 1 << 25, 0)

    with contextlib.ExitStack() as stack:
        if rank == 0:
            from torchft.coordination import LighthouseServer

            stack.callback(LighthouseServer(f"{hosts[0]}:{_LIGHTHOUSE_PORT}", len(hosts), 100, 5, 120_000).shutdown)
        dist.barrier()
        if not rank % each:
            stack.enter_context(_outer_steps(model, inner, hosts, rank // each, period, outer))
        if each > 1:
            module = DistributedDataParallel(model, process_group=group, gradient_as_bucket_view=True)
            inner.register_step_post_hook(hand_on)
        yield module, inner
        dist.barrier()


@contextlib.contextmanager
def _outer_steps(
    model: nn.Module, inner: Any, hosts: list[str], rank: int, period: int, outer: tuple[float, float]
) -> Iterator[None]:
    import torchft
    from torchft.local_sgd import DiLoCo

    patience = timedelta(seconds=120)
    with contextlib.ExitStack() as stack:
        store = dist.TCPStore(hosts[rank], 0, is_master=True, wait_for_workers=False)
        manager = torchft.Manager(
            torchft.ProcessGroupGloo(patience),
            None,
            None,
            len(hosts),
            use_async_quorum=False,
            rank=0,
            world_size=1,
            store_addr=hosts[rank],
            store_port=store.port,
            lighthouse_addr=f"http://{hosts[0]}:{_LIGHTHOUSE_PORT}",
            replica_id=f"replica{rank}",
            hostname=hosts[rank],
            heartbeat_interval=timedelta(seconds=5),
            init_sync=False,
        )
        stack.callback(manager.shutdown, wait=False)
        manager.start_quorum()  # Connect before the clock starts, as the others do.
        sgd = torch.optim.SGD(model.parameters(), outer[0], outer[1], nesterov=bool(outer[1]))
        with DiLoCo(manager, [model], inner, sgd, period, pin_memory=False, use_bucketization=True):
            yield


FAMILIES: dict[str, Callable[..., Parts]] = {
    "AsyDAGP": _asydagp,
    "DDP": _ddp,
    "post-local SGD": _post_local,
    "DiLoCo": _diloco,
}


def train_all(rank: int, hosts: list[str], runs: Iterable[tuple[Entrant, Trial]]) -> list[Result]:
    os.environ.setdefault("RUST_LOG", "error")
    return [_train(rank, hosts, *each) for each in runs]


def _train(rank: int, hosts: list[str], entrant: Entrant, trial: Trial) -> Result:
    size = dist.get_world_size()
    pause, task = trials.pauses(trial, rank, size), trials.make_task(trial, rank, size)
    inner = torch.optim.AdamW(task.model.parameters(), lr=entrant.lr, fused=True)
    begin = contextlib.contextmanager(functools.partial(FAMILIES[entrant.family], **dict(entrant.options)))
    with begin(task.model, inner, hosts) as (module, opt):
        schedule, turns = transformer.schedule(opt, trial.steps), range(trial.steps)
        if isinstance(opt, AsyDAGP):
            schedule, turns = opt.follow(schedule), opt.steps(mean=trial.steps)
        dist.barrier()
        started, sent = time.monotonic(), bytes_sent()
        for _ in turns:
            if trial.pad:
                time.sleep(pause())
            opt.zero_grad()
            task.loss(module).backward()
            opt.step()
            schedule.step()
    seconds, everyone = time.monotonic() - started, [torch.zeros(1) for _ in range(size)]
    dist.all_gather(everyone, torch.tensor([(bytes_sent() - sent) / 1e6]))
    loss = task.score() if rank == 0 else 0.0
    return Result(math.inf if math.isnan(loss) else loss, seconds, statistics.mean(each.item() for each in everyone))


def bytes_sent() -> int:
    with open("/proc/self/net/dev") as table:
        return next(int(line.split()[9]) for line in table if line.split()[0] == "eth0:")
