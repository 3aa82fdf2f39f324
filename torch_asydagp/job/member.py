"""A rank as `AsyDAGP` and the integrations see it. They use nothing else of a rank's."""

import contextlib
import dataclasses
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch.optim import Optimizer

from ..constraints.base import Projection
from ..method.rule import Gains
from ..model.group_stepper import GroupStepper
from ..model.health import check_parameters
from ..model.layout import Layout
from ..model.regions import find_regions
from ..model.shards import lockstep_of_mesh
from ..model.shared import Shared
from ..model.stepper import Stepper
from ..topology import Topology
from ..transport import Grouping, Meeting, VirtualMeeting
from . import signals, start
from .admission import Admission
from .agreements import Agreements
from .counted import CountedSteps
from .ending import Intent, Summary
from .groups import form_group, keeping_batch_norm_within
from .leftover_ddp import LeftoverDDP
from .live_ranks import LiveRanks
from .looks import Looks
from .meetings import Collective, Meetings
from .monitor import Monitor
from .progress import STEPS
from .rank import Rank
from .schedules import Schedules
from .triggers import Triggers
from .work import Work


class Member:
    """Making one opens the meeting of the ranks. `join` then links them up.

    Attributes:
        number, size: this rank, and how many there are.
        work, schedules, triggers, looks: its loops, followed schedulers, flags, and looks at the model.
        admission: its way back into the script's collectives, if they outlive a crash.
        rank, stepper, topology: for `AsyDAGP` alone.
    """

    def __init__(self, options: start.Options, process_group: dist.ProcessGroup | VirtualMeeting | None) -> None:
        self._options, self._meeting = options, start.open_meeting(process_group)
        self._world = None if isinstance(process_group, VirtualMeeting) else process_group
        self.number, self.size = (0, 1) if self._meeting is None else (self._meeting.rank, self._meeting.size)
        self.schedules, self._companions = Schedules(), list[Work]()

    @contextlib.contextmanager
    def telling_errors(self) -> Iterator[None]:
        """The other ranks, which are starting too, raise them as well."""
        try:
            yield
        except Exception as error:
            if self._meeting is not None:
                self._meeting.fail(error)
            raise

    @torch.no_grad()
    def join(
        self, holder: Any, model: Any, buffers: Any, constraint: Projection | None, monitor: Callable[[], Monitor]
    ) -> None:
        """`holder` has the `param_groups`. If it is an optimizer, it is wrapped."""
        self._holder, self._constraint, meeting, options = holder, constraint, self._meeting, self._options
        with contextlib.ExitStack() as releases:
            with self.telling_errors():
                shared = Shared(model, buffers, holder.param_groups)
                options.check(self.size)
                has_all = options.needed(self.size) == self.size
                self._group = form_group(meeting, options.sync_within, self._world, has_all=has_all)
                self._grouping = Grouping.consecutive(1) if meeting is None else meeting.grouping
                if self._group is not None and isinstance(meeting, Meeting):
                    releases.callback(self._group.close)
                    self._group.lockstep.on_idle = meeting.check_errors
                if self._grouping:
                    releases.enter_context(keeping_batch_norm_within(self._group, shared.sync_batch_norms))
                stepper, topology, gains = self._make_stepper(shared)
                releases.callback((watcher := monitor()).close)
            params = (entry.param for entry in stepper.layout.entries)
            leftover = LeftoverDDP(params, self._world) if isinstance(meeting, Meeting) else None
            links = start.connect(meeting, options, topology, gains, stepper, shared)
            self.topology = links.topology
            peers = meeting.global_ranks if isinstance(meeting, Meeting) else []
            self.rank = Rank(self.number, self.size, peers, stepper, shared, links, watcher, self.schedules, leftover)
            self.rank.at_close.push(releases.pop_all())
        schedules = self.schedules  # Nothing below may hold this member, whose end releases the links.
        self._agreements = Agreements(self.rank, lambda: schedules.scripts_lr(holder.param_groups))
        self._meetings = Meetings(self.rank, self._agreements)
        self.looks = Looks(self.rank, self._meetings)
        self.work = Work(self.rank, self._meetings, self.schedules)
        self.triggers = Triggers(self.rank.progress)
        self.admission: Admission | None = None
        weakref.finalize(self, self.rank.abandon)
        if leftover is not None:
            leftover.look()
        if peers and shared.sync_batch_norms and not self._grouping:
            warnings.warn(
                "SyncBatchNorm makes a collective in every step, so all ranks go at the slowest one's pace. "
                'Pass sync_within="host", which keeps it to each host, or use BatchNorm: its statistics are averaged '
                "whenever the ranks agree on the model",
                RuntimeWarning,
                stacklevel=3,
            )

    @property
    def stepper(self) -> Stepper:
        return self.rank.stepper

    def step(self) -> None:
        with signals.deferred():
            if any(param.requires_grad and param.grad is not None for _, param in self.stepper.layout.frozen):
                self.regroup()
            self.rank.step(self._holder.param_groups)

    def finish(self) -> Summary:
        self.work.forget_cursor()
        return self._agreements.finish()

    def follow_unfreezing(self) -> None:
        """Call this where all ranks are at one point of the script, and none is within a shared loop."""
        if self.rank.is_open and any(param.requires_grad for _, param in self.stepper.layout.frozen):
            self.regroup()

    @torch.no_grad()
    def regroup(self, undo: Callable[[], Any] = list) -> None:
        """Agree on the model, and start again with the parameters that are now trained. If they won't do, `undo`."""
        rank, meeting = self.rank, self._meeting
        try:
            rank.require_open("add_param_group")
            if any(each.is_in_loop for each in (self.work, *self._companions)) or isinstance(meeting, VirtualMeeting):
                where = "on a simulated rank" if isinstance(meeting, VirtualMeeting) else "within a shared loop"
                raise RuntimeError(
                    f"a parameter cannot be added or unfrozen {where}: the ranks are at different steps, and all must "
                    "change the size of their messages at once. Do it between two loops or epochs, on every rank"
                )
            shared = rank.shared.with_groups(self._holder.param_groups)
            stepper, topology, gains = self._make_stepper(shared)
        except BaseException:
            undo()
            raise
        with signals.deferred():
            while (summary := self._agreements.agree(Intent.REGROUP)) is None:
                pass
            with rank.unlinked():
                self._meeting = start.open_meeting(self._world) if meeting is not None else None
                if self._meeting is not None:
                    self._meeting.grouping = self._grouping
                stepper.take_over(self.stepper)
                options = dataclasses.replace(self._options, min_ranks=len(summary.ranks))
                rank.link_up(stepper, shared, start.connect(self._meeting, options, topology, gains, stepper, shared))
        self.work.tell_loops()

    # For the integrations

    @property
    def has_company(self) -> bool:
        """Whether this rank is open, and one of several."""
        return self.rank.has_company

    @property
    def is_apart(self) -> bool:
        """Whether it has trained since the ranks last agreed on the model."""
        return self.rank.has_company and self.rank.is_apart

    @property
    def steps(self) -> int:
        return self.rank.steps

    @property
    def turns(self) -> int:
        return self.rank.progress.turns

    def count_turn(self) -> None:
        self.rank.count_turn()

    def accompany(self, others: Sequence["Member"]) -> None:
        """Name all of this process's optimizers, so that a wait in this one serves their agreements too."""
        self._companions = [each.work for each in others]
        self._meetings.companions = [each._meetings for each in others]

    def outlive_crashes(self, live: LiveRanks) -> None:
        """The script's collectives are among these ranks."""
        if self.has_company and self.size == live.size:
            self.admission = Admission(self.rank, self._meetings, live)

    @property
    def is_outside(self) -> bool:
        """Whether the script's collectives go on without this rank. See `LiveRanks`."""
        return self.rank.is_outside

    @property
    def has_rejoined(self) -> bool:
        return self.rank.has_rejoined

    def agree(self, *, even_if_outside: bool = False) -> None:
        """Give all ranks the same model. This waits for the live ranks."""
        if even_if_outside or not self.rank.is_outside:
            self._meetings.agree()

    def meet(self, kind: Collective) -> None:
        """Call this before a collective. It waits for all ranks, and raises if one cannot come."""
        self._meetings.meet(kind)

    def latest(self, name: str, value: float) -> list[float]:
        """Return every rank's latest value of that name, with no waiting. One that has none counts as their mean."""
        return self.rank.averages.by_rank(name, value)

    def counted_steps(self, loader: Iterable[Any], first_step: int) -> CountedSteps:
        return CountedSteps(self.rank, self._meetings, loader, first_step)

    @contextlib.contextmanager
    def passing(self) -> Iterator[None]:
        """Within the block a step is counted, but not taken."""
        self.rank.is_passing = True
        try:
            yield
        finally:
            self.rank.is_passing = False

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

    @property
    def agreed_progress(self) -> int:
        """The job's step when the ranks last agreed or loaded a checkpoint. All have the same value."""
        return self.rank.progress.agreed[STEPS] // self.size

    def abort(self) -> None:
        """Tell the others that this rank has failed, and let go of the links."""
        self.rank.release(failed=True)

    def _make_stepper(self, shared: Shared) -> tuple[Stepper, Topology, Gains]:
        groups, inner = self._holder.param_groups, self._holder if isinstance(self._holder, Optimizer) else None
        layout, constraint = Layout(groups, shared.names), self._constraint
        check_parameters(layout)
        if self._group is None:
            lockstep, shard = lockstep_of_mesh(((entry.name, entry.param) for entry in layout.entries), self._world)
            stepper = Stepper(layout, find_regions(layout, groups, constraint), groups, inner, lockstep)
            stepper.shard = shard
        else:
            stepper = GroupStepper(layout, groups, inner, constraint, shared.models, self._group, self._grouping.slices)
        topology, gains = self._options.resolve(self._grouping, stepper.layout, wraps=inner is not None)
        stepper.try_out()
        return stepper, topology, gains
