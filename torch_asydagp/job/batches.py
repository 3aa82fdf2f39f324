"""Going round a rank's loader until the job as a whole has done enough."""

import contextlib
import copy
import itertools
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from ..transport import Phase, Transport
from .progress import BATCHES, Progress


class Cursor:
    """One loader, gone round without end from `progress.position`. It lasts from one loop to the next.

    Attributes:
        length: its batches, once they are known.
    """

    def __init__(self, loader: Iterable[Any], progress: Progress) -> None:
        if isinstance(loader, Iterator) or not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
            raise TypeError(
                f"batches() goes round its loader many times, so pass a DataLoader or a list, not {loader!r}"
            )
        self.loader, self._progress = loader, progress
        self._transport: Transport | None = None  # The one that knows the length.
        self._source = _keeping_workers(loader)
        self._epoch: Iterator[Any] | None = None
        self._ahead: list[Any] = []
        self.length: int | None = None
        self._job_length = -1, math.inf  # With the revision that it is of.
        with contextlib.suppress(TypeError):  # Otherwise the end of the first pass tells.
            self._set_length(len(loader))  # type: ignore[arg-type]

    @property
    def taken(self) -> int:
        return self._progress.position[1]

    def job_length(self) -> float:
        """Return the batches in one epoch of all the ranks' loaders, or infinity while some are not known."""
        if self._transport is not self._progress.transport:
            self._set_length(self.length)
        if self._transport is None:
            return math.inf if self.length is None else self.length
        if self._job_length[0] != (revision := self._transport.revision):
            (told,), phases = self._transport.told("epoch_length"), self._transport.phases()
            present, known = self._transport.view.membership.present, [each - 1 for each in told if each]
            is_known = known and all(told[rank] or phases[rank] > Phase.TRAINING for rank in present)
            # Ranks that have yet to come count as the others do, so that an epoch is as long whoever is there.
            to_come = sum(not told[rank] and phases[rank] <= Phase.TRAINING for rank in range(len(told)))
            self._job_length = revision, sum(known) * (1 + to_come / len(known)) if is_known else math.inf
        return self._job_length[1]

    def epochs_done(self) -> float:
        return self._progress.total(BATCHES) / max(1, self.job_length())

    def has_done(self, epochs: float) -> bool:
        return not epochs or self._progress.total(BATCHES) >= round(epochs * self.job_length(), 6)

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

    def adopt(self, rest: Iterator[Any], taken: int, *, is_resumed: bool) -> None:
        """Count the last batch `taken` from another iterator. Go on with its `rest`, or resume at a kept place."""
        if is_resumed and self.taken:
            self._progress.count(BATCHES)
        else:
            self._epoch, self._progress.position = rest, (self._progress.position[0], taken - 1)
            self._count()

    def rewind(self) -> None:
        """Find the place anew. A loader that keeps its workers has only one iterator, which others may have used."""
        self._epoch, self._ahead = None, []

    def settle(self) -> None:
        """Let an iterator that has given its last batch end: a library may act on that."""
        if self._epoch is not None and self.taken == self.length:
            self._ahead = self._ahead or list(itertools.islice(self._epoch, 1))
            if not self._ahead:
                self._epoch, self._progress.position = None, (self._progress.position[0] + 1, 0)

    def _count(self) -> None:
        epoch, taken = self._progress.position
        self._progress.position = epoch, taken + 1
        self._progress.count(BATCHES)

    def _set_length(self, length: int | None) -> None:
        self.length, self._transport, self._job_length = length, self._progress.transport, (-1, math.inf)
        if self._transport is not None and length is not None:
            self._transport.tell("epoch_length", length + 1)


class Accumulation:
    """Tells from the turns between steps whether gradients are being added up."""

    def __init__(self, steps: int) -> None:
        self._steps, self._pending, self._usual = steps, 0, 0

    @property
    def is_open(self) -> bool:
        return 0 < self._pending < self._usual

    def count(self, steps: int) -> None:
        """Call this at the end of each turn."""
        self._pending += 1
        if steps != self._steps:
            self._steps, self._pending, self._usual = steps, 0, self._pending


def with_bar(
    batches: Generator[Any, None, None], cursor: Cursor, epochs: float, progress: Progress, *, shown: bool
) -> Iterator[Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError('progress_bar needs tqdm: pip install "torch_asydagp[progress]"') from None

    def iterate() -> Iterator[Any]:
        done = progress.total(BATCHES)
        with (
            tqdm(desc="all ranks", unit=" batches", initial=done, disable=not shown) as bar,
            contextlib.closing(batches),
        ):
            for batch in batches:
                yield batch
                total = epochs * cursor.job_length()
                bar.total = math.ceil(total) if total < math.inf else None
                bar.update(min(progress.total(BATCHES), bar.total or math.inf) - bar.n)
            bar.update((bar.total or bar.n) - bar.n)

    return iterate()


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
