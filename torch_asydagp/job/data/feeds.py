"""The two sources of a loop's batches: a rank's own loader, and rows that the job shares."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from ...transport import Phase, Topic, Transport
from ..progress import BATCHES, Progress
from .deal import Deal
from .rows import Rows
from .sizes import length_of

_LENGTH = Topic("epoch_length", int)


class SharedRows:
    """Takes the batches that the job's ledger gives this rank.

    Attributes:
        length: the batches that DDP would give it in an epoch.
    """

    def __init__(self, rows: Rows, progress: Progress, seed: int) -> None:
        self.rows, self._progress, self._seed, self.length = rows, progress, seed, len(rows)
        self.ledger, progress.epoch_length = progress.ledger, self.length

    def prepare(self) -> None:
        """Call this before each loop. Where there is no ledger yet, as from DDP, the count of batches is the place."""
        rows, progress = self.rows, self._progress
        epoch, batches = divmod(progress.total(BATCHES) // progress.size, self.length)
        deal = Deal(rows.count, progress.size, rows.lane, rows.multiple, self._seed)
        self.ledger.fit(deal, epoch * rows.lane + batches * rows.batch_size)
        if progress.transport is not None:  # For a rank whose loader is its own.
            progress.transport.post(_LENGTH, self.length)

    def begin(self, loop: int, epoch: int, batches: int, keep: int = 0) -> None:
        """Work until each rank would have taken this many batches of `epoch`, and `keep` this rank's last ones."""
        size = self.rows.batch_size
        cells = min(batches * size, self.rows.lane)
        self.ledger.begin(loop, epoch, cells, size, cells - (batches - keep) * size if keep else 0)

    def job_length(self) -> float:
        return self.length * self._progress.size

    def epochs_done(self) -> float:
        return self.ledger.epochs_done

    def batches_done(self, epoch: int) -> int:
        """Return the batches that each rank would have taken of this epoch, for the rows that are done."""
        deal = self.ledger.deal
        done = self.ledger.done & deal.until(epoch + 1) - deal.until(epoch)
        return len(done) // (deal.ranks * self.rows.batch_size)

    def take(self) -> list[Any]:
        self._progress.count(BATCHES)
        return [self.rows.read(*self.ledger.take())]


class Cursor:
    """A rank's own loader, gone round without end from `progress.position`. It lasts from one loop to the next.

    Attributes:
        length: its batches, once they are known.
    """

    def __init__(self, loader: Iterable[Any], progress: Progress) -> None:
        if isinstance(loader, Iterator) or not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
            raise TypeError(
                f"batches() goes round its loader many times, so pass a DataLoader or a list, not {loader!r}"
            )
        self._progress = progress
        self._transport: Transport | None = None  # The one that knows the length.
        self._source = _keeping_workers(loader)
        self._epoch: Iterator[Any] | None = None
        self._ahead: list[Any] = []
        self.length: int | None = None
        if (length := length_of(loader)) is not None:  # Otherwise the end of the first pass tells.
            self._set_length(length)

    def job_length(self) -> float:
        """Return the batches in one epoch of all the ranks' loaders, or infinity while some are not known."""
        if self._transport is not self._progress.transport:
            self._set_length(self.length)
        if self._transport is None:
            return math.inf if self.length is None else self.length
        known, phases = self._transport.posts(_LENGTH), self._transport.phases()
        present = self._transport.view.membership.present
        is_known = known and all(rank in known or phases[rank] > Phase.TRAINING for rank in present)
        # Ranks that have yet to come count as the others do, so that an epoch is as long whoever is there.
        to_come = sum(rank not in known and phase <= Phase.TRAINING for rank, phase in enumerate(phases))
        return sum(known.values()) * (1 + to_come / len(known)) if is_known else math.inf

    def epochs_done(self) -> float:
        return self._progress.total(BATCHES) / max(1, self.job_length())

    def work(self, epochs: float) -> tuple[int, float]:
        """Return the job's batches so far, and those in `epochs`."""
        return self._progress.total(BATCHES), round(epochs * self.job_length(), 6) if epochs else 0

    def peek(self) -> list[Any]:
        """Return the next batch in a list, or none if the loader is empty."""
        while not self._ahead and self.length != 0:
            epoch, taken = self._progress.position
            if self._epoch is None:
                set_epoch(self._source, epoch)
                self._epoch = itertools.islice(self._source, taken, None)
            self._ahead = list(itertools.islice(self._epoch, 1))
            if not self._ahead:
                self._epoch, self._progress.position = None, (epoch + 1, 0)
                if self.length is None or not taken:
                    self._set_length(taken)
        return self._ahead

    def take(self) -> list[Any]:
        """Like `peek`, but move on."""
        batch, self._ahead = self.peek(), []
        if batch:
            self._count()
        return batch

    def learn_length(self) -> None:
        """Call this before judging an epoch's end, which may be that of a loader without a length."""
        if self.length is None:
            self.peek()

    def _count(self) -> None:
        epoch, taken = self._progress.position
        self._progress.position = epoch, taken + 1
        self._progress.count(BATCHES)

    def _set_length(self, length: int | None) -> None:
        self.length, self._transport = length, self._progress.transport
        self._progress.epoch_length = length
        if self._transport is not None and length is not None:
            self._transport.post(_LENGTH, length)


def _keeping_workers(loader: Any) -> Any:
    # Workers that are kept would not see a dataset's new epoch.
    if isinstance(loader, DataLoader) and loader.num_workers and not hasattr(loader.dataset, "set_epoch"):
        loader = loader if loader.persistent_workers else copy.copy(loader)
        vars(loader)["persistent_workers"] = True
    return loader


def set_epoch(loader: Any, epoch: int) -> None:
    batch_sampler = getattr(loader, "batch_sampler", None)
    parts = [loader, batch_sampler, getattr(batch_sampler, "sampler", None)]
    parts += [getattr(loader, name, None) for name in ("sampler", "dataset")]
    for part in {id(part): part for part in parts}.values():
        if part is not None and hasattr(part, "set_epoch"):
            part.set_epoch(epoch)
