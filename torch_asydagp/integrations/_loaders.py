"""A framework's prepared loader, and one iterator over it."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ..job.batches import Cursor, set_epoch

_order = itertools.count()


class Source:
    """A loader, hidden from its `Cursor` so that it is not copied: the libraries keep state in theirs.

    Attributes:
        passes: those that have trained on it. All ranks count alike.
        mode: whether the models were in training mode when the last one began. None if that does not tell.
    """

    def __init__(self, loader: Any) -> None:
        self.loader, self.passes = loader, 0
        self.mode: bool | None = True
        self._generator = getattr(loader, "synchronized_generator", None)
        self._seed = 0 if self._generator is None else self._generator.initial_seed()

    def __iter__(self) -> Iterator[Any]:
        return iter(self.loader)

    def __len__(self) -> int:
        return len(self.loader)

    def set_epoch(self, epoch: int) -> None:
        """Ranks go round at their own pace, so a shuffle must depend on nothing else."""
        set_epoch(self.loader, epoch)
        if self._generator is not None:
            self._generator.manual_seed((self._seed + epoch) % (1 << 63))


class Reading:
    """One `iter(loader)`, while it is not known to be for training.

    If it probably is, its first batch is the one at which the last pass stopped. Otherwise it is a plain iterator.

    Attributes:
        order: it is higher for a later one.
        taken: the batches that it has given.
        is_evaluating: whether the last was drawn in eval mode, or without gradients.
        rest: its own iterator, if it has one.
    """

    def __init__(self, source: Source, skipped: int) -> None:
        self.source, self.skipped, self.order = source, skipped, next(_order)
        self.taken, self.is_open, self.is_drawn, self.is_evaluating = 0, True, False, False
        self.rest: Iterator[Any] | None = None
        self.last_turn: int | None = None
        self._first_mode = True

    def draw(self, cursor: Cursor | None, *, in_training_mode: bool) -> list[Any]:
        """Return the next batch in a list, or none at the end. `cursor` is the last pass's, if that has ended."""
        source = self.source
        self.taken, self.is_drawn = self.taken + 1, True
        if cursor is not None and cursor.loader is not source:
            cursor = None
        if self.taken == 1:
            self._first_mode = in_training_mode
            if cursor is not None and torch.is_grad_enabled() and source.mode == in_training_mode:
                return list(cursor.peek())
        if self.rest is None:
            self.rest = self._open(cursor)
        return list(itertools.islice(self.rest, 1))

    def train_on(self, cursor: Cursor, *, is_resumed: bool) -> None:
        """Have the cursor count the batch that is out, and give the next."""
        source = self.source
        source.passes, source.mode = source.passes + 1, None if source.mode is None else self._first_mode
        if self.rest is None:
            cursor.take()
        else:
            cursor.adopt(self.rest, self.skipped + self.taken, is_resumed=is_resumed)

    def _open(self, cursor: Cursor | None) -> Iterator[Any]:
        if cursor is not None:
            cursor.rewind()
        if self.source.passes:
            self.source.set_epoch(self.source.passes)
        batches = itertools.islice(self.source, self.skipped, None)
        if self.taken == 1 or cursor is None:
            return batches
        self.source.mode, given = None, cursor.taken
        warnings.warn(
            "this loop over the training loader did not train on its first batch, which was the one at which training "
            "had stopped. If the loader shuffles, this pass lacks one batch and has another twice. To evaluate on it, "
            "call model.eval() before the loop",
            RuntimeWarning,
            stacklevel=2,
        )
        return (batch for index, batch in enumerate(batches) if index != given)


class SharedLoader:
    """Stands for a loader. If the loop over it trains, it lasts for one epoch of the whole job."""

    def __init__(self, source: Source, read: Callable[[Reading], Iterator[Any]], skipped: int = 0) -> None:
        vars(self).update(vars(source.loader))  # Fabric copies a loader's attributes from there.
        self._source, self._read, self._skipped = source, read, skipped

    def skipping(self, batches: int) -> "SharedLoader":
        return SharedLoader(self._source, self._read, self._skipped + batches)

    def __iter__(self) -> Iterator[Any]:
        return self._read(Reading(self._source, self._skipped))

    def __len__(self) -> int:
        return len(self._source) - self._skipped

    def __getattr__(self, name: str) -> Any:
        if name == "_source":
            raise AttributeError(name)
        return getattr(self._source.loader, name)
