"""A rank's part in each consensus on the model: before an evaluation, for new parameters, and in `finish()`."""

import warnings
from typing import TYPE_CHECKING

import torch

from ...model.health import check_parameters
from ...model.lockstep import Point
from ...support.checks import name_ranks
from ...transport import Phase, agree_in_one_process
from ..progress import BATCHES, STEPS
from . import waiting
from .averaging import Averaging, Intent, Summary, weight_after

if TYPE_CHECKING:
    from ..manager import Manager


class Consensus:
    """A rank that comes to one takes part in the next, whatever the others have come for.

    Attributes:
        intents: each rank's at the last one.
    """

    def __init__(self, manager: "Manager") -> None:
        self._manager, self.intents = manager, dict[int, Intent]()
        self._last: Summary | None = None
        self._conflict = ""

    def finish(self) -> Summary:
        manager = self._manager
        if self._last is None:
            manager.require_open("finish")
            manager.sync.come_for_good()
            try:
                while self._last is None:
                    self._last = self._agree(Intent.FINISH)
            finally:
                manager.close(Phase.FAILED if self._last is None else Phase.DONE)
            if self._last.lost:
                warnings.warn(
                    f"this result is that of {name_ranks(self._last.ranks)} alone, "
                    f"without {name_ranks(self._last.lost)}",
                    RuntimeWarning,
                    stacklevel=3,
                )
        self._require_feasible()
        return self._last

    def agree(self, intent: Intent) -> Summary | None:
        """Give all ranks the same model, but stay able to step. Return the summary if all had this intent."""
        self._manager.require_open("agree")
        try:
            summary = self._agree(intent)
        except BaseException:
            self._manager.release(failed=True)
            raise
        self._require_feasible()
        return summary

    @torch.no_grad()
    def _agree(self, intent: Intent) -> Summary | None:
        manager, for_good = self._manager, intent == Intent.FINISH
        stepper, exchange = manager.stepper, manager.exchange
        is_kept_open = intent in (Intent.GO_ON, Intent.STAY)
        stepper.lockstep.share(Point.AGREEMENT if is_kept_open else Point.FINISH, intent)
        manager.shared.reshard()
        manager.restore_given_model()
        with stepper.evaluating(for_good=for_good):
            check_parameters(stepper.layout)
            with manager.changing():
                stepper.gather()
            manager.monitor.log(manager.stats())
            counts = manager.has_moved and not (exchange is not None and exchange.transport.is_behind)
            shared = manager.shared.at_end(may_have_grown=intent == Intent.REGROUP)
            weight = weight_after(manager.steps) if counts else 0
            averaging = Averaging(stepper, shared, lambda: self._report(intent), manager.grouping, weight=weight)
            if exchange is None:
                verdict = agree_in_one_process({0: averaging})
            else:
                verdict = waiting.agree(
                    exchange,
                    stepper,
                    averaging,
                    lambda: manager.stalls.check_for_deadlock(exchange.transport),
                    has_stepped=manager.has_stepped,
                    for_good=for_good,
                )
            with manager.changing():
                summary = averaging.accept(verdict)
        self._conflict = averaging.conflict(summary)
        self.intents = {peer: Intent(min(facts["intent"], Intent.FINISH)) for peer, facts in averaging.facts.items()}
        manager.note_consensus()
        manager.progress.settle(
            {peer: (facts["counted_steps"], facts["counted_batches"]) for peer, facts in averaging.facts.items()}
        )
        manager.keep_schedules()
        waiting.check_intents(averaging)
        if len(averaging.ranks_that(intent)) < len(summary.ranks):
            return None
        if for_good and manager.rank == summary.ranks[0]:
            waiting.point_out_idling(averaging.facts)
        return summary

    def _report(self, intent: Intent) -> dict[str, float]:
        manager = self._manager
        steps, batches = (manager.progress.by_rank(row)[manager.rank] for row in (STEPS, BATCHES))
        counts = {"steps": manager.steps, "counted_steps": steps, "counted_batches": batches}
        return {
            "intent": int(intent),
            "epochs": batches / length if (length := manager.progress.epoch_length) else -1.0,
            **counts,
            **manager.monitor.whole_run(),
        }

    def _require_feasible(self) -> None:
        if self._conflict:
            raise RuntimeError(self._conflict)
