"""What a loader says of its size, without being read."""

import math
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DataLoader, IterableDataset


class LoaderSize(NamedTuple):
    """The rows and the batches in one pass, and the rows in a batch, where those are known."""

    rows: int | None = None
    batches: int | None = None
    batch_size: int | None = None

    @classmethod
    def of(cls, loader: Any) -> "LoaderSize":
        if not isinstance(loader, DataLoader):
            return cls(None, _length(loader))
        batcher, source = loader.batch_sampler, None
        if _is_of_opacus(batcher) or (isinstance(loader.dataset, IterableDataset) and batcher is not None):
            source = loader.dataset
        elif isinstance(batcher, BatchSampler):
            source = getattr(batcher, "sampler", None)
        return cls(_length(source), _length(loader), loader.batch_size)

    def counts(self, batches_seen: int | None) -> tuple[int | None, int | None]:
        """Return the rows and the batches. With no length, those in the first pass tell."""
        batches = batches_seen if self.batches is None else self.batches
        if self.rows is None and self.batch_size is not None and batches is not None:
            return self.batch_size * batches, batches
        return self.rows, batches


def steps_accounted_for(loader: Any, epochs: float) -> int | None:
    """Return the steps in these epochs, if Opacus has made the loader. It has chosen its noise for no more."""
    if not (isinstance(loader, DataLoader) and _is_of_opacus(batcher := loader.batch_sampler)) or epochs == math.inf:
        return None
    whole: Any = getattr(batcher, "sampler", batcher)  # Its BatchMemoryManager cuts each step's batch up.
    return math.floor(round(epochs * len(whole), 6))


def _length(source: Any) -> int | None:
    try:
        return len(source)
    except (TypeError, NotImplementedError):
        return None


def _is_of_opacus(batch_sampler: Any) -> bool:
    return any(kind.__module__.startswith("opacus.") for kind in type(batch_sampler).__mro__)
