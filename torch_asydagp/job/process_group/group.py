"""The default process group of a job whose ranks are restarted one by one.

After a loss the script goes on as a smaller job: `get_rank()` and `get_world_size()` count the members. So the lowest
live rank does rank 0's work, and a result has a part for each rank, with nothing filled in.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ...model.group import REGISTRIES
from ...support.checks import number
from .. import launched
from .gather import to_bytes, to_tensor
from .world import World

_REDUCTIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **dict.fromkeys(("SUM", "AVG"), torch.add),
    "PRODUCT": torch.mul,
    "MIN": torch.minimum,
    "MAX": torch.maximum,
    "BAND": torch.bitwise_and,
    "BOR": torch.bitwise_or,
    "BXOR": torch.bitwise_xor,
}
# These go to the group that was launched, which needs all of its first processes.
_FORWARDED = (
    *("reduce", "gather", "scatter", "send", "recv", "recv_anysource", "monitored_barrier", "alltoall"),
    *("alltoall_base", "all_to_all_single", "reduce_scatter", "_reduce_scatter_base", "reduce_scatter_single"),
    *("allreduce_coalesced", "allgather_coalesced"),
)


class LiveGroup(dist.ProcessGroup):
    """It takes the place of `launched`, whose store and backend new groups still use."""

    def __init__(self, group: dist.ProcessGroup, lost_after: float) -> None:
        super().__init__(group.rank(), group.size())  # type: ignore[call-arg]
        self.launched, self.world = group, World(group, lost_after)
        for name in _FORWARDED:
            setattr(self, name, functools.partial(self._forward, name))

    @property
    def calls(self) -> int:
        return self.world.calls

    @property
    def is_waiting(self) -> bool:
        return self.world.is_waiting

    @property
    def group_name(self) -> Any:
        return self.launched.group_name

    @property
    def _device_types(self) -> Any:
        return self.launched._device_types

    def _get_backend(self, device: torch.device) -> Any:
        return self.launched._get_backend(device)

    def get_group_store(self) -> dist.Store:
        return self.launched.get_group_store()

    def rank(self) -> int:
        return self.world.numbering[0]

    def size(self) -> int:
        return self.world.numbering[1]

    def shutdown(self) -> None:
        self.world.close()

    def barrier(self, *_: Any, **__: Any) -> Any:
        self.world.barrier()
        return _done([])

    @torch.no_grad()
    def broadcast(self, tensors: list[Tensor], options: Any) -> Any:  # type: ignore[override]
        for tensor in tensors:
            source = options.rootRank
            data = to_bytes(tensor) if source == self.rank() else b""
            parts = self.world.gather(f"broadcast from {source} of {_describe(tensor)}", data, needs=[source])
            tensor.copy_(to_tensor(parts[source], tensor))
        return _done(tensors)

    @torch.no_grad()
    def allreduce(self, tensors: list[Tensor], options: Any) -> Any:  # type: ignore[override]
        name = next((name for name in _REDUCTIONS if options.reduceOp == getattr(dist.ReduceOp, name)), None)
        if name is None:
            raise ValueError(f"a job that outlives its ranks cannot all_reduce with {options.reduceOp}")
        for tensor in tensors:
            parts = self._from_all(f"all_reduce {name}", tensor)
            total = functools.reduce(_REDUCTIONS[name], parts)
            tensor.copy_(total / len(parts) if name == "AVG" else total)
        return _done(tensors)

    @torch.no_grad()
    def allgather(self, rooms: list[list[Tensor]], tensors: list[Tensor], *_: Any) -> Any:  # type: ignore[override]
        for own_rooms, tensor in zip(rooms, tensors, strict=True):
            for room, part in zip(own_rooms, self._from_all("all_gather", tensor), strict=True):
                room.copy_(part.view(room.shape))
        return _done(rooms[0])

    @torch.no_grad()
    def all_gather_single(self, room: Tensor, tensor: Tensor, *_: Any) -> Any:  # type: ignore[override]
        room.copy_(torch.stack(self._from_all("all_gather", tensor)).view(room.shape))
        return _done([room])

    _allgather_base = all_gather_single  # type: ignore[assignment]

    def _from_all(self, kind: str, tensor: Tensor) -> list[Tensor]:
        return [
            to_tensor(part, tensor) for part in self.world.gather(f"{kind} of {_describe(tensor)}", to_bytes(tensor))
        ]

    def _forward(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if not self.world.is_as_launched:
            raise RuntimeError(f"{name} needs every rank's first process, and this job has lost one, or began without")
        self.world.calls += 1
        return getattr(self.launched, name)(*args, **kwargs)


def live_world(lost_after: float = launched.LOST_AFTER) -> World | None:
    """Make the default group one that outlives ranks, if the launcher restarts them alone. All ranks must call this."""
    if not (dist.is_initialized() and launched.restarts_alone()):
        return None
    group: Any = dist.group.WORLD
    if not isinstance(group, LiveGroup) and group.size() > 1:
        dist.group.WORLD, first = LiveGroup(group, number("lost_after", lost_after, launched.LOST_AFTER_RANGE)), group
        for registry in (getattr(dist.distributed_c10d._world, name) for name in REGISTRIES):
            registry[dist.group.WORLD] = registry[first]
    return dist.group.WORLD.world if isinstance(dist.group.WORLD, LiveGroup) else None


@contextlib.contextmanager
def as_launched() -> Iterator[None]:
    """Within the block the ranks have their first numbers."""
    if not (dist.is_initialized() and isinstance(group := dist.group.WORLD, LiveGroup)):
        yield
        return
    dist.group.WORLD = group.launched
    try:
        yield
    finally:
        dist.group.WORLD = group


def _describe(tensor: Tensor) -> str:
    return f"{str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}"


def _done(tensors: list[Tensor]) -> Any:
    future: torch.futures.Future[Any] = torch.futures.Future()
    future.set_result(tensors)
    return torch._C._distributed_c10d._create_work_from_future(future)
