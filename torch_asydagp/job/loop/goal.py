"""A budget of steps, time, tolerance or batches. Each rank judges from what it has been told."""

import math
import operator
import time
import warnings
from collections.abc import Callable, Set

from ...support.checks import integer, number
from ...transport import Phase, Topic, Transport
from ..exchange import Exchange
from ..progress import STEPS
from .turns import LOOP, Budget, has_left

_CALM_ROUNDS = 3
_STALL_ROUNDS = 5000
_RUNAWAY = 3.0
_ENDED = Topic("loops_ended", int)  # The last loop that this rank has declared over.
_REACHED = Topic("steps_reached", int)
_SETTLED = Topic("settled", [int])  # The loop and the view in which this rank's residuals are under tol.


class Goal(Budget):
    """That of one loop. `index` counts the loops, so that ranks know each other's to be the same.

    `work` returns how much the job has done, and how much is enough. Each rank sees that in the job's counts:
    ranks that resumed at different moments count their loops differently. For the other limits, one rank's word counts.
    """

    def __init__(
        self,
        exchange: Exchange | None,
        index: int,
        steps: Callable[[], int],
        *,
        n: int | None = None,
        seconds: float | None = None,
        tol: float | None = None,
        work: Callable[[], tuple[float, float]] | None = None,
    ) -> None:
        if n is None and seconds is None and tol is None and work is None:
            raise ValueError("steps() needs at least one of n, mean, seconds and tol")
        self._exchange, self.index, self._steps = exchange, index, steps
        self._n = math.inf if n is None else integer("n", n)
        self._seconds = math.inf if seconds is None else number("seconds", seconds, "[0, inf]")
        self.tol = None if tol is None else number("tol", tol, "(0, inf)")
        self._work, self._first_work, self._first_step = work, 0.0, 0
        self._started: float | None = None
        self._reached = self._gives_up = self._is_over = False
        self._view = self._settled_in = 0
        self._calm_from: int | None = None
        self._best, self._best_round, self._best_push = math.inf, 0, 0.0

    def observe(self, residual: float, steps: int, push: float | None = None) -> None:
        """Count this rank as settled once its residual has stayed under tol for some whole rounds.

        Old messages alone also bring the residual to zero, but a round needs new ones from every neighbour.
        `push` is how hard this rank's bounds push, if it has any.
        """
        assert self.tol is not None
        exchange = self._exchange
        round_, view = (steps, 1) if exchange is None else (exchange.round, exchange.view.id)
        if not residual < self.tol or view != self._view or self._calm_from is None:
            self._view, self._calm_from = view, round_
        settled_in = view if round_ - self._calm_from >= _CALM_ROUNDS else 0
        if settled_in != self._settled_in:
            self._settled_in = settled_in
            if exchange is not None:
                exchange.transport.post(_SETTLED, [self.index, settled_in])
        if self._n == self._seconds == math.inf and self._work is None:
            self._watch_for_stall(residual, round_, push)

    def begin(self) -> None:
        self._first_work, self._first_step = 0.0 if self._work is None else self._work()[0], self._steps()

    def share_done(self, capped: Set[int]) -> float | None:
        done, enough = (0.0, math.inf) if self._work is None else self._work()
        spans = [(self._first_work, done, enough), (0.0, time.monotonic() - (self._started or 0.0), self._seconds)]
        if self._exchange is not None and self._n < math.inf:
            counts, others = self._exchange.transport.tally()[STEPS], self._exchange.view.membership.active - capped
            spans.append((self._first_step, min((counts[rank] for rank in others), default=self._n), self._n))
        shares = [(now - start) / (stop - start) for start, now, stop in spans if start < stop < math.inf]
        return max(shares, default=None)

    def has_turn(self) -> bool:
        self._is_over = self._is_over or self._judge(self._steps())
        return not self._is_over

    def _judge(self, steps: int) -> bool:
        now = time.monotonic()
        self._started = now if self._started is None else self._started
        if self._work is not None and operator.ge(*self._work()):
            return True
        if self._n == self._seconds == math.inf and self.tol is None:
            return False
        is_due = self._gives_up or now - self._started >= self._seconds
        if self._exchange is None:
            return is_due or steps >= self._n or bool(self._settled_in)
        transport = self._exchange.transport
        if steps >= self._n and not self._reached:
            self._reached = True
            transport.post(_REACHED, steps)
        if max(transport.posts(_ENDED).values(), default=0) >= self.index:
            return True
        if is_due := is_due or (bool(self._reached or self._settled_in) and self._all_are_done(transport)):
            transport.post(_ENDED, self.index)
        return is_due

    def _all_are_done(self, transport: Transport) -> bool:
        view, phases, loops = transport.view, transport.phases(), transport.posts(LOOP)
        steps, settled = transport.posts(_REACHED), transport.posts(_SETTLED)
        here = [
            rank
            for rank in view.membership.present
            if phases[rank] >= Phase.FAILED  # It is awaited until it is lost: its last update lets the others settle.
            or (phases[rank] <= Phase.TRAINING and not has_left(loops.get(rank), self.index))
        ]
        return all(steps.get(rank, -1) >= self._n for rank in here) or all(
            settled.get(rank) == [self.index, view.id] for rank in here
        )

    def _watch_for_stall(self, residual: float, round_: int, push: float | None) -> None:
        if self._best == math.inf or residual < 0.9 * self._best or self._settled_in:
            self._best, self._best_round, self._best_push = min(residual, self._best), round_, push or 0.0
        elif round_ > 2 * self._best_round + _STALL_ROUNDS and push and push >= _RUNAWAY * self._best_push:
            self._gives_up = True
            warnings.warn(
                f"steps(tol={self.tol:g}) gives up: the residual has stalled near {residual:.2g} while a bound "
                "strains ever harder, so the bounds probably cannot all hold. finish() will tell",
                RuntimeWarning,
                stacklevel=2,
            )
        elif round_ > 2 * self._best_round + _STALL_ROUNDS:
            self._best_round = 1 << 60
            warnings.warn(
                f"steps(tol={self.tol:g}) may never end: the residual has stalled near {residual:.2g}. The cause "
                "can be minibatch noise, the dtype's precision, too large an lr, or sets that do not intersect. "
                "Pass n or seconds as well",
                RuntimeWarning,
                stacklevel=2,
            )
