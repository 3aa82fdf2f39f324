"""The loops that `steps()` and `batches()` return."""

import math
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from ..support.checks import integer, number
from .batches import Cursor, serve, with_bar
from .loops import Loop
from .progress import BATCHES
from .rank import Rank
from .schedules import Schedules


class Work:
    def __init__(self, rank: Rank, schedules: Schedules) -> None:
        self._rank, self._schedules = rank, schedules  # These last as long as any loop does.
        self.loops = self._highest_n = 0
        self._goals_used: set[str] = set()
        self._cursor: Cursor | None = None

    def steps(self, n: int | None, mean: int | None, seconds: float | None, tol: float | None) -> Iterator[int]:
        rank = self._rank
        rank.require_open("steps")
        goal = math.inf if mean is None else integer("mean", mean)
        turns = self._turns(n, seconds, tol, None if mean is None else lambda: rank.progress.step >= goal)
        self._check_is_further("n", n, f"steps({n})", min(rank.steps, self._highest_n))
        self._highest_n = max(self._highest_n, n or 0)  # A quick rank runs past it.
        self._check_is_further("mean", mean, f"steps(mean={mean})", rank.progress.step)
        return turns

    def batches(self, loader: Iterable[Any], epochs: float, *, progress_bar: bool) -> Iterator[Any]:
        rank, transport = self._rank, self._rank.transport
        rank.require_open("batches")
        epochs = number("epochs", epochs, "[0, inf]")
        cursor = self._cursor_over(loader)
        self._check_is_further("epochs", epochs, f"batches(loader, {epochs:g})", cursor.epochs_done())
        turns = self._turns(None, None, None, lambda: cursor.has_done(epochs))
        served = serve(cursor, lambda: cursor.has_done(epochs), turns, lambda: rank.steps)
        if not progress_bar:
            return served
        is_first = transport is None or rank.rank == min(transport.view.membership.present)
        return with_bar(served, cursor, epochs, rank.progress, shown=is_first)

    def rest_of_epoch(self, loader: Iterable[Any]) -> Generator[Any, None, None]:
        """Like `batches`, until the job next completes a whole number of epochs."""
        cursor = self._cursor_over(loader)
        done = self._rank.progress.total(BATCHES)

        def is_enough() -> bool:
            return cursor.has_done(done // max(1, cursor.job_length()) + 1)

        return serve(cursor, is_enough, self._turns(None, None, None, is_enough), lambda: self._rank.steps)

    def end_loop(self, index: int) -> None:
        """End this loop on all ranks, even if this one never began it."""
        self.loops = index
        if self._rank.is_open and self._rank.transport is not None:
            self._rank.transport.tell("loops_ended", index)

    def forget_cursor(self) -> None:
        """After a checkpoint has changed the position, and to let a loader's workers go."""
        self._cursor = None

    def _cursor_over(self, loader: Iterable[Any]) -> Cursor:
        if self._cursor is None or self._cursor.loader is not loader:
            self._cursor = Cursor(loader, self._rank.progress, self._rank.transport)
        return self._cursor

    def _turns(
        self, n: int | None, seconds: float | None, tol: float | None, is_enough: Callable[[], bool] | None
    ) -> Generator[int, None, None]:
        loop = Loop(self._rank.exchange, self.loops + 1, n, seconds, tol, is_enough)
        self.loops += 1
        return self._iterate(loop)

    def _iterate(self, loop: Loop) -> Generator[int, None, None]:
        rank = self._rank
        try:
            rank.begin_loop(loop)
            while rank.is_open and not rank.is_over(loop):
                yield rank.steps
            rank.keep_schedules()
        finally:
            if rank.loop is loop:
                rank.loop = None
                if rank.is_open:
                    loop.leave()

    def _check_is_further(self, name: str, goal: float | None, call: str, done: float) -> None:
        if goal and goal <= done and name in self._goals_used:
            warnings.warn(
                f"{call} counts from the start of training, and earlier loops already ran to {done:.6g}. "
                f"Pass a larger {name} to go on",
                RuntimeWarning,
                stacklevel=4,
            )
        if goal:
            self._goals_used.add(name)
