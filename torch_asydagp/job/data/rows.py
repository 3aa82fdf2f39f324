"""A loader whose rows any rank can read, and reading the batches that the ledger names."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from .deal import Deal

Order = Callable[[int, int], Sequence[Any]]  # From an epoch and a seed to all of its rows.


class Rows:
    """`loader` is only a pattern, and stays as it is.

    Args:
        count, lane: the rows in an epoch, and those that DDP would give each rank.
        batch_size: None if each of the order's items is a whole batch.
        move: what a framework does to each batch, such as moving it to a device.
    """

    def __init__(
        self,
        loader: DataLoader[Any],
        order: Order,
        count: int,
        lane: int,
        batch_size: int | None,
        *,
        drop_last: bool,
        move: Callable[[Any], Any] = lambda batch: batch,
    ) -> None:
        self._pattern, self.order, self._is_batched, self.move = loader, order, batch_size is not None, move
        self.count, self.batch_size = count, batch_size or 1
        self.multiple = self.batch_size if drop_last else 1
        self.lane = lane - lane % self.multiple
        self._indices = _Indices()
        self._loader: Any = None
        self._epoch: tuple[str, int] | None = None
        self._planned: Iterator[range] = iter(())
        self._batches: Iterator[Any] = iter(())

    @classmethod
    def of(cls, loader: Any, rank: int, size: int) -> "Rows | None":
        """Return those of a loader that a DistributedSampler shards over exactly these ranks."""
        if (sampler := sampler_of(loader)) is None or (sampler.rank, sampler.num_replicas) != (rank, size):
            return None
        if (batcher := loader.batch_sampler) is not None and type(batcher) is not BatchSampler:
            return None
        batch_size, drop_last = getattr(batcher, "batch_size", None), getattr(batcher, "drop_last", False)

        def order(epoch: int, seed: int) -> Sequence[Any]:
            reshard(whole := copy.copy(sampler), 0, 1)
            whole.set_epoch(epoch)
            return listed(whole, seed + epoch)

        rows = cls(loader, order, len(sampler.dataset), len(sampler), batch_size, drop_last=drop_last)
        return rows if rows.lane else None

    def __len__(self) -> int:
        return -(-self.lane // self.batch_size)

    def read(self, deal: Deal, cells: range, following: Iterator[range]) -> Any:
        """Return the batch of these cells. The loader's workers go on to those `following`, all of the same epoch."""
        epoch = cells.start // deal.span
        if self._epoch != (deal.text, epoch):
            self._begin_epoch(deal, epoch)
        if next(self._planned, None) != cells:
            self._planned, plan = itertools.tee(following)
            start = epoch * deal.span
            places = (self._places[each.start - start : each.stop - start] for each in itertools.chain([cells], plan))
            self._batches = self.load([self._rows[place] for place in each] for each in places)
        return self.move(next(self._batches))

    def load(self, batches: Iterable[Sequence[Any]]) -> Iterator[Any]:
        """Yield the batches of these rows. It ends the last such iterator."""
        if self._loader is None:
            self._loader = loader = copy.copy(self._pattern)
            vars(loader)["sampler" if loader.batch_sampler is None else "batch_sampler"] = self._indices
            vars(loader).update(persistent_workers=loader.num_workers > 0, in_order=True, _iterator=None)
        self._indices.items = iter(batches) if self._is_batched else (batch for (batch,) in batches)
        return iter(self._loader)

    def _begin_epoch(self, deal: Deal, epoch: int) -> None:
        self._epoch, self._planned = (deal.text, epoch), iter(())
        self._rows, self._places = self.order(epoch, deal.seed), deal.places(epoch)
        if len(self._rows) != deal.rows:
            raise ValueError(
                f"the sampler gave {len(self._rows)} items in epoch {epoch}, but its length is {deal.rows}"
            )
        dataset: Any = self._pattern.dataset
        if hasattr(dataset, "set_epoch"):
            dataset.set_epoch(epoch)
            self._loader = None  # Workers that are kept would not see the new epoch.


class _Indices:
    items: Iterator[Any] = iter(())

    def __iter__(self) -> Iterator[Any]:
        return self.items


def _is_distributed(sampler: Any) -> bool:
    """A subclass that picks its rows in another way may have rows that only its own rank can read."""
    is_lightnings = type(sampler).__name__ == "DistributedSamplerWrapper" and "lightning" in type(sampler).__module__
    return isinstance(sampler, DistributedSampler) and (
        is_lightnings or type(sampler).__iter__ is DistributedSampler.__iter__
    )


def sampler_of(loader: Any) -> Any:
    """Return its DistributedSampler, if a plain loader has one."""
    batcher = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader if batcher is None else batcher, "sampler", None)
    return sampler if isinstance(loader, DataLoader) and _is_distributed(sampler) else None


def reshard(sampler: Any, rank: int, size: int) -> None:
    """Deal a DistributedSampler's rows to `size` ranks."""
    count = len(sampler.dataset)
    sampler.rank, sampler.num_replicas = rank, size
    sampler.num_samples = count // size if sampler.drop_last else -(-count // size)
    sampler.total_size = sampler.num_samples * size


def listed(sampler: Any, seed: int) -> list[Any]:
    """Every rank must get the same order, and the script's own random numbers must stay as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return list(sampler)
