"""What a framework's collectives ask of the loop that trains."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..job.live_collectives import live_ranks
from ..job.meetings import Collective
from ..job.member import Member
from ..job.waits import users_line
from ..optimizer import AsyDAGP


class Ranks:
    """The first optimizer that is open speaks for all of this process's."""

    def __init__(self) -> None:
        self.optimizers: list[AsyDAGP] = []
        self._calls: Counter[str] = Counter()  # By line, in this turn.

    @property
    def members(self) -> list[Member]:
        return [each._member for each in self.optimizers if each._member.has_company]

    @property
    def is_outside(self) -> bool:
        """If so, the script may be at an earlier epoch than the job, and must not overwrite that one's files."""
        return any(each._member.is_outside for each in self.optimizers)

    def add(self, optimizer: AsyDAGP) -> None:
        self.optimizers.append(optimizer)
        if (live := live_ranks()) is not None:
            optimizer._member.outlive_crashes(live)
        for member in self.members:
            member.accompany(self.members)

    def agree(self) -> None:
        """Give all ranks the same model, if they have trained since they last had."""
        if any(member.is_apart for member in self.members):
            for member in self.members:
                member.agree()

    def meet(self, kind: Collective) -> None:
        """Call this before a collective."""
        for member in self.members[:1]:
            member.meet(kind)

    @contextlib.contextmanager
    def deferring(self, is_deferred: bool = True) -> Iterator[None]:
        """DDP's `no_sync()`, for `sync_within`."""
        with contextlib.ExitStack() as stack:
            for member in self.members if is_deferred else ():
                stack.enter_context(member.deferring())
            yield

    def end(self) -> None:
        self.meet(Collective.END)
        for optimizer in self.optimizers:
            optimizer.finish()

    def logged(self, tensor: Any) -> Tensor | None:
        """If the tensor is only being logged, return each rank's latest, stacked, in place of a collective."""
        if not (isinstance(tensor, Tensor) and tensor.is_floating_point() and self.members and self._is_logged(tensor)):
            return None
        line = os.path.basename(users_line(sys._getframe()))[-100:]
        self._calls[line] += 1
        values = self.members[0].latest(f"{line} #{self._calls[line]}", tensor.flatten()[0].item())
        return tensor.new_tensor(values).view(-1, *[1] * tensor.ndim).expand(-1, *tensor.shape).clone()

    def _is_logged(self, tensor: Tensor) -> bool:
        raise NotImplementedError


def is_world(group: Any) -> bool:
    return group is None or group is torch.distributed.group.WORLD


def reduced(stack: Tensor, operation: Any) -> Tensor:
    """`operation` is a `ReduceOp` or its name. None is the sum."""
    name = str(getattr(operation, "name", operation)).lower()
    functions = {"mean": torch.mean, "avg": torch.mean, "max": torch.amax, "min": torch.amin, "product": torch.prod}
    return functions.get(name, torch.sum)(stack, 0)  # type: ignore[operator]
