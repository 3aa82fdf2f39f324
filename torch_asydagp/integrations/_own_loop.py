"""Sharing the work in a script that writes its own `for batch in loader`, under Accelerate or Fabric.

Nothing tells such a library which loader trains, which scheduler counts steps, or which epoch is the last.
So the first two are found by watching the loop's body, and the ranks agree on the model after every epoch.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..job.batches import set_epoch
from ..job.progress import BATCHES
from ..job.schedules import drives, position
from ..optimizer import AsyDAGP
from ..support.lookup import instances


class OwnLoop:
    def __init__(self) -> None:
        self.optimizers: list[AsyDAGP] = []
        self._watched: list[Source] = []  # Loaders that are being gone through, outermost first.
        self._training: Source | None = None

    @property
    def is_running(self) -> bool:
        """Whether the ranks are within an epoch, each at its own step, so that no collective may run."""
        return self._training is not None

    def add(self, optimizer: AsyDAGP) -> None:
        self.optimizers.append(optimizer)
        optimizer.register_step_post_hook(lambda *_: self.note_training())

    def note_training(self) -> None:
        """Called on a backward pass or a step: a loader whose batch is out is then the training loader.

        Another's pass may be suspended after a look at its data, so it is the longest, and of equals the latest.
        """
        if self._training is None and self._watched:
            self._training = max(reversed(self._watched), key=Source.length)

    def iterate(self, source: "Source") -> Iterator[Any]:
        optimizers = [each for each in self.optimizers if each._rank.is_open and each._rank.transport is not None]
        if self.is_running or not optimizers:
            yield from source
            return
        schedulers, work = _Schedulers(optimizers), optimizers[0]._work
        loops = work.loops
        self._watched.append(source)
        try:
            for batch in source:
                yield batch
                if self._training is source:
                    break
            else:
                return
            optimizers[0]._rank.progress.count(BATCHES)
            schedulers.follow_those_stepped()
            with contextlib.closing(work.rest_of_epoch(source)) as batches:
                for batch in batches:
                    yield batch
                    schedulers.follow_those_stepped()
        finally:
            self._watched.remove(source)
            if self._training is source:
                self._training = None
                work.end_loop(loops + 1)  # A `break` on one rank ends the epoch on all.
                for optimizer in optimizers:
                    if optimizer._rank.is_open:
                        optimizer._rank.agree()


class SharedLoader:
    """Stands for a loader. If the loop over it trains, it lasts for one epoch of the whole job."""

    def __init__(self, loader: Any, loop: OwnLoop) -> None:
        vars(self).update(vars(loader))  # Fabric copies a loader's attributes from there.
        self._source, self._loop = Source(loader), loop

    def __iter__(self) -> Iterator[Any]:
        return self._loop.iterate(self._source)

    def __len__(self) -> int:
        return len(self._source)

    def __getattr__(self, name: str) -> Any:
        if name == "_source":
            raise AttributeError(name)
        return getattr(self._source.loader, name)


class Source:
    """A loader, hidden from `batches` so that it is not copied: the libraries keep state in theirs."""

    def __init__(self, loader: Any) -> None:
        self.loader = loader

    def __iter__(self) -> Iterator[Any]:
        return iter(self.loader)

    def __len__(self) -> int:
        return len(self.loader)

    def length(self) -> float:
        try:
            return len(self)
        except TypeError:
            return math.inf

    def set_epoch(self, epoch: int) -> None:
        set_epoch(self.loader, epoch)


class _Schedulers:
    """Those that the loop's body steps are made to follow the job, at the rate that it steps them."""

    def __init__(self, optimizers: list[AsyDAGP]) -> None:
        found = [each for each in instances(LRScheduler) if hasattr(each, "_last_lr")]
        inner = {id(part) for each in found for part in getattr(each, "_schedulers", ())}
        self._unfollowed = [
            (each, position(each), optimizer, optimizer._rank.steps)
            for each in found
            for optimizer in optimizers
            if id(each) not in inner and not isinstance(each, ReduceLROnPlateau) and drives(each, optimizer)
            if not optimizer._schedules.follows(each)
        ]

    def follow_those_stepped(self) -> None:
        for scheduler, start, optimizer, first_step in self._unfollowed:
            moved, steps = position(scheduler) - start, optimizer._rank.steps - first_step
            if moved > 0 and steps > 0:
                optimizer._schedules.add(scheduler, optimizer, moved / steps)
