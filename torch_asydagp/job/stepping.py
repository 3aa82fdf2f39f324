"""One step of a rank, from the check of its gradient to its statistics."""

import warnings
from typing import TYPE_CHECKING

import torch

from ..method.policy import Plan
from ..method.rule import NO_TRACKING
from ..model.health import DIVERGENCE_ADVICE
from ..model.lockstep import Point
from ..model.rates import Groups
from ..model.stepper import Residuals
from .exchange import Exchange
from .loop.goal import Goal
from .progress import STEPS, TAKEN
from .replica_group import Findings, check_together
from .states import State
from .usage import Usage

if TYPE_CHECKING:
    from .manager import Manager

_MEASURE_EVERY = 10
_ALARMING_GROWTH = 1e8


class Stepping:
    """It lasts as long as the manager's stepper."""

    def __init__(self, manager: "Manager") -> None:
        self._manager, self._stepper = manager, manager.stepper
        self._usage, self._findings, self._is_alone = Usage(manager.stepper, manager.transport), Findings(), False
        self._alarming_norm: float | None = None
        self._total: int | None = None  # The job's steps that the model has had.

    @torch.no_grad()
    def take(self, groups: Groups) -> None:
        manager, stepper, exchange = self._manager, self._stepper, self._manager.exchange
        goal = manager.budget if isinstance(manager.budget, Goal) and manager.budget.tol is not None else None
        manager.resuming.declare()
        node_ahead, counts = None, True
        if exchange is not None:
            if manager.budget is None:
                exchange.absences.wait()
            counts = exchange.absences.count_step(manager.sync.loops * (bool(manager.budget) and not manager.is_spare))
            node_ahead = exchange.node_ahead
        # At first there are no finite values to go back to, and a tolerance needs the newest residuals.
        waits = not manager.has_stepped or goal is not None
        if stepper.lockstep:
            self._findings = check_together(stepper, node_ahead, counts=counts, waits=waits)
        else:
            stepper.check(waits=waits)
            self._findings = Findings(node_ahead=node_ahead, counts=counts)
        stepper.linearise()
        if not manager.has_stepped:
            self._begin()
        manager.keep_schedules()
        unused = self._usage.count_step()
        if stepper.wrapped is not None:
            stepper.wrapped.unused = unused
        logs = manager.monitor.begin_step(0.0 if exchange is None else exchange.pacer.waited)
        measure = logs or goal is not None or not manager.steps % _MEASURE_EVERY or not manager.has_stepped
        if exchange is None:
            stepper.step(groups, [], Plan(NO_TRACKING), measure=measure)
            manager.progress.end_step()
        else:
            self._take_with(exchange, groups, measure)
        manager.steps, manager.taken = manager.steps + 1, manager.taken + 1
        manager.progress.is_counting = self._findings.counts  # From now on, so that a step counts if its batches did.
        manager.schedules.count_step()
        manager.state, manager.schedules.give_progress = State.APART, False
        manager.keep_schedules()
        if goal is not None:
            goal.observe(max(self._residuals), manager.steps, stepper.strain())
        self._watch_growth()
        if manager.grouping or not manager.shared.sync_batch_norms:  # Or it has been said.
            manager.stalls.point_out_collectives()
        if logs:
            manager.monitor.log(self.stats())

    def note_load(self) -> None:
        self._is_alone, self._total = False, None

    def stats(self) -> dict[str, float]:
        manager, stepper, exchange = self._manager, self._stepper, self._manager.exchange
        steps = manager.progress.by_rank(STEPS)
        distance = self._findings.projection_distance if stepper.lockstep else stepper.projection_distance()
        live = [0] if exchange is None else exchange.transport.view.membership.active
        return {
            "steps": manager.steps,
            "progress": manager.progress.step,
            "share_of_work": steps[manager.rank] / max(1, sum(steps)),
            **manager.monitor.rates(),
            **self._residuals._asdict(),
            "projection_distance": distance,
            **stepper.bound_stats(len(manager.grouping.nodes_of(live))),
            **({"live_ranks": 1.0} if exchange is None else exchange.stats(manager.steps)),
            **manager.averages.stats(),
        }

    @property
    def _residuals(self) -> Residuals:
        return self._findings.residuals if self._stepper.lockstep else self._stepper.residuals

    def _begin(self) -> None:
        manager = self._manager
        manager.take_progress()
        manager.left_out.point_out()
        if manager.has_rejoined and self._stepper.wrapped is not None:
            self._stepper.wrapped.join_late()

    def _take_with(self, exchange: Exchange, groups: Groups, measure: bool) -> None:
        manager, stepper = self._manager, self._stepper
        exchange.pacer.wait()
        manager.schedules.share_lrs(groups, exchange.transport, is_outside=manager.sync.is_outside)
        manager.tell_weight()
        exchange.follow()
        stepper.adapt(*exchange.needs)
        node_ahead = self._findings.node_ahead if stepper.lockstep else exchange.node_ahead
        if manager.restore_given_model() or (node_ahead is not None and self._catch_up(exchange, node_ahead)):
            return  # The gradient belongs to the parameters that were just replaced.
        if not manager.has_stepped:
            with manager.changing():
                stepper.gather()
        rows = (STEPS, TAKEN) if manager.progress.is_counting else (TAKEN,)
        with exchange.step(stepper.state, manager.steps, rows) as (heard, plan):
            if not heard and not self._is_alone:
                stepper.reset_trackers()
            self._is_alone = not heard
            before, self._total = self._total, manager.progress.total(STEPS) + exchange.group_size * (STEPS in rows)
            job_steps = 1.0 if before is None else max(0, self._total - before) / manager.size
            stepper.step(
                groups,
                heard,
                plan,
                measure=measure,
                job_steps=job_steps,
                urge=exchange.urge,
                on_heard=exchange.transport.stop_reading,
            )
        manager.progress.end_step()

    def _catch_up(self, exchange: Exchange, node: int) -> bool:
        has_come = exchange.transport.catch_up(node)
        with exchange.transport.changing():
            if has_come:
                exchange.rejoining.begin()
            else:
                self._stepper.gather()
            if has_come := self._stepper.lockstep.any(Point.STEP, has_come):
                self._stepper.scatter()
        if has_come:
            self._total = None
            exchange.origin.catch_up()
            self._stepper.share(self._manager.untrained)
            if self._stepper.wrapped is not None:
                self._stepper.wrapped.join_late()
        return has_come

    def _watch_growth(self) -> None:
        norm = self._stepper.norm
        if self._alarming_norm is None:
            self._alarming_norm = _ALARMING_GROWTH * max(1.0, norm)
        elif norm > self._alarming_norm:
            self._alarming_norm = torch.inf
            message = f"training seems to diverge: the parameters' norm has grown to {norm:.2g}"
            warnings.warn(f"{message}. {DIVERGENCE_ADVICE}", RuntimeWarning, stacklevel=2)
