"""What every framework needs: wrapping its optimizers, agreeing on the model, and taking a restarted rank back in."""

import base64
import contextlib
import functools
import inspect
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from ..job.consensus.summary import Intent
from ..job.manager import Manager
from ..job.process_group import MemberLostError, World, as_launched, live_world
from ..job.sync import Admission
from ..model.loaded_early import disown
from ..model.local import Local
from ..model.shards import is_sharded
from ..model.together import held_by
from ..optimizer import AsyDAGP
from ..transport import Phase
from . import _plain_data

_Result = TypeVar("_Result")
_OPTION_NAMES = frozenset(inspect.signature(AsyDAGP).parameters) - {"params_or_optimizer", "lr"}
_WORTH_SAYING_SHARE, _WORTH_SAYING_SECONDS = 0.2, 1.0
_SERVE, _GIVE_UP, _COME_IN = range(3)


class Ranks:
    """One process's optimizers. The first that is open speaks for all.

    Attributes:
        counts_steps: whether the framework does, and steps the schedulers.
        world: the members of the script's collectives, if those outlive a crash.
    """

    counts_steps = True

    def __init__(self, arguments: dict[str, Any]) -> None:
        """AsyDAGP's options are taken out of `arguments`, which leaves the framework's own."""
        self.options = {name: arguments.pop(name) for name in _OPTION_NAMES & arguments.keys()}
        # Each optimizer reads them anew, and so does the loading of a checkpoint.
        self.options |= {name: list(value) for name, value in self.options.items() if isinstance(value, Iterator)}
        self.optimizers: list[AsyDAGP] = []
        self.world: World | None = None
        self._training_since: float | None = None
        self._has_warned = False

    @property
    def managers(self) -> list[Manager]:
        return [each._manager for each in self.optimizers if each._manager.is_open]

    @property
    def rank(self) -> int:
        """This rank's number as launched, which a loss does not change."""
        return self.world.rank if self.world else dist.get_rank() if dist.is_initialized() else 0

    @property
    def size(self) -> int:
        """The number of ranks as launched."""
        return self.world.size if self.world else dist.get_world_size() if dist.is_initialized() else 1

    @property
    def is_outside(self) -> bool:
        """If so, the script is behind the job, and must not overwrite that one's files."""
        return self.world is not None and not self.world.members

    def connect(self, renumber: Callable[[int, int], None]) -> None:
        """Call this once the process group exists. `renumber` is told this rank's number, and the number of ranks."""
        world = live_world(**{name: value for name, value in self.options.items() if name == "lost_after"})
        if world is not None and world is not self.world:
            self.world = world
            world.on_change.append(lambda: renumber(*world.numbering))
            world.on_leave.append(weakly(self.close, Phase.LEFT))
            renumber(*world.numbering)

    def wrap(self, optimizer: Optimizer, models: list[nn.Module]) -> Any:
        """Return what to step in its place. One that holds an AsyDAGP stays. All ranks call this in one order."""
        if (held := ours(optimizer)) is not None and held is not optimizer:
            self.wrap(held, models)
            return optimizer
        if any(map(is_sharded, params_of(optimizer))):
            raise ValueError(
                "the model is sharded, and this framework's checkpoints would hold only rank 0's shards. "
                "Leave out fully_shard, or train in a loop of your own and save with torch.distributed.checkpoint"
            )
        if isinstance(optimizer, AsyDAGP) and self.options:
            raise ValueError(f"the optimizer is an AsyDAGP already, so {', '.join(self.options)} would have no effect")
        if not isinstance(optimizer, AsyDAGP):
            options: dict[str, Any] = {"model": models if trains(optimizer, models) else None, **self.options}
            if self.world is not None and self.world.has_lost_a_member and self._training_since is not None:
                options["min_ranks"] = self.world.numbering[1]
            if self.counts_steps:
                disown(optimizer)
            if options["model"] is None:  # Most of what is local is then another optimizer's.
                own = Local(options.get("local"), []).tensors()
                options["local"] = [param for param in params_of(optimizer) if param in own]
            with as_launched():
                optimizer = AsyDAGP(optimizer, **options | {name: self._own(name) for name in ("constraint", "weight")})
        self.optimizers.append(optimizer)
        optimizer._schedules.hears_calls = not self.counts_steps
        if self.world is not None and (manager := optimizer._manager).size == self.world.size:
            self.world.mates = list(manager.grouping.group_of(manager.rank))
            manager.sync.is_outside = self.is_outside
        return optimizer

    def average(self, name: str, value: Any) -> float:
        if not self.optimizers:
            raise RuntimeError("average() needs an optimizer that has been set up")
        return self.optimizers[0].average(name, value)

    def count_alike(self) -> None:
        """Have the loader by which the first optimizer's gradient counts weigh the others' too."""
        for manager in (managers := self.managers)[1:]:
            manager.count_by(managers[0].loader_size)

    def note_training(self) -> None:
        """A step is under way, so the set-up or an evaluation is over."""
        self._training_since = self._training_since or time.monotonic()
        if self.world is not None:
            self.world.check_membership()
            self.world.dealt_to = []
            self.world.begin_stretch("")

    def point_out_waiting(self, advice: str) -> None:
        if not self._has_warned and self._training_since is not None and (managers := self.managers):
            waited, lasted = managers[0].sync.waited, time.monotonic() - self._training_since
            if waited > max(_WORTH_SAYING_SECONDS, _WORTH_SAYING_SHARE * lasted):
                self._has_warned = True
                message = f"rank {self.rank} has waited for slower ranks for {waited:.1f} of {lasted:.1f} s. {advice}"
                warnings.warn(message, RuntimeWarning, stacklevel=2)

    @contextlib.contextmanager
    def deferring(self, is_deferred: bool = True) -> Iterator[None]:
        """DDP's `no_sync()`, for `sync_within`."""
        with contextlib.ExitStack() as stack:
            for manager in self.managers if is_deferred else ():
                stack.enter_context(manager.deferring())
            yield

    def agree(self) -> None:
        """Give all ranks the same model, if they have trained since they last had. Every rank must call this."""
        if (managers := self.managers) and managers[0].sync.is_apart and not self.is_outside:
            if self.world is not None and managers[0].sync.admission is not None:
                self.world.barrier()  # Another member may be in a sync there, to admit a rank.
            managers[0].sync.agree()
            self._follow_consensus()

    def agree_if_all_come(self) -> None:
        """Call this where a script may be about to look at the model, on any of the ranks."""
        if (managers := self.managers) and managers[0].sync.agree_if_all_come():
            self._follow_consensus()

    def retrying(self, collective: Callable[..., _Result], *args: Any, **kwargs: Any) -> _Result:
        """If a rank is lost during the call, make it again among the others. An evaluation would lack its rows."""
        while True:
            try:
                return collective(*args, **kwargs)
            except MemberLostError as error:
                if not error.may_repeat:
                    raise

    def finish(self) -> None:
        if len(self.managers) > 1:  # A rank in one optimizer's finish() could not serve another's consensus.
            self.agree()
        with contextlib.ExitStack() as stack:  # Each one, even if an earlier one raises.
            for optimizer in reversed(self.optimizers):
                if optimizer._manager.is_open:
                    stack.callback(optimizer.finish)

    def close(self, phase: Phase = Phase.FAILED) -> None:
        """Let go of the links without waiting for anyone."""
        for manager in self.managers:
            manager.close(phase)

    @contextlib.contextmanager
    def admitting(self, place: str, state: Callable[[], Any]) -> Iterator[Admission | None]:
        """Within the block, a shared loop takes in the ranks that wait at `place`, and gives them `state()`."""
        sync = self.managers[0].sync
        if (world := self.world) is not None:
            run = functools.partial(world.admit, place, lambda: _plain_data.pack([sync.state(), state()]))
            sync.admission = Admission(functools.partial(world.is_admission_due, place), run)
        try:
            yield sync.admission
        finally:
            sync.admission = None

    def wait_for_admission(self, place: str, has_missed_it: Callable[[], bool] = bool) -> Any:
        """For a rank that is outside. Return the leader's state, or None if it leads itself or `has_missed_it`."""
        world, (lead, *others) = self.world, self.managers
        assert world is not None and lead.transport is not None
        phases = lead.transport.phases

        def has_training_ended() -> bool:
            return any(Phase.TRAINING < phase <= Phase.EXITED for phase in phases())

        def decide() -> int | None:
            if world.has_answer():
                return _COME_IN
            if has_training_ended() or has_missed_it():
                return _GIVE_UP
            return _SERVE if any(each.sync.askers() for each in others) else None

        world.ask_for_admission(place)
        while (answer := lead.sync.wait_for(decide, bool)) == _SERVE:
            for each in others:
                each.sync.serve_those_waiting()
        if answer == _GIVE_UP and not world.withdraw():
            if has_training_ended():
                self.finish()
                self.leave("the other ranks have finished training")
            return None
        text = world.come_inside()
        for each in (lead, *others):
            each.sync.is_outside = False
        sync_state, state = _plain_data.unpack(base64.b64decode(text)) if text else (lead.sync.state(), None)
        lead.sync.adopt(sync_state)
        return state

    def leave(self, reason: str) -> NoReturn:
        assert self.world is not None
        self.world.leave(reason)

    def _own(self, name: str) -> Any:
        """Return this option. It may be a list or dict by rank, since a script may be read before its rank is known."""
        rank, size, value = self.rank, self.size, self.options.get(name)
        if isinstance(value, list | tuple):
            if len(value) != size:
                raise ValueError(f"a list of {name}s needs one for each of the {size} ranks, got {len(value)}")
            return value[rank]
        if isinstance(value, Mapping):
            if strays := [key for key in value if key not in range(size)]:
                raise ValueError(f"there is a {name} for rank {strays[0]!r}, but the ranks are 0 to {size - 1}")
            return value.get(rank)
        return value

    def _follow_consensus(self) -> None:
        lead, *others = self.managers
        if Intent.FINISH not in (intents := lead.consensus.intents).values():
            for manager in others:
                manager.sync.agree()
            if self.world is not None and any(intents.get(rank) != Intent.GO_ON for rank in self.world.members):
                self.world.barrier()  # An evaluation may follow, whose rows must be dealt to the live ranks.


def ours(optimizer: Optimizer) -> AsyDAGP | None:
    """Return the AsyDAGP that it is, or holds."""
    return next((each for each in (optimizer, *held_by(optimizer)) if isinstance(each, AsyDAGP)), None)


def weakly(method: Callable[..., None], *args: Any) -> Callable[..., None]:
    """Return a callback that calls the bound method with these arguments, and does not keep its object alive."""
    reference = weakref.WeakMethod(method)
    return lambda *_: None if (alive := reference()) is None else alive(*args)


def trains(optimizer: Optimizer, models: list[nn.Module]) -> bool:
    known = {param for model in models for param in model.parameters()}
    return not known.isdisjoint(params_of(optimizer))


def params_of(optimizer: Optimizer) -> list[torch.Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def lrs_of(optimizers: Sequence[Optimizer]) -> list[float]:
    return [float(group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]
