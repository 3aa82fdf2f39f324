"""The few numbers by which the ranks of a group decide alike. Each of them hears of the job on its own."""

import math
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from enum import Enum
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

_WIDTH = 10  # Every exchange has one size, so that ranks at different points can tell, where gloo would abort.
_IDLE_AFTER = timedelta(seconds=0.25)


class Point(Enum):
    """Where in the script a rank is."""

    START = "making its AsyDAGP"
    STEP = "in step()"
    TURN = "between two turns of a loop"
    WAIT = "waiting for the other ranks"
    AGREEMENT = "agreeing on the model"
    FINISH = "in finish(), or adding parameters"


_POINTS = list(Point)


class Lockstep:
    """The ranks that take every step together: those of all `groups`. With none, it is this rank alone.

    Attributes:
        job_steps: the highest of their `count_steps()` at the last exchange.
        on_idle: it is called now and then while an exchange lasts, and may raise.
        reductions: the backward passes whose gradients they have begun to average.
        held_since: when this rank began to wait for the others, if it does.
        channel: the group that carries a device's tensors, if `groups` are for the host's.
    """

    def __init__(self, groups: Sequence[dist.ProcessGroup] = (), device: str = "cpu") -> None:
        self._groups, self._device, self._has_company = groups, device, bool(groups)
        self.count_steps: Callable[[], int] = int
        self.on_idle: Callable[[], Any] = int
        self.job_steps = self.reductions = 0
        self.held_since: float | None = None
        self.channel: Callable[[torch.device], dist.ProcessGroup] | None = None

    def __bool__(self) -> bool:
        return self._has_company

    def close(self) -> None:
        self._groups, self.channel = (), None

    @property
    def patience(self) -> float:
        """The seconds for which a rank may wait for news on its own, before it asks what the others have heard."""
        return 0.02 if self._groups else math.inf

    def share(self, point: Point, *values: float, serve: Callable[[int], Any] | None = None) -> np.ndarray:
        """Return a row of the values for each rank. All must call this together.

        But a rank may be about to agree on the model instead. The others then `serve` that first, given its intent.
        """
        while self._groups:
            rows = self._gather([_POINTS.index(point), self.count_steps(), *values, *[0] * (_WIDTH - len(values))])
            self.job_steps, points = int(rows[:, 1].max()), [_POINTS[int(index)] for index in rows[:, 0]]
            if len(set(points)) == 1:
                return rows[:, 2 : 2 + len(values)]
            if len(set(points)) > 2 or Point.AGREEMENT not in points or not {Point.TURN, Point.WAIT} & set(points):
                other = next(each for each in points if each != point)
                raise RuntimeError(
                    f"this rank is {point.value}, but another of its group is {other.value}. As under DDP, a group's "
                    "ranks must take the same steps"
                )
            if point != Point.AGREEMENT:
                assert serve is not None
                serve(int(rows[points.index(Point.AGREEMENT), 2]))
        return np.array([values], dtype=float)

    def any(self, point: Point, holds: bool, serve: Callable[[int], Any] | None = None) -> bool:
        return bool(self.share(point, holds, serve=serve).any()) if self._groups else holds

    def reduce(self, tensor: torch.Tensor, how: np.ufunc) -> None:
        """Give each rank the `np.add` or the `np.maximum` of all their tensors. With NCCL the host does not wait."""
        if self._groups and tensor.is_cpu:
            tensor.copy_(torch.from_numpy(how.reduce(self.share(Point.STEP, *tensor.tolist()))))
        elif self._groups:
            for group in self._groups if self.channel is None else [self.channel(tensor.device)]:
                dist.all_reduce(tensor, dist.ReduceOp.SUM if how is np.add else dist.ReduceOp.MAX, group)

    def all_of_each(self, flags: Sequence[bool]) -> list[bool]:
        """Call this only right after an exchange has shown that all ranks will."""
        return [bool(column.all()) for column in self._gather(flags).T]

    def _gather(self, values: Sequence[float]) -> np.ndarray:
        rows, self.held_since = torch.tensor(values, dtype=torch.float64, device=self._device), time.monotonic()
        try:
            for group in self._groups:
                own, rows = rows, rows.new_empty(group.size() * len(rows))
                self._wait(group._allgather_base(rows, own))
        finally:
            self.held_since = None
        return rows.cpu().numpy().reshape(-1, len(values))

    def _wait(self, work: Any) -> None:
        while self._device == "cpu" and not work.is_completed():
            try:
                work.wait(_IDLE_AFTER)
            except RuntimeError:  # Unlike a transfer, a collective of gloo's outlives a wait that expires.
                self.on_idle()
        try:
            work.wait()
        except RuntimeError as error:
            raise RuntimeError(f"this rank cannot go on without the others of its group: {error}") from error
