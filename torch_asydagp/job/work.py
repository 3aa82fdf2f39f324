"""The loops that `steps()` and `batches()` return."""

import contextlib
import math
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

from ..support.checks import integer, number
from .admission import Admission
from .batches import Accumulation, Cursor, with_bar
from .closing import Closing
from .epochs import Epochs, Pass
from .loops import Loop
from .meetings import Meetings
from .rank import Rank
from .schedules import Schedules
from .skips import Skips


class Work:
    def __init__(self, rank: Rank, meetings: Meetings, schedules: Schedules) -> None:
        self._rank, self._meetings, self._schedules = rank, meetings, schedules  # These last as long as any loop does.
        self._loops = self._highest_n = 0
        self._epochs = Epochs()
        self._pass: Pass | None = None
        self._goals_used: set[str] = set()
        self._cursor: Cursor | None = None

    def steps(self, n: int | None, mean: int | None, seconds: float | None, tol: float | None) -> Iterator[int]:
        rank = self._rank
        rank.require_open("steps")
        goal = math.inf if mean is None else integer("mean", mean)
        loop = self._new_loop(n, seconds, tol, None if mean is None else lambda: rank.progress.step >= goal)
        self._check_is_further("n", n, f"steps({n})", min(rank.steps, self._highest_n))
        self._highest_n = max(self._highest_n, n or 0)  # A quick rank runs past it.
        self._check_is_further("mean", mean, f"steps(mean={mean})", rank.progress.step)
        return self._numbers(loop)

    def batches(self, loader: Iterable[Any], epochs: float, *, progress_bar: bool) -> Iterator[Any]:
        rank, transport = self._rank, self._rank.transport
        rank.require_open("batches")
        epochs = number("epochs", epochs, "[0, inf]")
        cursor = self._cursor_over(loader)
        self._check_is_further("epochs", epochs, f"batches(loader, {epochs:g})", cursor.epochs_done())
        served = self._batches(self._new_loop(None, None, None, lambda: cursor.has_done(epochs)), cursor)
        if not progress_bar:
            return served
        is_first = transport is None or rank.rank == min(transport.view.membership.present)
        return with_bar(served, cursor, epochs, rank.progress, shown=is_first)

    def begin_pass(self, loader: Iterable[Any], skipped: int, admission: Admission | None) -> tuple[Pass, Cursor]:
        """For a loop that the script has written itself."""
        self._loops += 1
        cursor = self._cursor_over(loader)
        self._pass = Pass(self._epochs, self._rank, self._meetings, admission, cursor, self._loops, skipped)
        return self._pass, cursor

    def count_unshared_turn(self) -> None:
        """For a loop that draws from no loader of ours, so that every rank takes all its turns."""
        self._rank.count_turn()
        self._epochs.turns += 1

    @property
    def is_in_loop(self) -> bool:
        return self._rank.loop is not None or (self._pass is not None and not self._pass.has_ended)

    def kept_cursor(self) -> Cursor | None:
        return self._cursor

    def forget_cursor(self) -> None:
        """After a checkpoint has changed the position, and to let a loader's workers go."""
        self._cursor = self._pass = self._epochs.goal = None

    def tell_loops(self) -> None:
        """For new links."""
        if self._rank.transport is not None:
            self._rank.transport.tell("loops_left", self._loops)

    def _cursor_over(self, loader: Iterable[Any]) -> Cursor:
        if self._cursor is None or self._cursor.loader is not loader:
            self._cursor = Cursor(loader, self._rank.progress)
        return self._cursor

    def _new_loop(
        self, n: int | None, seconds: float | None, tol: float | None, is_enough: Callable[[], bool] | None
    ) -> Loop:
        loop = Loop(self._rank.exchange, self._loops + 1, n, seconds, tol, is_enough)
        self._loops += 1
        return loop

    def _numbers(self, loop: Loop) -> Generator[int, None, None]:
        rank = self._rank
        with contextlib.closing(Skips(rank.parameters)) as skips, contextlib.closing(self._turns(loop)) as turns:
            for _ in turns:
                skips.count_turn(rank.steps)
                yield rank.steps

    def _batches(self, loop: Loop, cursor: Cursor) -> Generator[Any, None, None]:
        accumulation = Accumulation(self._rank.steps)
        with contextlib.closing(self._turns(loop, lambda: accumulation.is_open)) as turns:
            for _ in turns:
                if not (batch := cursor.take()):
                    return
                yield batch.pop()
                accumulation.count(self._rank.steps)
                cursor.learn_length()

    def _turns(self, loop: Loop, must_go_on: Callable[[], bool] = bool) -> Generator[None, None, None]:
        rank = self._rank
        closing = Closing(rank, self._meetings, loop.index) if rank.has_company else None
        try:
            rank.begin_loop(loop)
            while rank.is_open:
                if closing is not None:
                    closing.begin_turn()
                is_over = self._meetings.holds_for_any(loop.is_over(rank.steps)) and not must_go_on()
                if is_over and not (closing is not None and closing.needs_another_turn()):
                    break
                rank.count_turn()
                yield
            rank.keep_schedules()
        finally:
            if rank.loop is loop:
                rank.loop = None
                if rank.is_open:
                    loop.leave()
                if closing is not None:
                    closing.leave()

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
