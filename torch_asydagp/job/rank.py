"""One rank's life: its steps, its checkpoint, and the ways to end."""

import contextlib
import warnings
import weakref
from collections.abc import Mapping
from typing import Any

import torch

from ..method.policy import Plan
from ..method.rule import NO_TRACKING, Gains
from ..model import checkpoint
from ..model.health import DIVERGENCE_ADVICE, check_parameters
from ..model.shared import Shared
from ..model.stepper import Groups, Stepper
from ..support.checks import name_ranks
from ..transport import Phase, agree_in_one_process
from . import finishing
from .averages import Averages
from .ending import Ending, Summary
from .exchange import Exchange
from .leftover_ddp import LeftoverDDP
from .lifetime import Lifetime
from .loops import Loop
from .monitor import Monitor
from .progress import STEPS, Progress
from .schedules import Schedules
from .usage import Usage

_MEASURE_EVERY = 10
_ALARMING_GROWTH = 1e8


class Rank:
    def __init__(
        self,
        rank: int,
        size: int,
        stepper: Stepper,
        gains: Gains,
        exchange: Exchange | None,
        monitor: Monitor,
        shared: Shared,
        schedules: Schedules,
        leftover: LeftoverDDP | None,
        *,
        rejoined: bool,
    ) -> None:
        self.rank, self.steps = rank, 0
        self._size, self._stepper, self._gains, self.exchange = size, stepper, gains, exchange
        self._monitor, self._shared, self._leftover = monitor, shared, leftover
        self._keeps_given_model = rejoined  # Until the first step, x overrules whatever the user loads.
        self.loop: Loop | None = None
        self.transport = None if exchange is None else exchange.transport
        self.progress = Progress(self.transport, stepper.shards)
        self.averages, self._usage = Averages(self.transport), Usage(stepper, self.transport)
        # A scheduler holds the optimizer, which must be free to be collected while its finalizer holds this.
        self._schedules = weakref.proxy(schedules)
        self._has_stepped = self._alone = self._lacks_progress = False
        self._alarming_norm: float | None = None
        self._last_stats: dict[str, float] | None = None
        self._summary: Summary | None = None
        self._rejoined, self._conflict = rejoined, ""
        self._take_progress()
        self._lifetime = Lifetime(self.transport)
        self.require_open = self._lifetime.require_open

    @property
    def is_open(self) -> bool:
        return self._lifetime.is_open

    @property
    def gains(self) -> Gains:
        return self._gains if self.exchange is None else self.exchange.policy.gains

    @torch.no_grad()
    def step(self, groups: Groups) -> None:
        self.require_open("step")
        stepper, exchange, loop = self._stepper, self.exchange, self.loop
        self._check_before_step()
        if not self._has_stepped:
            self._take_progress()
            if self._rejoined:
                self._schedules.point_out_unfollowed(groups, self.progress.step)
        self.keep_schedules()
        unused = self._usage.count_step()
        if stepper.wrapped is not None:
            stepper.wrapped.unused = unused
        logs = self._monitor.begin_step(0.0 if exchange is None else exchange.pacer.waited)
        watched = loop is not None and loop.tol is not None
        measure = logs or watched or not self.steps % _MEASURE_EVERY or not self._has_stepped
        if exchange is None:
            stepper.step(groups, [], Plan(NO_TRACKING), measure=measure)
            self.progress.count(STEPS)
        else:
            self._step_with(exchange, groups, measure)
        self.steps += 1
        self._has_stepped, self._lacks_progress = True, False
        self.progress.agree()
        self.keep_schedules()
        if loop is not None and watched:
            loop.observe(stepper.shards.highest(max(stepper.residuals))[0], self.steps, stepper.strain())
        self._watch_growth()
        if logs:
            self._monitor.log(self.stats())

    def _check_before_step(self) -> None:
        """A shard's bad gradient stops its whole group, whose other ranks would otherwise wait for it."""
        stepper, is_bad = self._stepper, True
        try:
            stepper.check()
            is_bad = False
        finally:
            is_bad = stepper.shards.any(is_bad)
        if is_bad:
            raise FloatingPointError("another shard's gradient is NaN or infinite; nothing was changed or sent")
        if stepper.bounds is not None:
            stepper.bounds.linearise()

    def _take_progress(self) -> None:
        """A rank that joins a running job counts its steps on from the job's, whatever checkpoint it loads."""
        self.progress.agree()
        if self._stepper.shards.any(self._rejoined):
            self.steps = max(self.steps, self.progress.step)

    def is_over(self, loop: Loop) -> bool:
        self.progress.agree()
        return self._stepper.shards.any(loop.is_over(self.steps))

    def _step_with(self, exchange: Exchange, groups: Groups, measure: bool) -> None:
        stepper = self._stepper
        exchange.pacer.wait()
        exchange.follow()
        stepper.adapt(*exchange.needs)
        if self._restore_given_model() or (exchange.transport.is_behind and self._catch_up(exchange)):
            return  # The gradient belongs to the parameters that were just replaced.
        if not self._has_stepped:
            with self._changing():
                stepper.gather()
            if self._leftover is not None:  # A framework wraps the model after the optimizer is made.
                self._leftover.look()
        with exchange.step(stepper.state, self.steps) as (heard, plan):
            if not heard and not self._alone:
                stepper.reset_trackers()
            self._alone = not heard
            stepper.step(
                groups, heard, plan, measure=measure, urge=exchange.urge, on_heard=exchange.transport.stop_reading
            )

    def _catch_up(self, exchange: Exchange) -> bool:
        has_come = exchange.transport.catch_up()
        with self._changing():
            if has_come:
                exchange.rejoining.begin()
                self._stepper.scatter()
            else:
                self._stepper.gather()
        return has_come

    def _changing(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self.transport is None else self.transport.changing()

    def _restore_given_model(self) -> bool:
        """After a rejoin, undo the loading of an older checkpoint's parameters."""
        if not self._keeps_given_model:
            return False
        self._keeps_given_model = False
        x, entries = self._stepper.state.x, self._stepper.layout.entries
        replaced = not all(torch.equal(entry.values, entry.view(x).to(entry.param.dtype)) for entry in entries)
        self._stepper.scatter()
        return replaced

    def _watch_growth(self) -> None:
        if self._alarming_norm is None:
            self._alarming_norm = _ALARMING_GROWTH * max(1.0, self._stepper.norm)
        elif self._stepper.norm > self._alarming_norm:
            self._alarming_norm = torch.inf
            message = f"training seems to diverge: the parameters' norm has grown to {self._stepper.norm:.2g}"
            warnings.warn(f"{message}. {DIVERGENCE_ADVICE}", RuntimeWarning, stacklevel=2)

    def keep_schedules(self) -> None:
        if self._lacks_progress:
            self.progress.raise_to(self._schedules.furthest())
        self._schedules.advance_to(self.progress.step)

    def begin_loop(self, loop: Loop) -> None:
        self.loop = loop
        with torch.no_grad():
            self._restore_given_model()
        self.keep_schedules()

    def stats(self) -> dict[str, float]:
        if self._last_stats is not None:
            return dict(self._last_stats)
        steps, network = (
            self.progress.by_rank(STEPS),
            self.exchange.stats(self.steps) if self.exchange else {"live_ranks": 1.0},
        )
        return {
            "steps": self.steps,
            "progress": self.progress.step,
            "share_of_work": steps[self.rank] / max(1, sum(steps)),
            **self._monitor.rates(),
            **self._stepper.residuals._asdict(),
            "projection_distance": self._stepper.projection_distance(),
            **self._stepper.bound_stats(int(network["live_ranks"])),
            **network,
            **self.averages.stats(),
        }

    def save(self) -> dict[str, Any]:
        return checkpoint.save(self._stepper, self.rank, self._size, self.steps, self.progress.save())

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> None:
        own = saved["rank"] == self.rank
        with self._changing():
            checkpoint.restore(saved, self._stepper, trackers=own, master=not self._keeps_given_model)
        self._alone = False
        if self.exchange is None and saved["world_size"] > 1:
            self._stepper.reset_trackers()
        self.steps = saved["steps"]
        self.progress.restore(saved["work"])
        if self._rejoined:
            self.steps = max(self.steps, self.progress.step)
        self._schedules.must_restore_lrs = True
        if not own:
            warnings.warn(
                f"rank {self.rank} loaded rank {saved['rank']}'s checkpoint, and will estimate its own gradient "
                "correction afresh. Save one checkpoint for each rank to keep it",
                RuntimeWarning,
                stacklevel=2,
            )

    def take_over(self, steps: int) -> None:
        """Go on from a plain optimizer's state. If that counts no steps, a scheduler loaded with it does."""
        self.steps, self._lacks_progress, self._schedules.must_restore_lrs = steps, True, True
        self.progress.raise_to(steps)

    @torch.no_grad()
    def finish(self) -> Summary:
        if self._summary is None:
            self.require_open("finish")
            try:
                self._summary = self._agree(for_good=True)
            finally:
                self._close(Phase.FAILED if self._summary is None else Phase.DONE)
            if self._summary.lost:
                warnings.warn(
                    f"this result is that of {name_ranks(self._summary.ranks)} alone, "
                    f"without {name_ranks(self._summary.lost)}",
                    RuntimeWarning,
                    stacklevel=4,
                )
        self._require_feasible()
        return self._summary

    @torch.no_grad()
    def agree(self) -> None:
        """Give all ranks the same model, as `finish` does, but stay able to step."""
        self.require_open("agree")
        try:
            self._agree(for_good=False)
        except BaseException:
            self.release(failed=True)
            raise
        self._require_feasible()

    def _agree(self, *, for_good: bool) -> Summary:
        stepper, exchange = self._stepper, self.exchange
        self._shared.reshard()
        self._restore_given_model()
        with stepper.evaluating(for_good=for_good):
            check_parameters(stepper.layout)
            with self._changing():
                stepper.gather()
            self._monitor.log(self.stats())
            counts = self._has_stepped and not (exchange is not None and exchange.transport.is_behind)
            ending = Ending(
                stepper,
                self._shared,
                lambda: {"steps": self.steps, **self._monitor.whole_run()},
                self._size,
                counts=counts,
            )
            if exchange is None:
                verdict = agree_in_one_process({0: ending})
            else:
                verdict = finishing.agree(exchange, stepper, ending, has_stepped=self._has_stepped, for_good=for_good)
            with self._changing():
                summary = ending.accept(verdict)
        self._conflict = ending.conflict(summary)
        self.progress.agree()
        self.keep_schedules()
        if for_good and self.rank == summary.ranks[0]:
            finishing.point_out_idling(ending.facts)
        return summary

    def release(self, *, failed: bool) -> None:
        """Let go of the links without waiting for anyone."""
        self._close(Phase.FAILED if failed else Phase.EXITED)

    def abandon(self) -> None:
        """End an optimizer that was dropped, or outlived its script, without `finish()`."""
        if (phase := self._lifetime.phase_if_abandoned()) is not None:
            self._close(phase)

    def _close(self, phase: Phase) -> None:
        if self.is_open:
            self._last_stats = self.stats()
            try:
                self._lifetime.close(phase)
            finally:
                self._monitor.close()

    def _require_feasible(self) -> None:
        if self._conflict:
            raise RuntimeError(self._conflict)
