"""A rank's agreements on the model with the others: between loops, for new parameters, and in `finish()`."""

import warnings
from collections.abc import Callable

import torch

from ..model.health import check_parameters
from ..model.lockstep import Point
from ..support.checks import name_ranks
from ..transport import Phase, agree_in_one_process
from . import finishing
from .ending import Ending, Intent, Summary, weight_after
from .progress import BATCHES, STEPS
from .rank import Rank


class Agreements:
    """One rank's side.

    Attributes:
        count: those so far.
        lrs: what `scripts_lr()` returned on each rank at the last one.
    """

    def __init__(self, rank: Rank, scripts_lr: Callable[[], float]) -> None:
        self._rank, self._scripts_lr = rank, scripts_lr
        self.count, self.lrs = 0, dict[int, float]()
        self._last: Summary | None = None
        self._conflict = ""

    def finish(self) -> Summary:
        rank = self._rank
        if self._last is None:
            rank.require_open("finish")
            rank.waits.report(ends_loop=True)
            rank.tell_turns()
            try:
                while self._last is None:
                    self._last = self._agree(Intent.FINISH)
            finally:
                rank.close(Phase.FAILED if self._last is None else Phase.DONE)
            if self._last.lost:
                warnings.warn(
                    f"this result is that of {name_ranks(self._last.ranks)} alone, "
                    f"without {name_ranks(self._last.lost)}",
                    RuntimeWarning,
                    stacklevel=4,
                )
        self._require_feasible()
        return self._last

    def agree(self, intent: Intent) -> Summary | None:
        """Give all ranks the same model, but stay able to step. Return the summary if all had this intent."""
        self._rank.require_open("agree")
        try:
            summary = self._agree(intent)
        except BaseException:
            self._rank.release(failed=True)
            raise
        self._require_feasible()
        return summary

    @torch.no_grad()
    def _agree(self, intent: Intent) -> Summary | None:
        rank, for_good = self._rank, intent == Intent.FINISH
        stepper, exchange = rank.stepper, rank.exchange
        is_kept_open = intent in (Intent.GO_ON, Intent.STAY)
        stepper.lockstep.share(Point.AGREEMENT if is_kept_open else Point.FINISH, intent)
        rank.shared.reshard()
        rank.restore_given_model()
        with stepper.evaluating(for_good=for_good):
            check_parameters(stepper.layout)
            with rank.changing():
                stepper.gather()
            rank.monitor.log(rank.stats())
            counts = rank.has_moved and not (exchange is not None and exchange.transport.is_behind)
            shared = rank.shared.at_end(may_have_grown=intent == Intent.REGROUP)
            weight = weight_after(rank.steps) if counts else 0
            ending = Ending(stepper, shared, lambda: self._report(intent), rank.grouping, weight=weight)
            if exchange is None:
                verdict = agree_in_one_process({0: ending})
            else:
                verdict = finishing.agree(
                    exchange, stepper, ending, rank.collectives, has_stepped=rank.has_stepped, for_good=for_good
                )
            with rank.changing():
                summary = ending.accept(verdict)
        self.count, self._conflict = self.count + 1, ending.conflict(summary)
        self.lrs = {peer: facts["lr"] for peer, facts in ending.facts.items()}
        rank.has_moved = rank.is_apart = False
        rank.progress.settle(
            {peer: (facts["counted_steps"], facts["counted_batches"]) for peer, facts in ending.facts.items()}
        )
        rank.keep_schedules()
        finishing.check_intents(ending)
        if len(ending.ranks_that(intent)) < len(summary.ranks):
            return None
        if for_good and rank.rank == summary.ranks[0]:
            finishing.point_out_idling(ending.facts)
        return summary

    def _report(self, intent: Intent) -> dict[str, float]:
        rank = self._rank
        steps, batches = (rank.progress.by_rank(row)[rank.rank] for row in (STEPS, BATCHES))
        counts = {"steps": rank.steps, "counted_steps": steps, "counted_batches": batches}
        return {
            "intent": int(intent),
            "lr": -1.0 if rank.is_outside else self._scripts_lr(),
            **counts,
            **rank.monitor.whole_run(),
        }

    def _require_feasible(self) -> None:
        if self._conflict:
            raise RuntimeError(self._conflict)
