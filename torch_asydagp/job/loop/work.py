"""The loops that `steps()` and `batches()` return."""

import contextlib
import math
from collections.abc import Generator, Iterable, Iterator, Set
from typing import Any

from ...support.checks import integer, number
from ..data.feeds import Cursor, SharedRows
from ..data.rows import Rows
from ..data.sizes import LoaderSize
from ..manager import Manager
from ..progress import BATCHES, Progress
from .cap import Cap
from .goal import Goal
from .skips import Skips
from .turns import Budget, Loop

Feed = Cursor | SharedRows
_ENDLESS = 1 << 52  # Rows. No job gets that far, and JSON still keeps the count exact.


class Work:
    """One optimizer's. It keeps the last loader's workers from one loop to the next."""

    def __init__(self, manager: Manager) -> None:
        self._manager, self._highest = manager, dict[str, float]()  # Each kind of goal's so far.
        self._feed: tuple[Any, Feed] | None = None

    def steps(
        self, n: int | None, mean: int | None, seconds: float | None, tol: float | None, max_steps: int | None
    ) -> Iterator[int]:
        manager = self._manager
        manager.prepare_loop("steps")
        enough = math.inf if mean is None else integer("mean", mean)
        work = None if mean is None else lambda: (manager.progress.step, enough)
        index = manager.sync.loops + 1
        goal = Goal(manager.exchange, index, lambda: manager.steps, n=n, seconds=seconds, tol=tol, work=work)
        self._check_is_further("n", n, f"steps({n})", manager.steps)
        self._check_is_further("mean", mean, f"steps(mean={mean})", manager.progress.step)
        manager.share_rows(False)
        manager.count_by(None)
        return self._numbers(self._loop(max_steps), goal)

    def batches(self, feed: Feed, epochs: float, *, progress_bar: bool, max_steps: int | None = None) -> Iterator[Any]:
        manager, transport = self._manager, self._manager.transport
        epochs = number("epochs", epochs, "[0, inf]")
        self._check_is_further("epochs", epochs, f"batches(loader, {epochs:g})", feed.epochs_done())
        manager.early_batches = min(1, epochs) * (feed.length or 0) * manager.size / 2
        if max_steps is None and manager.loader_size is not None:
            max_steps = manager.loader_size.steps_accounted_for(epochs)
        served = self._batches(self._loop(max_steps), feed, epochs)
        if not progress_bar:
            return served
        is_first = transport is None or manager.rank == min(transport.view.membership.present)
        return _with_bar(served, feed, epochs, manager.progress, shown=is_first)

    def feed(
        self,
        loader: Iterable[Any],
        rows: Rows | None = None,
        *,
        own: Iterable[Any] | None = None,
        size: LoaderSize | None = None,
    ) -> Feed:
        """Return the source of this loader's batches. A framework names its `rows`, or what to go round instead."""
        manager = self._manager
        manager.prepare_loop("batches")
        if self._feed is None or self._feed[0] is not loader:
            if rows is None and own is None:
                rows = Rows.of(loader, manager.rank, manager.size)
            if rows is None:
                self._feed = loader, Cursor(loader if own is None else own, manager.progress)
            else:
                self._feed = loader, SharedRows(rows, manager.progress, manager.seed)
        if isinstance(feed := self._feed[1], SharedRows):
            feed.prepare()
        manager.share_rows(isinstance(feed, SharedRows))
        size = size or LoaderSize.of(loader)
        manager.count_by(
            size._replace(rows=feed.rows.lane, batches=feed.length) if isinstance(feed, SharedRows) else size
        )
        return feed

    def forget_feed(self) -> None:
        """After a checkpoint has changed the place, and to let a loader's workers go."""
        self._feed = None

    def _loop(self, max_steps: int | None) -> Loop:
        return Loop(self._manager, None if max_steps is None else Cap(self._manager, max_steps))

    def _numbers(self, loop: Loop, goal: Goal) -> Generator[int, None, None]:
        manager = self._manager
        with contextlib.closing(Skips(manager.parameters)) as skips, contextlib.closing(loop.turns(goal)) as turns:
            for _ in turns:
                skips.count_turn(manager.steps)
                yield manager.steps

    def _batches(self, loop: Loop, feed: Feed, epochs: float) -> Generator[Any, None, None]:
        manager, accumulation = self._manager, _Accumulation(self._manager.steps)
        if isinstance(feed, Cursor):
            budget: Budget = Goal(manager.exchange, loop.index, int, work=lambda: feed.work(epochs))
        else:
            most = _ENDLESS // (manager.size * feed.rows.batch_size)
            batches = math.ceil(round(min(epochs * feed.length, most), 6))
            budget = RowsBudget(feed, loop.index, *divmod(batches, feed.length))
        with contextlib.closing(loop.turns(budget, lambda: accumulation.is_open)) as turns:
            for _ in turns:
                if not (batch := feed.take()):
                    return
                yield batch.pop()
                accumulation.count(manager.steps)
                if isinstance(feed, Cursor):
                    feed.learn_length()
                else:  # Ranks that meet by their own counts of turns must take equally many.
                    feed.ledger.grain = feed.rows.batch_size * accumulation.usual
                    feed.ledger.shares = not manager.sync.calls.total

    def _check_is_further(self, name: str, goal: float | None, call: str, done: float) -> None:
        """A script that resumes goes through its earlier loops again, but it asks for none twice."""
        if goal and goal <= min(done, self._highest.get(name, 0)):
            raise ValueError(
                f"{call} counts from the start of training, and an earlier loop has run that far, so this one would "
                f"train nothing. Pass a larger {name}"
            )
        self._highest[name] = max(self._highest.get(name, 0), goal or 0)


class RowsBudget(Budget):
    """The job's rows, until each rank would have taken this many `batches` of `epoch`."""

    def __init__(self, feed: SharedRows, index: int, epoch: int, batches: int, keep: int = 0) -> None:
        self._ledger, self._begin = feed.ledger, lambda: feed.begin(index, epoch, batches, keep)
        self._ledger.grain, self._ledger.shares = 0, True

    def begin(self) -> None:
        self._begin()

    def has_turn(self) -> bool:
        return self._ledger.has_work()

    def may_get_turn(self) -> bool:
        return self._ledger.is_asking

    def is_spent(self) -> bool:
        return self._ledger.is_spent()

    def share_done(self, capped: Set[int]) -> float | None:
        return self._ledger.share_done()

    def pause(self) -> None:
        self._ledger.commit(urgent=True)

    def end(self) -> None:
        self._ledger.end()


class _Accumulation:
    """Tells from the turns between steps whether gradients are being added up. `usual` is the last count."""

    def __init__(self, steps: int) -> None:
        self._steps, self._pending, self.usual = steps, 0, 0

    @property
    def is_open(self) -> bool:
        return 0 < self._pending < self.usual

    def count(self, steps: int) -> None:
        """Call this at the end of each turn."""
        self._pending += 1
        if steps != self._steps:
            self._steps, self._pending, self.usual = steps, 0, self._pending


def _with_bar(
    batches: Generator[Any, None, None], feed: Feed, epochs: float, progress: Progress, *, shown: bool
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
                total = epochs * feed.job_length()
                bar.total = math.ceil(total) if total < math.inf else None
                bar.update(min(progress.total(BATCHES), bar.total or math.inf) - bar.n)
            bar.update((bar.total or bar.n) - bar.n)

    return iterate()
