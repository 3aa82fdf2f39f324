"""What a loader says of its size, without being read."""

import math
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DataLoader, IterableDataset


class LoaderWrapper:
    """An object that a framework is given in place of the user's `loader`."""

    loader: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "loader"), name)


class LoaderSize(NamedTuple):
    """The rows and the batches in one pass, the rows in a batch, and the steps that Opacus counts in a pass."""

    rows: int | None = None
    batches: int | None = None
    batch_size: int | None = None
    private_steps: int | None = None

    @classmethod
    def of(cls, loader: Any) -> "LoaderSize":
        if isinstance(loader, LoaderWrapper):
            return cls.of(loader.loader)
        if not isinstance(loader, DataLoader):
            return cls(None, length_of(loader))
        batcher: Any = loader.batch_sampler
        if _is_of_opacus(batcher) or _is_of_opacus(getattr(batcher, "batch_sampler", None)):  # Or Accelerate's shard.
            whole = getattr(batcher, "sampler", batcher)  # Its BatchMemoryManager cuts each step's batch up.
            return cls(length_of(loader.dataset), length_of(loader), None, len(whole))
        source = getattr(batcher, "sampler", None) if isinstance(batcher, BatchSampler) else None
        is_stream = isinstance(loader.dataset, IterableDataset) and batcher is not None
        return cls(length_of(loader.dataset if is_stream else source), length_of(loader), loader.batch_size)

    @property
    def is_private(self) -> bool:
        return self.private_steps is not None

    def steps_accounted_for(self, epochs: float) -> int | None:
        """Return the steps in these epochs, if Opacus has made the loader. It has chosen its noise for no more."""
        if self.private_steps is None or epochs == math.inf:
            return None
        return math.floor(round(epochs * self.private_steps, 6))

    def counts(self, batches_seen: int | None) -> tuple[int | None, int | None]:
        """Return the rows and the batches. With no length, those in the first pass tell."""
        batches = batches_seen if self.batches is None else self.batches
        if self.rows is None and self.batch_size is not None and batches is not None:
            return self.batch_size * batches, batches
        return self.rows, batches


def length_of(source: Any) -> int | None:
    try:
        return len(source)
    except (TypeError, NotImplementedError):
        return None


def _is_of_opacus(batch_sampler: Any) -> bool:
    return any(kind.__module__.startswith("opacus.") for kind in type(batch_sampler).__mro__)
