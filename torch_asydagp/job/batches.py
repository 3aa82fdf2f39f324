"""Going round a rank's loader until the job as a whole has done enough."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader

from ..transport import Phase, Transport
from .progress import BATCHES, Progress


class Cursor:
    """One loader, gone round without end from `progress.position`. It lasts from one loop to the next."""

    def __init__(self, loader: Iterable[Any], progress: Progress, transport: Transport | None) -> None:
        if isinstance(loader, Iterator) or not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
            raise TypeError(
                f"batches() goes round its loader many times, so pass a DataLoader or a list, not {loader!r}"
            )
        self.loader, self._progress, self._transport = loader, progress, transport
        self._source = _keeping_workers(loader)
        self._epoch: Iterator[Any] | None = None
        self._length: int | None = None
        self._job_length = -1, math.inf  # With the revision that it is of.
        with contextlib.suppress(TypeError):  # Otherwise the end of the first pass tells.
            self._set_length(len(loader))  # type: ignore[arg-type]

    def job_length(self) -> float:
        """Return the batches in one epoch of all the ranks' loaders, or infinity while some are not known."""
        if self._transport is None:
            return math.inf if self._length is None else self._length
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

    def take(self, is_enough: Callable[[], bool]) -> list[Any]:
        """Return the next batch in a list, or none if the loader is empty or turns out to have been enough."""
        while self._length != 0:
            epoch, taken = self._progress.position
            if self._epoch is None:
                set_epoch(self._source, epoch)
                self._epoch = itertools.islice(self._source, taken, None)
            for batch in self._epoch:
                self._progress.position = epoch, taken + 1
                self._progress.count(BATCHES)
                return [batch]
            self._epoch, self._progress.position = None, (epoch + 1, 0)
            if self._length is None or not taken:
                self._set_length(taken)
                if self._progress.shards.any(is_enough()):
                    break
        return []

    def _set_length(self, length: int) -> None:
        self._length = length
        if self._transport is not None:
            self._transport.tell("epoch_length", length + 1)


def serve(
    cursor: Cursor, is_enough: Callable[[], bool], turns: Generator[int, None, None], count_steps: Callable[[], int]
) -> Generator[Any, None, None]:
    """Yield a batch for each of `turns`, and then those that complete an accumulation of gradients."""
    pending = usual = 0  # The batches since the last step, and those that it took.

    def hand_out(batch: Any) -> Iterator[Any]:
        nonlocal pending, usual
        before = count_steps()
        yield batch
        pending += 1
        if count_steps() != before:
            pending, usual = 0, pending

    with contextlib.closing(turns):
        for _ in turns:
            if not (batch := cursor.take(is_enough)):
                break
            yield from hand_out(batch[0])
    while 0 < pending < usual and (batch := cursor.take(lambda: False)):
        yield from hand_out(batch[0])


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
