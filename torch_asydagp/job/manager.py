"""A rank's life, from the rendezvous to the release of its links. `AsyDAGP` and the integrations use nothing else."""

import contextlib
import dataclasses
import math
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ..constraints.base import Projection
from ..method.rule import Gains
from ..model.left_out import LeftOut
from ..model.lockstep import Lockstep, Point
from ..model.shared import Shared
from ..model.stepper import Stepper
from ..topology import Topology
from ..transport import Grouping, Phase, Rendezvous, VirtualRendezvous
from . import start
from .config import Options
from .consensus.rounds import Consensus
from .consensus.summary import Intent
from .data.sizes import LoaderSize
from .loop.turns import Budget
from .metrics.averages import Averages, Sums
from .metrics.monitor import Monitor
from .progress import BATCHES, STEPS, TAKEN, Progress
from .replica_group import form_group, keeping_batch_norm_within
from .resuming import Resuming
from .schedulers import Schedules
from .shutdown import signals
from .shutdown.lifetime import Lifetime
from .states import State
from .stepping import Stepping
from .sync import Stalls, Sync


class Manager:
    """Making one opens the rendezvous, and `join` then links the ranks up. Only the training thread calls it.

    It must not keep its optimizer alive, whose end releases the links.

    Attributes:
        rank, size: this rank, and how many there are.
        holder: what has the `param_groups`.
        steps, taken: the number of this rank's next step, and the steps that it took. They differ after a rejoin.
        early_batches: the job's in the first half of an epoch, or of a loop over less, if that is known.
        is_spare: whether the others can read its rows.
        untrained: what is shared beside the parameters.
        budget: that of the shared loop that is running.
        max_steps: the cap on `taken` in the latest loop, if it has one.
        seed: one that all ranks have.
    """

    def __init__(self, options: Options, process_group: Any, schedules: Schedules) -> None:
        self._options, self._rendezvous = options, start.open_rendezvous(process_group)
        self._world = None if isinstance(process_group, VirtualRendezvous) else process_group
        self.rank, self.size = (0, 1) if self._rendezvous is None else (self._rendezvous.rank, self._rendezvous.size)
        self.state, self.steps, self.schedules = State.STARTING, 0, weakref.proxy(schedules)
        self.progress, self.stalls = Progress(self.rank, self.size), Stalls(weakref.proxy(self))
        self.averages, self.sums = Averages(self.progress), Sums(self.progress)
        self.budget: Budget | None = None
        self.max_steps: int | None = None
        self.loader_size: LoaderSize | None = None
        self.taken, self.early_batches, self.is_spare = 0, 0.0, False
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
        self,
        holder: Any,
        model: Any,
        buffers: Any,
        local: Any,
        constraint: Projection | None,
        monitor: Callable[[], Monitor],
    ) -> None:
        """Wait for the other ranks. `holder` has the `param_groups`, and is wrapped if it is an optimizer.

        Raises:
            ValueError: the ranks' settings differ, or one of them has a bad argument.
        """
        self.holder, self._constraint, rendezvous, options = holder, constraint, self._rendezvous, self._options
        with contextlib.ExitStack() as releases:
            with self.telling_errors():
                shared = Shared(model, buffers, local, holder.param_groups)
                options.check(self.size)
                if rendezvous is not None:
                    rendezvous.expect(options.needed(self.size))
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
                self.untrained = shared.untrained(stepper.layout)
                trained = [entry.param for entry in stepper.layout.entries]
                self.resuming = Resuming(weakref.proxy(self), trained, self.untrained)
                self.left_out = LeftOut(shared, is_watched=model is None and self.size > 1)
                releases.callback(self.left_out.close)
            links = start.connect(rendezvous, options, topology, gains, stepper, shared)
            self.topology, self.seed, self.has_rejoined = links.topology, links.seed, links.rejoined
            self.progress.ledger.is_late = links.rejoined
            self.state = State.REJOINED if links.rejoined else State.READY
            peers = rendezvous.global_ranks if isinstance(rendezvous, Rendezvous) else []
            self.sync = Sync(weakref.proxy(self), peers, is_outside=links.rejoined)
            self.consensus = Consensus(weakref.proxy(self), needs_sets=options.on_lost is None)
            self._link_up(stepper, shared, links)
            self.take_progress()
            self.resuming.note_start()
            if self.transport is not None and self.has_rejoined:
                self.taken = max(self.progress.by_rank(row)[self.rank] for row in (STEPS, TAKEN))
                # Or each start would train on the same batches.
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
        self.stepping, self._lifetime = Stepping(weakref.proxy(self)), Lifetime(self.transport)
        self.progress.move_to(self.transport, stepper.lockstep)
        self.sync.link_up()
        self.share_rows(self.is_spare)
        if self.grouping:
            stepper.lockstep.on_idle = self.stalls.check_group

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
    def parameters(self) -> list[torch.Tensor]:
        return [entry.param for entry in self.stepper.layout.entries]

    def require_open(self, method: str) -> None:
        self._lifetime.require_open(method)

    @property
    def gains(self) -> Gains:
        return self._gains if self.exchange is None else self.exchange.policy.gains

    def step(self) -> None:
        """Raises FloatingPointError if a gradient or a parameter is not finite. See `Stepper.check`."""
        if self.stepper.layout.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "step() cannot be captured in a CUDA graph, since each one goes by what has come from the other ranks. "
                "Capture the forward and backward passes, and call step() after each replay"
            )
        if self.budget is not None and self.max_steps is not None and self.taken >= self.max_steps:
            raise RuntimeError(
                f"rank {self.rank} has taken its max_steps of {self.max_steps}; nothing was changed or sent"
            )
        with signals.deferred():
            if any(param.requires_grad and param.grad is not None for _, param in self.stepper.layout.frozen):
                self.regroup()
            self.require_open("step")
            self.stepping.take(self.holder.param_groups)

    def take_progress(self) -> None:
        """A rank that joins a running job counts its steps on from the job's, whatever checkpoint it loads."""
        self.steps = int(self.lockstep.share(Point.STEP, self.steps).max())
        if self.has_rejoined:
            self.steps = max(self.steps, self.progress.step)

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

    def keep_schedules(self) -> None:
        if self.schedules.give_progress:
            self.progress.raise_to(self.schedules.furthest())
        has_just_begun = self.progress.total(BATCHES) < self.early_batches
        self.schedules.advance_to(self.progress.step, has_just_begun=has_just_begun)

    def note_consensus(self) -> None:
        self.state = State.AGREED if self.has_stepped else self.state

    def share_rows(self, is_shared: bool) -> None:
        self.is_spare = is_shared
        if isinstance(self._rendezvous, Rendezvous) and self.transport is not None:
            self.transport.set_spare(is_shared)

    def count_by(self, size: LoaderSize | None) -> None:
        """From now on this rank counts by that loader, unless it has a `weight`. With none, all count equally."""
        self.loader_size = size
        self.tell_weight()

    def tell_weight(self) -> None:
        if self.exchange is not None:
            counts = (None, None) if self.loader_size is None else self.loader_size.counts(self.progress.epoch_length)
            self.exchange.weights.count_loader(*counts)

    def prepare_loop(self, method: str) -> None:
        self.require_open(method)
        if isinstance(self._rendezvous, VirtualRendezvous):
            raise RuntimeError("simulated ranks have no loops of their own: use Cluster.turns()")
        self.follow_unfreezing()

    def begin_loop(self, budget: Budget, max_steps: int | None) -> None:
        self.budget, self.max_steps, self.progress.is_counting = budget, max_steps, True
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
            shared = self.shared.with_groups(self.holder.param_groups)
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
                if isinstance(self._rendezvous, Rendezvous):
                    self._rendezvous = start.open_rendezvous(self._world, self._rendezvous)
                if self._rendezvous is not None:
                    self._rendezvous.grouping = self.grouping
                stepper.take_over(self.stepper)
                self.untrained = shared.untrained(stepper.layout)
                options = dataclasses.replace(self._options, min_ranks=len(summary.ranks))
                self._link_up(
                    stepper, shared, start.connect(self._rendezvous, options, topology, gains, stepper, shared)
                )
            except BaseException:
                self._last_stats, self.state = stats, State.CLOSED
                self._at_close.close()
                raise

    def stats(self) -> dict[str, float]:
        return self.stepping.stats() if self._last_stats is None else dict(self._last_stats)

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
                if self._group is not None and phase == Phase.DONE:
                    self._group.finish()
                self._at_close.close()

    def _make_stepper(self, shared: Shared) -> tuple[Stepper, Topology, Gains]:
        stepper = start.make_stepper(self.holder, shared, self._constraint, self._group, self.grouping, self._world)
        topology, gains = self._options.resolve(self.grouping, stepper.layout, wraps=stepper.wrapped is not None)
        stepper.try_out()
        stepper.clipper.max_norm = float(self._options.max_grad_norm or math.inf)
        return stepper, topology, gains
