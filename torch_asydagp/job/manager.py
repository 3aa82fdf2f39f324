"""A rank's life, from the rendezvous to the release of its links. `AsyDAGP` and the integrations use nothing else."""

import contextlib
import dataclasses
import warnings
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from typing import Any

import torch
from torch.optim import Optimizer

from ..constraints.base import Projection
from ..method.policy import Plan
from ..method.rule import NO_TRACKING, Gains
from ..model import checkpoint, distributed_checkpoint
from ..model.group_stepper import GroupStepper
from ..model.health import DIVERGENCE_ADVICE, check_parameters
from ..model.layout import Layout
from ..model.lockstep import Lockstep, Point
from ..model.regions import find_regions
from ..model.shards import lockstep_of_mesh
from ..model.shared import Shared
from ..model.stepper import Groups, Residuals, Stepper
from ..topology import Topology
from ..transport import Grouping, Phase, Rendezvous, VirtualRendezvous
from . import start
from .config import Options
from .consensus.averaging import Intent
from .consensus.rounds import Consensus
from .data import ledger
from .exchange import Exchange
from .loop.goal import Goal
from .loop.turns import Budget
from .metrics.averages import Averages, Sums
from .metrics.monitor import Monitor
from .progress import STEPS, Progress
from .replica_group import Findings, check_together, form_group, keeping_batch_norm_within
from .schedulers import Schedules
from .shutdown import signals
from .shutdown.lifetime import Lifetime
from .sync import Sync
from .usage import Usage

_MEASURE_EVERY = 10
_ALARMING_GROWTH = 1e8


class State(Enum):
    """A rank goes down this list, and back and forth between APART and AGREED. It may close from any state."""

    STARTING = auto()  # It is at the rendezvous, or linking up.
    REJOINED = auto()  # It holds a running job's model, which overrules whatever the script loads.
    READY = auto()  # It has taken no step.
    APART = auto()  # It has taken one since the last consensus.
    AGREED = auto()
    CLOSED = auto()


