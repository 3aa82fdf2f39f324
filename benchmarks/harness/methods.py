"""DDP and the other rivals on real ranks. Each yields the module to call, and ends with one model on all ranks."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.model_averaging import averagers, utils
from torch.nn.parallel import DistributedDataParallel

from benchmarks.harness.outer_steps import outer_sgd

Parts = Iterator[nn.Module]
_LIGHTHOUSE_PORT = 29510


def _alone(model: nn.Module, inner: Any, hosts: list[str]) -> Parts:
    """The first rank's model is then that of its own shard."""
    yield model


def _gossip(model: nn.Module, inner: Any, hosts: list[str]) -> Parts:
    """After each step, a rank takes the mean with the previous one on a ring."""
    rank, size = dist.get_rank(), dist.get_world_size()

    def mix(*_: Any) -> None:
        own = nn.utils.parameters_to_vector(model.parameters()).detach()
        sending, heard = dist.isend(own, (rank + 1) % size), torch.empty_like(own)
        dist.recv(heard, (rank - 1) % size)
        sending.wait()
        nn.utils.vector_to_parameters((own + heard) / 2, model.parameters())

    inner.register_step_post_hook(mix)
    yield model
    utils.average_parameters(model.parameters(), dist.group.WORLD)


def _ddp(model: nn.Module, inner: Any, hosts: list[str], hook: str | None = None, rank: int = 1) -> Parts:
    from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook

    module = DistributedDataParallel(model, gradient_as_bucket_view=True)
    if hook == "fp16":
        module.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif hook == "PowerSGD":  # By default it would not compress for 1,000 steps.
        state = powerSGD_hook.PowerSGDState(None, rank, start_powerSGD_iter=2, min_compression_rate=1)
        module.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    yield module


def _post_local(model: nn.Module, inner: Any, hosts: list[str], period: int) -> Parts:
    """With no warm-up, which would cost more bytes than all the rest."""
    averager = averagers.PeriodicModelAverager(period, warmup_steps=period - 1)
    inner.register_step_post_hook(lambda *_: averager.average_parameters(inner.param_groups))
    yield model
    if averager.step % period:
        utils.average_parameters(model.parameters(), dist.group.WORLD)


def _diloco(model: nn.Module, inner: Any, hosts: list[str], period: int, outer_lr: float, momentum: float) -> Parts:
    """Within a host it is DDP. Only its first rank runs DiLoCo, so that the host sends one model's worth."""
    os.environ.setdefault("RUST_LOG", "error")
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
            outer = outer_sgd(model.parameters(), outer_lr, momentum)
            stack.enter_context(_outer_steps(model, inner, hosts, rank // each, period, outer))
        if each > 1:
            module = DistributedDataParallel(model, process_group=group, gradient_as_bucket_view=True)
            inner.register_step_post_hook(hand_on)
        yield module
        dist.barrier()


@contextlib.contextmanager
def _outer_steps(
    model: nn.Module, inner: Any, hosts: list[str], rank: int, period: int, outer: torch.optim.Optimizer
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
        with DiLoCo(manager, [model], inner, outer, period, pin_memory=False, use_bucketization=True):
            yield


RIVALS: dict[str, Callable[..., Parts]] = {
    "alone": _alone,
    "gossip": _gossip,
    "DDP": _ddp,
    "post-local SGD": _post_local,
    "DiLoCo": _diloco,
}
