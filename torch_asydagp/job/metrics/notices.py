"""Telling the user, once each, what has become of the other ranks."""

import warnings
from typing import TYPE_CHECKING

from ...support.checks import name_ranks
from ...transport import Phase, Transport, View

if TYPE_CHECKING:
    from ..consensus.summary import Summary


class RankLostError(RuntimeError):
    """`ranks` are gone. If `finish()` raised it, the others hold one model all the same, which `summary` is of."""

    ranks: tuple[int, ...] = ()
    summary: "Summary | None" = None


class Notices:
    def __init__(self, transport: Transport, *, raise_on_loss: bool) -> None:
        self._transport, self._raise_on_loss = transport, raise_on_loss
        self._view: View | None = None
        self._away: frozenset[int] = frozenset()
        self._exited: frozenset[int] = frozenset()
        self._cut: frozenset[tuple[int, int]] = frozenset()
        self._distrusted: set[int] = set()
        self._complaints: dict[int, str] = {}
        self._met_longer_job = False

    def report(self) -> None:
        transport = self._transport
        if (complaints := transport.complaints) is not self._complaints:
            new, self._complaints = complaints.items() - self._complaints.items(), complaints
            for peer, complaint in new:
                _warn(f"rank {transport.rank} dropped its link to rank {peer}, and will make another: {complaint}")
        if transport.met_longer_job and not self._met_longer_job:
            self._met_longer_job = True
            _warn(
                f"rank {transport.rank} started without ranks that were training already, and has now met them. "
                "Their model has had more steps, and replaces its own"
            )
        if (view := transport.view) is not self._view:
            self._report_membership(view)
            self._view = view

    def report_corrupt(self, peer: int) -> None:
        if peer not in self._distrusted:
            self._distrusted.add(peer)
            _warn(f"rank {self._transport.rank} discarded an update from rank {peer} that held NaN or infinite values")

    def _report_membership(self, view: View) -> None:
        present, exited, cut, *_ = view.membership
        rank, phases = self._transport.rank, self._transport.phases()
        # A rank that has yet to come, or has left with the result, is not lost.
        away = frozenset(peer for peer, phase in enumerate(phases) if phase not in (Phase.UNHEARD, Phase.DONE))
        away -= present | exited
        if away and self._raise_on_loss:
            error = RankLostError(f"rank {rank} lost {self._describe(away)}, and on_lost='raise'")
            error.ranks = tuple(sorted(away))
            raise error
        lost, gone, severed = away - self._away, exited - self._exited, cut - self._cut
        self._away, self._exited, self._cut = away, exited, cut
        if lost:
            _warn(
                f"rank {rank} lost {self._describe(lost)}. A lost rank's data and constraint no longer count, "
                f"unless it comes back. Training goes on with {name_ranks(present)}"
            )
        if gone:
            _warn(
                f"{name_ranks(gone)} exited without finish(). Its last parameters hold the model in place, "
                "and it takes no part in the final agreement"
            )
        if unreachable := [b for a, b in severed if a == rank]:
            _warn(f"rank {rank} cannot connect to {name_ranks(unreachable)}; updates go round another way")

    def _describe(self, ranks: frozenset[int]) -> str:
        transport, phases = self._transport, self._transport.phases()

        def cause(rank: int) -> str:
            if not transport.is_missed(rank) and phases[rank] < Phase.EXITED:
                return "its group is not whole"
            said = {Phase.FAILED: "it failed", Phase.STOPPED: "it got SIGTERM", Phase.LEFT: "it could not rejoin"}.get(
                Phase(phases[rank])
            )
            return said or (
                "its connections broke" if transport.was_reset(rank) else f"silent for {transport.lost_after:g} s"
            )

        return ", ".join(f"rank {rank} ({cause(rank)})" for rank in sorted(ranks))


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
