"""Resuming when some ranks have no checkpoint, or a much older one. They take the model of those that have.

A model's *origin* is 1 + the step of the checkpoint that it goes back to, or 0. A rank tells its own before it first
steps or agrees, and waits for nobody. The updates of an outdated origin count for nothing.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..model.checkpoint import mark_of
from ..model.lockstep import Point
from ..model.shards import local
from ..support.memory import overwrite
from ..transport import Topic, Transport
from .states import State

if TYPE_CHECKING:
    from .manager import Manager

_ORIGIN = Topic("origin", int)
_OUTDATED = 0.8  # Ranks save at their own moments, and files a little apart serve as they are.
_WORTH_KEEPING_BYTES = 256 << 20


def is_outdated(origin: float, newest: float) -> bool:
    return origin < _OUTDATED * newest


class Origin:
    """That of this rank's model, among the others'."""

    def __init__(self, transport: Transport) -> None:
        self._transport, self._own, self._follows = transport, 0, False

    @property
    def own(self) -> int:
        return self._newest if self._follows else self._own

    def tell(self, origin: int | None) -> None:
        """None is that of a rank that has been given a running job's model."""
        self._own, self._follows = origin or 0, origin is None
        if self.own:
            self._transport.post(_ORIGIN, self.own)

    def catch_up(self) -> None:
        self.tell(self._newest)

    def outdates(self, origin: float) -> bool:
        return is_outdated(origin, self._newest)

    def newer_node(self) -> int | None:
        """Return an in-neighbour to take the model from, if this rank's is outdated."""
        if not (newest := self._newest) or not is_outdated(self.own, newest):
            return None
        transport, origins = self._transport, self._transport.posts(_ORIGIN)
        near = transport.view.membership.active.intersection(transport.view.graph.pred[transport.rank])
        return min(
            (transport.grouping.node[peer] for peer in near if not self.outdates(origins.get(peer, 0))), default=None
        )

    @property
    def _newest(self) -> int:
        return max(self._transport.posts(_ORIGIN).values(), default=0)


class Resuming:
    """Make it before the start, which may overwrite a model that the script has loaded already. It keeps a copy."""

    def __init__(self, manager: "Manager", trained: Sequence[Tensor], untrained: Sequence[Tensor]) -> None:
        self._manager, self._origin, self._is_declared = manager, 0, False
        if sum(each.nbytes for each in untrained) > max(_WORTH_KEEPING_BYTES, sum(each.nbytes for each in trained)):
            untrained = [each for each in untrained if not isinstance(each, torch.nn.Parameter)]  # A pretrained base.
        tensors = [*trained, *untrained] if manager.size > 1 else []
        self._mark, self._before = mark_of(trained), [(each, local(each).to("cpu", copy=True)) for each in tensors]

    def note_start(self) -> None:
        self._job_step = self._manager.progress.step
        self._before = [(each, old) for each, old in self._before if not torch.equal(local(each).cpu(), old)]

    def note_load(self, step: int, mark: int | None) -> None:
        """The optimizer has loaded the checkpoint of a model with this `mark`. A running job's may be newer."""
        manager = self._manager
        if self._is_declared or (manager.has_rejoined and not is_outdated(1 + self._job_step, 1 + step)):
            return
        self._origin, manager.state = 1 + step, State.READY
        if mark == self._mark and mark != mark_of(manager.parameters):
            for each, old in self._before:
                overwrite(local(each), old)

    def declare(self) -> None:
        """Call this before each step and consensus, with the whole group."""
        if self._is_declared:
            return
        manager, stepper, self._is_declared, self._before = self._manager, self._manager.stepper, True, []
        origins = manager.lockstep.share(Point.STEP, self._origin)[:, 0]
        if origins.min() < (origin := int(origins.max())):
            if stepper.shard and is_outdated(origins.min(), origin):
                raise ValueError("only some shards of this model have loaded a checkpoint, or some a much older one")
            stepper.share([*manager.parameters, *manager.untrained], int(origins.argmax()))
            manager.state = State.READY
        if manager.exchange is not None:
            if origin:  # Others may now ask for x.
                with manager.changing():
                    stepper.gather()
            manager.exchange.origin.tell(None if manager.has_rejoined and not origin else origin)
