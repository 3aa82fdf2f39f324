"""A rank's part in each consensus on the model: before an evaluation, for new parameters, and in `finish()`."""

import warnings
from typing import TYPE_CHECKING, Any

import torch

from ...model.health import check_parameters
from ...model.lockstep import Point
from ...support.checks import name_ranks
from ...transport import Phase, Topic, agree_in_one_process
from ..progress import BATCHES, STEPS
from . import outcome, waiting
from .averaging import Averaging
from .summary import Intent, Summary
from .weighing import weight_after

if TYPE_CHECKING:
    from ..manager import Manager

HAS_SET = Topic("has_set", bool)


class Consensus:
    """A rank that comes to one takes part in the next, whatever the others have come for.

    With `needs_sets`, the last one raises if a rank with a constraint is missing.

    Attributes:
        intents: each rank's at the last one.
    """

    def __init__(self, manager: "Manager", *, needs_sets: bool) -> None:
        self._manager, self.intents = manager, dict[int, Intent]()
        self._last: Summary | None = None
        self._error: RuntimeError | None = None
        self._needs_sets, self._has_set = needs_sets, dict[int, bool]()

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
        if self._error is not None:
            raise self._error
        return self._last

    def agree(self, intent: Intent) -> Summary | None:
        """Give all ranks the same model, but stay able to step. Return the summary if all had this intent."""
        self._manager.require_open("agree")
        try:
            summary = self._agree(intent)
        except BaseException:
            self._manager.release(failed=True)
            raise
        if self._error is not None:
            raise self._error
        return summary

    @torch.no_grad()
    def _agree(self, intent: Intent) -> Summary | None:
        manager, for_good = self._manager, intent == Intent.FINISH
        stepper, exchange = manager.stepper, manager.exchange
        is_kept_open = intent in (Intent.GO_ON, Intent.STAY)
        stepper.lockstep.share(Point.AGREEMENT if is_kept_open else Point.FINISH, intent)
        manager.shared.reshard()
        manager.resuming.declare()
        manager.restore_given_model()
        with stepper.evaluating(for_good=for_good):
            check_parameters(stepper.layout)
            stepper.take_readings(waits=True)
            if stepper.flaw is not None and not is_kept_open:  # No step is left to raise it, and it has done no harm.
                warnings.warn(stepper.flaw, RuntimeWarning, stacklevel=2)
            with manager.changing():
                stepper.gather()
            manager.monitor.log(manager.stats())
            counts = manager.has_moved and not (exchange is not None and exchange.transport.is_behind)
            standing: dict[str, float] = {
                "weight": weight_after(manager.steps) * counts,
                "origin": exchange.origin.own if exchange else 0,
                "share": exchange.share.of_rank / exchange.group_size if exchange else 1.0,
            }
            lasting = manager.shared.at_end(only_old=intent == Intent.REGROUP)  # The next start shares the new ones.
            averaging = Averaging(stepper, lasting, lambda: self._report(intent), manager.grouping, standing)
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
                    may_retire=manager.max_steps is None or manager.is_spare,  # Noise makes any data seem alike.
                )
            with manager.changing():
                summary = averaging.accept(verdict)
        self._error = outcome.unmet_sets(averaging.facts, summary)
        if for_good:
            lost_sets = outcome.lost_sets(averaging.facts, summary) if self._needs_sets else None
            self._error = self._error or lost_sets or outcome.unlike_shapes(averaging.facts)
        if exchange is not None:
            exchange.origin.catch_up()
        self.intents = {peer: Intent(min(facts["intent"], Intent.FINISH)) for peer, facts in averaging.facts.items()}
        manager.note_consensus()
        manager.progress.settle(
            {peer: (facts["counted_steps"], facts["counted_batches"]) for peer, facts in averaging.facts.items()}
        )
        manager.keep_schedules()
        waiting.check_intents(self.intents)
        if set(self.intents.values()) != {intent}:
            return None
        if for_good and manager.rank == summary.ranks[0]:
            waiting.point_out_idling(averaging.facts)
        return summary

    def _report(self, intent: Intent) -> dict[str, Any]:
        manager = self._manager
        steps, batches = (manager.progress.by_rank(row)[manager.rank] for row in (STEPS, BATCHES))
        counts = {"steps": manager.taken, "counted_steps": steps, "counted_batches": batches}
        return {
            "intent": int(intent),
            "lost_sets": self.lost_sets(),
            "epochs": (batches + manager.progress.uncounted_batches) / length
            if (length := manager.progress.epoch_length)
            else -1.0,
            **counts,
            **manager.monitor.whole_run(),
        }

    def lost_sets(self) -> list[int]:
        """Return the missing ranks that had a set. One that never came may have, if any other has."""
        if (transport := self._manager.transport) is None:
            return []
        self._has_set |= transport.posts(HAS_SET)
        missing = set(range(transport.size)) - transport.view.membership.active
        return sorted(rank for rank in missing if self._has_set.get(rank, any(self._has_set.values())))
