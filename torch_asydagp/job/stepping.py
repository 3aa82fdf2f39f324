"""One step of a rank, from the check of its gradient to its statistics."""

import warnings
from typing import TYPE_CHECKING

import torch

from ..method.policy import Plan
from ..method.rule import NO_TRACKING
from ..model.health import DIVERGENCE_ADVICE
from ..model.lockstep import Point
from ..model.stepper import Groups, Residuals
from .exchange import Exchange
from .loop.goal import Goal
from .progress import STEPS
from .replica_group import Findings, check_together
from .states import State
from .usage import Usage

if TYPE_CHECKING:
    from .manager import Manager

_MEASURE_EVERY = 10
_ALARMING_GROWTH = 1e8


class Stepping:
    """It lasts as long as the manager's stepper.

    Attributes:
        is_alone: whether the last step heard nobody, and so has reset the trackers.
    """

    def __init__(self, manager: "Manager") -> None:
        self._manager, self._stepper = manager, manager.stepper
        self._usage, self._findings, self.is_alone = Usage(manager.stepper, manager.transport), Findings(), False
        self._alarming_norm: float | None = None

    @torch.no_grad()
    def take(self, groups: Groups) -> None:
        manager, stepper, exchange = self._manager, self._stepper, self._manager.exchange
        goal = manager.budget if isinstance(manager.budget, Goal) and manager.budget.tol is not None else None
        if stepper.lockstep:
            self._findings = check_together(stepper, None if exchange is None else exchange.transport.node_ahead)
        else:
            stepper.check()
        stepper.linearise()
        if not manager.has_stepped:
            self._begin(groups)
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
        manager.steps += 1
        manager.state, manager.schedules.give_progress = State.APART, False
        manager.keep_schedules()
        if goal is not None:
            goal.observe(max(self._residuals), manager.steps, stepper.strain())
        self._watch_growth()
        if manager.grouping or not manager.shared.sync_batch_norms:  # Or it has been said.
            manager.stalls.point_out_collectives()
        if logs:
            manager.monitor.log(self.stats())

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

    def _begin(self, groups: Groups) -> None:
        manager = self._manager
        manager.take_progress()
        if manager.has_rejoined and self._stepper.wrapped is not None:
            self._stepper.wrapped.join_late()
        if manager.sync.is_outside:  # A framework that takes a rank back in sees to its schedulers.
            manager.schedules.point_out_unfollowed(groups, manager.progress.step)

    def _take_with(self, exchange: Exchange, groups: Groups, measure: bool) -> None:
        manager, stepper = self._manager, self._stepper
        exchange.pacer.wait()
        exchange.follow()
        stepper.adapt(*exchange.needs)
        node_ahead = self._findings.node_ahead if stepper.lockstep else exchange.transport.node_ahead
        if manager.restore_given_model() or (node_ahead is not None and self._catch_up(exchange, node_ahead)):
            return  # The gradient belongs to the parameters that were just replaced.
        if not manager.has_stepped:
            with manager.changing():
                stepper.gather()
        with exchange.step(stepper.state, manager.steps) as (heard, plan):
            if not heard and not self.is_alone:
                stepper.reset_trackers()
            self.is_alone = not heard
            stepper.step(
                groups, heard, plan, measure=measure, urge=exchange.urge, on_heard=exchange.transport.stop_reading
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
        return has_come

    def _watch_growth(self) -> None:
        norm = self._stepper.norm
        if self._alarming_norm is None:
            self._alarming_norm = _ALARMING_GROWTH * max(1.0, norm)
        elif norm > self._alarming_norm:
            self._alarming_norm = torch.inf
            message = f"training seems to diverge: the parameters' norm has grown to {norm:.2g}"
            warnings.warn(f"{message}. {DIVERGENCE_ADVICE}", RuntimeWarning, stacklevel=2)