class Manager:
    """Making one opens the rendezvous, and `join` then links the ranks up. Only the training thread calls it.

    It must not keep its optimizer alive, whose end releases the links.

    Attributes:
        rank, size: this rank, and how many there are.
        steps: this rank's.
        budget: that of the shared loop that is running.
        seed: one that all ranks have.
    """

    def __init__(self, options: Options, process_group: Any, schedules: Schedules) -> None:
        self._options, self._rendezvous = options, start.open_rendezvous(process_group)
        self._world = None if isinstance(process_group, VirtualRendezvous) else process_group
        self.rank, self.size = (0, 1) if self._rendezvous is None else (self._rendezvous.rank, self._rendezvous.size)
        self.state, self.steps, self._schedules = State.STARTING, 0, weakref.proxy(schedules)
        self.progress, self._findings = Progress(self.rank, self.size), Findings()
        self.averages, self.sums = Averages(self.progress), Sums(self.progress)
        self.budget: Budget | None = None
        self._alarming_norm: float | None = None
        self._last_stats: dict[str, float] | None = None

    @contextlib.contextmanager
    def telling_errors(self) -> Iterator[None]:
        """The other ranks, which are starting too, raise them as well."""
        try:
            yield
        except Exception as error:
            if self._rendezvous is not None:
                self._rendezvous.fail(error)
            raise

    @torch.no_grad()
    def join(
        self, holder: Any, model: Any, buffers: Any, constraint: Projection | None, monitor: Callable[[], Monitor]
    ) -> None:
        """Wait for the other ranks. `holder` has the `param_groups`, and is wrapped if it is an optimizer.

        Raises:
            ValueError: the ranks' settings differ, or one of them has a bad argument.
        """
        self._holder, self._constraint, rendezvous, options = holder, constraint, self._rendezvous, self._options
        with contextlib.ExitStack() as releases:
            with self.telling_errors():
                shared = Shared(model, buffers, holder.param_groups)
                options.check(self.size)
                has_all = options.needed(self.size) == self.size
                self._group = form_group(rendezvous, options.sync_within, self._world, has_all=has_all)
                self.grouping = Grouping.consecutive(1) if rendezvous is None else rendezvous.grouping
                if self._group is not None and isinstance(rendezvous, Rendezvous):
                    releases.callback(self._group.close)
                    self._group.lockstep.on_idle = rendezvous.check_errors
                if self.grouping:
                    releases.enter_context(keeping_batch_norm_within(self._group, shared.sync_batch_norms))
                stepper, topology, gains = self._make_stepper(shared)
                self.monitor = monitor()
                releases.callback(self.monitor.close)
            links = start.connect(rendezvous, options, topology, gains, stepper, shared)
            self.topology, self.seed, self.has_rejoined = links.topology, links.seed, links.rejoined
            self.progress.ledger.is_late = links.rejoined
            self.state = State.REJOINED if links.rejoined else State.READY
            peers = rendezvous.global_ranks if isinstance(rendezvous, Rendezvous) else []
            self.sync = Sync(weakref.proxy(self), peers, is_outside=links.rejoined)
            self.consensus = Consensus(weakref.proxy(self))
            self._link_up(stepper, shared, links)
            self._take_progress()
            if self.transport is not None and self.has_rejoined:  # Or each start would train on the same batches.
                self.progress.position = self.transport.incarnations()[self.rank] - 1, 0
            self._at_close = releases.pop_all()
        if isinstance(rendezvous, Rendezvous) and shared.sync_batch_norms and not self.grouping:
            warnings.warn(
                "SyncBatchNorm makes a collective in every step, so all ranks go at the slowest one's pace. "
                'Pass sync_within="host", which keeps it to each host, or use BatchNorm: its statistics are averaged '
                "whenever the ranks agree on the model",
                RuntimeWarning,
                stacklevel=3,
            )

    def _link_up(self, stepper: Stepper, shared: Shared, links: start.Links) -> None:
        self.stepper, self.shared, self._gains, self.exchange = stepper, shared, links.gains, links.exchange
        self.transport = None if links.exchange is None else links.exchange.transport
        self._usage, self._lifetime, self._alone = Usage(stepper, self.transport), Lifetime(self.transport), False
        self.progress.move_to(self.transport, stepper.lockstep)
        self.sync.link_up()
        if self.grouping:
            stepper.lockstep.on_idle = self.sync.check_group

    @property
    def is_open(self) -> bool:
        return self._lifetime.is_open

    @property
    def has_company(self) -> bool:
        """Whether this rank is open, and one of several."""
        return self._lifetime.is_open and self.transport is not None

    @property
    def has_stepped(self) -> bool:
        return self.state in (State.APART, State.AGREED)

    @property
    def has_moved(self) -> bool:
        return self.state is State.APART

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

    def step(self) -> None:
        """Raises FloatingPointError, with nothing changed or sent, if a gradient or a parameter is not finite."""
        with signals.deferred():
            if any(param.requires_grad and param.grad is not None for _, param in self.stepper.layout.frozen):
                self.regroup()
            self._step(self._holder.param_groups)

    @torch.no_grad()
    def _step(self, groups: Groups) -> None:
        self.require_open("step")
        stepper, exchange = self.stepper, self.exchange
        goal = self.budget if isinstance(self.budget, Goal) and self.budget.tol is not None else None
        if self.lockstep:
            self._findings = check_together(stepper, None if self.transport is None else self.transport.node_ahead)
        else:
            stepper.check()
        stepper.linearise()
        if not self.has_stepped:
            self._take_progress()
            if self.has_rejoined and stepper.wrapped is not None:
                stepper.wrapped.join_late()
            if self.sync.is_outside:  # A framework that takes a rank back in sees to its schedulers.
                self._schedules.point_out_unfollowed(groups, self.progress.step)
        self.keep_schedules()
        unused = self._usage.count_step()
        if stepper.wrapped is not None:
            stepper.wrapped.unused = unused
        logs = self.monitor.begin_step(0.0 if exchange is None else exchange.pacer.waited)
        measure = logs or goal is not None or not self.steps % _MEASURE_EVERY or not self.has_stepped
        if exchange is None:
            stepper.step(groups, [], Plan(NO_TRACKING), measure=measure)
            self.progress.end_step()
        else:
            self._step_with(exchange, groups, measure)
        self.steps += 1
        self.state, self._schedules.give_progress = State.APART, False
        self.keep_schedules()
        if goal is not None:
            goal.observe(max(self.residuals), self.steps, stepper.strain())
        self._watch_growth()
        if self.grouping or not self.shared.sync_batch_norms:  # Or it has been said.
            self.sync.point_out_collectives()
        if logs:
            self.monitor.log(self.stats())

    def _take_progress(self) -> None:
        """A rank that joins a running job counts its steps on from the job's, whatever checkpoint it loads."""
        self.steps = int(self.lockstep.share(Point.STEP, self.steps).max())
        if self.has_rejoined:
            self.steps = max(self.steps, self.progress.step)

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
        if self.state is not State.REJOINED:
            return False
        self.state = State.READY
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
        if self._schedules.give_progress:
            self.progress.raise_to(self._schedules.furthest())
        self._schedules.advance_to(self.progress.step)

    def note_consensus(self) -> None:
        self.state = State.AGREED if self.has_stepped else self.state

    def prepare_loop(self, method: str) -> None:
        self.require_open(method)
        if isinstance(self._rendezvous, VirtualRendezvous):
            raise RuntimeError("simulated ranks have no loops of their own: use Cluster.turns()")
        self.follow_unfreezing()

    def begin_loop(self, budget: Budget) -> None:
        self.budget = budget
        with torch.no_grad():
            self.restore_given_model()
        self.keep_schedules()

    @contextlib.contextmanager
    def deferring(self) -> Iterator[None]:
        """Within the block a group's gradients only add up, as within DDP's `no_sync()`."""
        if (reducer := self.stepper.reducer) is None:
            yield
            return
        before, reducer.is_deferred = reducer.is_deferred, True
        try:
            yield
        finally:
            reducer.is_deferred = before

    def follow_unfreezing(self) -> None:
        """Call this where all ranks are at one point of the script."""
        if self.is_open and any(param.requires_grad for _, param in self.stepper.layout.frozen):
            self.regroup()

    @torch.no_grad()
    def regroup(self, undo: Callable[[], Any] = list) -> None:
        """Agree on the model, and start again with the parameters that are now trained. If they won't do, `undo`."""
        is_simulated = isinstance(self._rendezvous, VirtualRendezvous)
        try:
            self.require_open("add_param_group")
            if is_simulated or (self.budget is not None and not self.budget.may_regroup):
                where = "on a simulated rank" if is_simulated else "within a shared loop"
                raise RuntimeError(
                    f"a parameter cannot be added or unfrozen {where}: the ranks are at different steps, and all must "
                    "change the size of their messages at once. Do it between two loops or epochs, on every rank"
                )
            shared = self.shared.with_groups(self._holder.param_groups)
            stepper, topology, gains = self._make_stepper(shared)
        except BaseException:
            undo()
            raise
        with signals.deferred():
            while (summary := self.sync.agree(Intent.REGROUP)) is None:
                pass
            stats = self.stats()
            self._lifetime.close(Phase.DONE)
            self.stepper.close()
            try:
                if self._rendezvous is not None:
                    self._rendezvous = start.open_rendezvous(self._world)
                if self._rendezvous is not None:
                    self._rendezvous.grouping = self.grouping
                stepper.take_over(self.stepper)
                options = dataclasses.replace(self._options, min_ranks=len(summary.ranks))
                self._link_up(
                    stepper, shared, start.connect(self._rendezvous, options, topology, gains, stepper, shared)
                )
            except BaseException:
                self._last_stats, self.state = stats, State.CLOSED
                self._at_close.close()
                raise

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

    def validate(self, state_dict: Any) -> dict[str, Any]:
        """Return the checkpoint in the present format, or raise ValueError unless all of it can be loaded."""
        valid = checkpoint.validate(state_dict, self.stepper, self._holder.param_groups)
        try:
            if "asydagp" in valid and (rows := valid["asydagp"]["work"]["rows"]) != "":
                ledger.parse(rows)
        except (ValueError, KeyError, TypeError, RecursionError):
            raise ValueError(
                "the checkpoint does not fit, and nothing was loaded: its place in the data is damaged"
            ) from None
        return valid

    def save(self) -> dict[str, Any]:
        return checkpoint.save(self.stepper, self.rank, self.size, self._grouping_key, self.steps, self.progress.save())

    def spreader(self) -> Callable[[dict[str, Any]], dict[str, Any]]:
        """Return what turns this rank's checkpoint into the form for torch.distributed.checkpoint."""
        node, longest = (self.grouping.node[self.rank], len(self.grouping.groups)), max(self.stepper.lengths)
        is_possible = not self.stepper.shard or bool(self.grouping)

        def spread(saved: dict[str, Any]) -> dict[str, Any]:
            if not is_possible:
                raise NotImplementedError('for this, give a sharded AsyDAGP sync_within="host" and no process_group')
            return distributed_checkpoint.spread(saved, node, longest)

        return spread

    @property
    def _grouping_key(self) -> int:
        return 1 + zlib.crc32(str(self.grouping.groups).encode()) if self.grouping else 0

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> None:
        is_regrouped = saved["grouping"] != self._grouping_key
        own = saved["rank"] == self.rank and not is_regrouped
        with self.changing():
            checkpoint.restore(saved, self.stepper, trackers=own, master=self.state is not State.REJOINED)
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
        self.steps, self._schedules.give_progress, self._schedules.must_restore_lrs = steps, True, True
        self.progress.raise_to(steps)

    def resume_at(self, step: int, batches: int) -> None:
        """A framework says where its checkpoint stands. That counts only if it was not AsyDAGP's own."""
        if self._schedules.give_progress:
            self.progress.raise_to(step, batches)

    def release(self, *, failed: bool) -> None:
        """Let go of the links without waiting for anyone."""
        self.close(Phase.FAILED if failed else Phase.EXITED)

    def abandon(self) -> None:
        """End an optimizer that was dropped, or outlived its script, without `finish()`."""
        self._lifetime.abandon(self.close)

    def close(self, phase: Phase) -> None:
        if self.is_open:
            self._last_stats, self.state = self.stats(), State.CLOSED
            try:
                self._lifetime.close(phase)
            finally:
                self.stepper.close()
                self._at_close.close()

    def _make_stepper(self, shared: Shared) -> tuple[Stepper, Topology, Gains]:
        groups, inner = self._holder.param_groups, self._holder if isinstance(self._holder, Optimizer) else None
        layout, constraint = Layout(groups, shared.names), self._constraint
        check_parameters(layout)
        if self._group is None:
            lockstep, shard = lockstep_of_mesh(((entry.name, entry.param) for entry in layout.entries), self._world)
            stepper = Stepper(layout, find_regions(layout, groups, constraint), groups, inner, lockstep)
            stepper.shard = shard
        else:
            stepper = GroupStepper(layout, groups, inner, constraint, shared.models, self._group, self.grouping.slices)
        topology, gains = self._options.resolve(self.grouping, stepper.layout, wraps=inner is not None)
        stepper.try_out()
        return stepper, topology, gains
