"""The loaders and the rank numbers of Accelerate, which the Trainer uses too."""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from accelerate import Accelerator, PartialState
from accelerate.data_loader import BatchSamplerShard, DataLoaderShard, IterableDatasetShard
from accelerate.state import AcceleratorState
from accelerate.utils import DistributedType, send_to_device
from torch.utils.data import BatchSampler, IterableDataset

from ..job.data.feeds import set_epoch
from ..job.data.rows import Rows, listed
from ..job.process_group import World

_UNSUPPORTED = (DistributedType.DEEPSPEED, DistributedType.FSDP, DistributedType.MEGATRON_LM, DistributedType.XLA)


def check_settings(accelerator: Accelerator) -> None:
    if accelerator.distributed_type in _UNSUPPORTED:
        raise ValueError(f"AsyDAGP takes the place of DDP, and cannot run under {accelerator.distributed_type.value}")
    if accelerator.dataloader_config.dispatch_batches:
        raise ValueError("dispatch_batches makes every rank wait for rank 0 at each batch; set it to False")
    accelerator.dataloader_config.dispatch_batches = False


def renumber(number: int, count: int) -> None:
    for state in (PartialState._shared_state, AcceleratorState._shared_state):
        if state:
            state.update(process_index=number, num_processes=count)


@contextlib.contextmanager
def numbered_as_launched(world: World | None) -> Iterator[None]:
    """For preparing a loader, so that an epoch is as long whoever is there."""
    if world is not None:
        renumber(world.rank, world.size)
    try:
        yield
    finally:
        if world is not None:
            renumber(*world.numbering)


def reshard(loader: Any, number: int, count: int) -> bool:
    """Deal a prepared loader's rows to `count` ranks. Return False if they stay dealt to those that were launched."""
    if (shard := _shard_of(loader)) is None:
        return not isinstance(loader, DataLoaderShard)
    if shard.split_batches and shard.batch_size % count:
        return False
    shard.process_index, shard.num_processes = number, count
    return True


def rows_of(loader: Any, size: int) -> Rows | None:
    """Return those of a prepared loader, unless it streams them."""
    if not isinstance(loader, DataLoaderShard) or isinstance(loader.dataset, IterableDataset):
        return None
    base, shard = loader.base_dataloader, _shard_of(loader)
    batcher = shard.batch_sampler if shard else base.sampler if base.batch_sampler is None else base.batch_sampler
    is_split, is_plain = bool(shard and shard.split_batches), type(batcher) is BatchSampler
    if not hasattr(batcher, "__len__") or (is_split and not is_plain):
        return None
    source = batcher.sampler if is_plain else batcher

    def order(epoch: int, seed: int) -> Sequence[Any]:
        twin = copy.copy(source)
        if hasattr(twin, "sampler"):
            twin.sampler = copy.copy(twin.sampler)
        for part in (twin, getattr(twin, "sampler", twin)):
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)
            if isinstance(getattr(part, "generator", False), torch.Generator | None):  # DDP sends rank 0's.
                part.generator = torch.Generator().manual_seed(seed + epoch)
        return listed(twin, seed + epoch)

    def move(batch: Any) -> Any:
        return batch if loader.device is None else send_to_device(batch, loader.device, loader._non_blocking)

    count, drop_last = len(source), bool(getattr(batcher, "drop_last", False))
    batch_size = batcher.batch_size // (size if is_split else 1) if is_plain else None
    lane = count // size if drop_last else -(-count // size)
    rows = Rows(base, order, count, lane, batch_size, drop_last=drop_last, move=move)
    return rows if rows.lane else None


class Hidden:
    """A prepared loader, hidden from its `Cursor` so that it is not copied: Accelerate keeps state in it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __iter__(self) -> Iterator[Any]:
        return iter(self._loader)

    def __len__(self) -> int:
        return len(self._loader)

    def set_epoch(self, epoch: int) -> None:
        set_epoch(self._loader, epoch)


def _shard_of(loader: Any) -> Any:
    parts = [getattr(loader, name, None) for name in ("batch_sampler", "sampler", "dataset")]
    parts.append(getattr(parts[0], "batch_sampler", None))  # Within skip_first_batches.
    return next((part for part in parts if isinstance(part, BatchSamplerShard | IterableDatasetShard)), None)
