"""When a `steps()` loop ends. Each rank judges from the roster, so there is no barrier."""

import math
import time
import warnings

import numpy as np

from ._checks import integer, number
from ._peers import Peers
from .transport.roster import Phase

_CALM_ROUNDS = 3
_STALL_ROUNDS = 5000


class Loop:
    """One call of `steps()`. `index` counts the calls, so that ranks know each other's to be the same."""

    def __init__(
        self, peers: Peers | None, index: int, n: int | None, seconds: float | None, tol: float | None
    ) -> None:
        if n is None and seconds is None and tol is None:
            raise ValueError("steps() needs at least one of n, seconds and tol")
        self._peers, self._index = peers, index
        self._n = math.inf if n is None else integer("n", n)
        self._seconds = math.inf if seconds is None else number("seconds", seconds, "[0, inf]")
        self.tol = None if tol is None else number("tol", tol, "(0, inf)")
        self._started: float | None = None
        self._reached = False
        self._view = self._settled_in = 0
        self._calm_from: int | None = None
        self._best, self._best_round = math.inf, 0

    def observe(self, residual: float, steps: int) -> None:
        """Count this rank as settled once its residual has stayed under tol for some whole rounds.

        Old messages alone also bring the residual to zero, but a round needs new ones from every neighbour.
        """
        assert self.tol is not None
        peers = self._peers
        round_, view = (steps, 1) if peers is None else (peers.round, peers.view.id)
        if not residual < self.tol or view != self._view or self._calm_from is None:
            self._view, self._calm_from = view, round_
        settled_in = view if round_ - self._calm_from >= _CALM_ROUNDS else 0
        if settled_in != self._settled_in:
            self._settled_in = settled_in
            if peers is not None:
                peers.mesh.announce("settled_in", settled_in)
        if self._n == self._seconds == math.inf:
            self._watch_for_stall(residual, round_)

    def is_over(self, steps: int) -> bool:
        now = time.monotonic()
        self._started = now if self._started is None else self._started
        time_is_up = now - self._started >= self._seconds
        if self._peers is None:
            return time_is_up or steps >= self._n or bool(self._settled_in)
        mesh = self._peers.mesh
        self._peers.follow()
        if steps >= self._n and not self._reached:
            self._reached = True
            mesh.announce("steps", steps)
        with mesh.lock:
            rows = mesh.roster.rows
            if max(rows["loops_ended"].tolist()) >= self._index:
                return True
            if not (time_is_up or self._reached or self._settled_in):
                return False
            rows = rows[list(mesh.view.membership.present)]
            elsewhere = (rows["phase"] > Phase.TRAINING) | (rows["loops_left"] >= self._index)
            settled = (rows["settled_in"] == mesh.view.id) & (rows["loops_left"] == self._index - 1)
            over = time_is_up or bool(np.all(elsewhere | (rows["steps"] >= self._n)) or np.all(elsewhere | settled))
            if over:
                mesh.announce("loops_ended", self._index)
            return over

    def leave(self) -> None:
        if self._peers is not None:
            with self._peers.mesh.lock:
                self._peers.mesh.roster.announce("settled_in", 0)
                self._peers.mesh.announce("loops_left", self._index)

    def _watch_for_stall(self, residual: float, round_: int) -> None:
        if self._best == math.inf or residual < 0.9 * self._best or self._settled_in:
            self._best, self._best_round = min(residual, self._best), round_
        elif round_ > 2 * self._best_round + _STALL_ROUNDS:
            self._best_round = 1 << 60
            warnings.warn(
                f"steps(tol={self.tol:g}) may never end: the residual has stalled near {residual:.2g}. The cause "
                "can be minibatch noise, the dtype's precision, too large an lr, or sets that do not intersect. "
                "Pass n or seconds as well",
                RuntimeWarning,
                stacklevel=2,
            )
