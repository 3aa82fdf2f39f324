"""One rank's life: its steps, its checkpoint, and letting go of its links."""

import contextlib
import warnings
import weakref
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from ..method.policy import Plan
from ..method.rule import NO_TRACKING, Gains
from ..model import checkpoint
from ..model.health import DIVERGENCE_ADVICE
from ..model.lockstep import Lockstep, Point
from ..model.shared import Shared
from ..model.stepper import Groups, Residuals, Stepper
from ..transport import Grouping, Phase
from .averages import Averages
from .collectives import Collectives
from .exchange import Exchange
from .group_check import Findings, check_together
from .leftover_ddp import LeftoverDDP
from .lifetime import Lifetime
from .live_ranks import LiveRanks
from .loops import Loop
from .monitor import Monitor
from .progress import STEPS, Progress
from .schedules import Schedules
from .start import Links
from .usage import Usage
from .waits import Waits

_MEASURE_EVERY = 10
_ALARMING_GROWTH = 1e8


class Rank:
    """`peers` are the job's ranks as torch.distributed numbers them.

    Attributes:
        has_moved: whether it has taken a step since the ranks last agreed on the model.
        is_apart: whether it has taken a step or a turn since then.
        at_close: what else it is to release.
        is_passing: while this is set, a step is counted but not taken.
    """

    def __init__(
        self,
        rank: int,
        size: int,
        peers: Sequence[int],
        stepper: Stepper,
        shared: Shared,
        links: Links,
        monitor: Monitor,
        schedules: Schedules,
        leftover: LeftoverDDP | None,
    ) -> None:
        self.rank, self.size, self.monitor, self._leftover = rank, size, monitor, leftover
        self.steps = 0
        self.at_close = contextlib.ExitStack()
        self._keeps_given_model = links.rejoined  # Until the first step, x overrules whatever the user loads.
        self.loop: Loop | None = None
        self.progress, self.waits = Progress(), Waits(rank)
        self.averages = Averages(self.progress)
        self.collectives = Collectives(self.progress, peers, self.waits, rejoined=links.rejoined)
        # A scheduler holds the optimizer, which must be free to be collected while its finalizer holds this.
        self._schedules = weakref.proxy(schedules)
        self.has_stepped = self.has_moved = self._lacks_progress = self.is_apart = self.is_passing = False
        self._alarming_norm: float | None = None
        self._last_stats: dict[str, float] | None = None
        self.has_rejoined = links.rejoined
        self._findings = Findings()
        self.link_up(stepper, shared, links)
        self._take_progress()
        if self.transport is not None and self.has_rejoined:  # Or each start would train on the same first batches.
            self.progress.position = self.transport.incarnations()[rank] - 1, 0

    def link_up(self, stepper: Stepper, shared: Shared, links: Links) -> None:
        self.stepper, self.shared, self._gains, self.exchange = stepper, shared, links.gains, links.exchange
        self.transport = None if links.exchange is None else links.exchange.transport
        self.grouping = Grouping.consecutive(1) if self.transport is None else self.transport.grouping
        self.progress.move_to(self.transport, stepper.lockstep)
        self.collectives.watch()
        if self.grouping:
            stepper.lockstep.on_idle = self.collectives.check_group
        self._usage, self._lifetime, self._alone = Usage(stepper, self.transport), Lifetime(self.transport), False

    @contextlib.contextmanager
    def unlinked(self) -> Iterator[None]:
        """Let go of the links, as all ranks have agreed to. The block calls `link_up`."""
        stats = self.stats()
        self._lifetime.close(Phase.DONE)
        self.stepper.close()
        try:
            yield
        except BaseException:
            self._last_stats = stats
            self.at_close.close()
            raise

    @property
    def is_open(self) -> bool:
        return self._lifetime.is_open

    @property
    def has_company(self) -> bool:
        return self._lifetime.is_open and self.transport is not None

    @property
    def live(self) -> LiveRanks | None:
        """Those among which the script's collectives go on after a loss, if they do."""
        return self.collectives.live

    @property
    def is_outside(self) -> bool:
        return self.live is not None and not self.live.is_inside

    @property
    def lockstep(self) -> Lockstep:
        return self.stepper.lockstep

    @property
    def residuals(self) -> Residuals:
        return self._findings.residuals if self.lockstep else self.stepper.residuals

    @property
    def parameters(self) -> list[torch.Tensor]:
        return [entry.param for entry in self.stepper.layout.entries]

    def require_open(self, method: str) -> None:
        self._lifetime.require_open(method)

    @property
    def gains(self) -> Gains:
        return self._gains if self.exchange is None else self.exchange.policy.gains

    @torch.no_grad()
    def step(self, groups: Groups) -> None:
        self.require_open("step")
        stepper, exchange, loop = self.stepper, self.exchange, self.loop
        if self.is_passing:
            self.steps += 1
            self.progress.count_unsent_step()
            self.keep_schedules()
            return
        if self.lockstep:
            self._findings = check_together(stepper, None if self.transport is None else self.transport.node_ahead)
        else:
            stepper.check()
        stepper.linearise()
        if not self.has_stepped:
            self._take_progress()
            if self.has_rejoined and stepper.wrapped is not None:
                stepper.wrapped.join_late()
            if self.has_rejoined and self.live is None:  # A framework's loop sees to its schedulers.
                self._schedules.point_out_unfollowed(groups, self.progress.step)
        self.keep_schedules()
        unused = self._usage.count_step()
        if stepper.wrapped is not None:
            stepper.wrapped.unused = unused
        logs = self.monitor.begin_step(0.0 if exchange is None else exchange.pacer.waited)
        watched = loop is not None and loop.tol is not None
        measure = logs or watched or not self.steps % _MEASURE_EVERY or not self.has_stepped
        if exchange is None:
            stepper.step(groups, [], Plan(NO_TRACKING), measure=measure)
            self.progress.count_unsent_step()
        else:
            self._step_with(exchange, groups, measure)
        self.steps += 1
        self.has_stepped = self.has_moved = self.is_apart = True
        self._lacks_progress = False
        self.keep_schedules()
        if loop is not None and watched:
            loop.observe(max(self.residuals), self.steps, stepper.strain())
        self._watch_growth()
        if logs:
            self.monitor.log(self.stats())

    def _take_progress(self) -> None:
        """A rank that joins a running job counts its steps on from the job's, whatever checkpoint it loads."""
        self.steps = int(self.lockstep.share(Point.STEP, self.steps).max())
        if self.has_rejoined:
            self.steps = max(self.steps, self.progress.step)

    def count_turn(self) -> None:
        self.progress.turns, self.is_apart = self.progress.turns + 1, True

    def _step_with(self, exchange: Exchange, groups: Groups, measure: bool) -> None:
        stepper = self.stepper
        exchange.pacer.wait()
        exchange.follow()
        stepper.adapt(*exchange.needs)
        node_ahead = self._findings.node_ahead if self.lockstep else exchange.transport.node_ahead
        if self.restore_given_model() or (node_ahead is not None and self._catch_up(exchange, node_ahead)):
            return  # The gradient belongs to the parameters that were just replaced.
        if not self.has_stepped:
            with self.changing():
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
        self.progress.end_step()

    def _catch_up(self, exchange: Exchange, node: int) -> bool:
        has_come = exchange.transport.catch_up(node)
        with self.changing():
            if has_come:
                exchange.rejoining.begin()
            else:
                self.stepper.gather()
            if has_come := self.lockstep.any(Point.STEP, has_come):
                self.stepper.scatter()
        return has_come

    def changing(self) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if self.transport is None else self.transport.changing()

    def restore_given_model(self) -> bool:
        """After a rejoin, undo the loading of an older checkpoint's parameters."""
        if not self._keeps_given_model:
            return False
        self._keeps_given_model = False
        x, entries = self.stepper.state.x, self.stepper.layout.entries
        replaced = not all(torch.equal(entry.values, entry.view(x).to(entry.param.dtype)) for entry in entries)
        self.stepper.scatter()
        return self.lockstep.any(Point.STEP, replaced)

    def _watch_growth(self) -> None:
        if self._alarming_norm is None:
            self._alarming_norm = _ALARMING_GROWTH * max(1.0, self.stepper.norm)
        elif self.stepper.norm > self._alarming_norm:
            self._alarming_norm = torch.inf
            message = f"training seems to diverge: the parameters' norm has grown to {self.stepper.norm:.2g}"
            warnings.warn(f"{message}. {DIVERGENCE_ADVICE}", RuntimeWarning, stacklevel=2)

    def keep_schedules(self) -> None:
        if self._lacks_progress:
            self.progress.raise_to(self._schedules.furthest())
        self._schedules.advance_to(self.progress.step)

    def begin_loop(self, loop: Loop) -> None:
        self.loop = loop
        with torch.no_grad():
            self.restore_given_model()
        self.keep_schedules()

    def stats(self) -> dict[str, float]:
        if self._last_stats is not None:
            return dict(self._last_stats)
        steps, network = (
            self.progress.by_rank(STEPS),
            self.exchange.stats(self.steps) if self.exchange else {"live_ranks": 1.0},
        )
        distance = self._findings.projection_distance if self.lockstep else self.stepper.projection_distance()
        live = [0] if self.transport is None else self.transport.view.membership.active
        return {
            "steps": self.steps,
            "progress": self.progress.step,
            "share_of_work": steps[self.rank] / max(1, sum(steps)),
            **self.monitor.rates(),
            **self.residuals._asdict(),
            "projection_distance": distance,
            **self.stepper.bound_stats(len(self.grouping.nodes_of(live))),
            **network,
            **self.averages.stats(),
        }

    def save(self) -> dict[str, Any]:
        return checkpoint.save(self.stepper, self.rank, self.size, self._grouping_key, self.steps, self.progress.save())

    @property
    def _grouping_key(self) -> int:
        return 1 + zlib.crc32(str(self.grouping.groups).encode()) if self.grouping else 0

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> None:
        is_regrouped = saved["grouping"] != self._grouping_key
        own = saved["rank"] == self.rank and not is_regrouped
        with self.changing():
            checkpoint.restore(saved, self.stepper, trackers=own, master=not self._keeps_given_model)
        self._alone = False
        if self.exchange is None and saved["world_size"] > 1:
            self.stepper.reset_trackers()
        self.steps = saved["steps"]
        self.progress.restore(saved["work"])
        if self.has_rejoined:
            self.steps = max(self.steps, self.progress.step)
        self._schedules.must_restore_lrs = True
        if is_regrouped and self.rank == 0:
            warnings.warn(
                "the checkpoint is of another sync_within, so the gradient corrections will be estimated afresh",
                RuntimeWarning,
                stacklevel=2,
            )
        elif not own and not is_regrouped:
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

    def tell_turns(self) -> None:
        """Ranks in a loop that a count bounds go on to this one's."""
        if self.transport is not None and self.progress.turns:
            self.transport.tell("turns", self.progress.turns)

    def release(self, *, failed: bool) -> None:
        """Let go of the links without waiting for anyone."""
        self.close(Phase.FAILED if failed else Phase.EXITED)

    def abandon(self) -> None:
        """End an optimizer that was dropped, or outlived its script, without `finish()`."""
        self._lifetime.abandon(self.close)

    def close(self, phase: Phase) -> None:
        if self.is_open:
            self._last_stats = self.stats()
            try:
                self.tell_turns()
                self._lifetime.close(phase)
            finally:
                self.stepper.close()
                self.at_close.close()
