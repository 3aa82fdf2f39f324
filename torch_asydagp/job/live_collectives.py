"""torch.distributed's common collectives on the default group, made among the live ranks.

A live rank stands in for each that is missing, with a copy of its own values. So results keep their shapes, a mean is
about that of the live ranks, and a sum is about that of all.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..support.plain_data import as_bytes, from_bytes
from . import launched
from .live_ranks import LiveRanks

_REDUCTIONS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    **dict.fromkeys(("SUM", "AVG"), torch.add),
    "PRODUCT": torch.mul,
    "MIN": torch.minimum,
    "MAX": torch.maximum,
    "BAND": torch.bitwise_and,
    "BOR": torch.bitwise_or,
    "BXOR": torch.bitwise_xor,
}
_made: weakref.WeakKeyDictionary[Any, LiveRanks] = weakref.WeakKeyDictionary()  # By default group.


class _SourceLostError(RuntimeError):
    pass


@functools.cache
def install() -> bool:
    """Take the place of torch's functions, if this rank's launcher restarts ranks alone. Return whether it does."""
    if launched.restarts_alone():
        for name, ours in _OURS.items():
            if (theirs := getattr(dist, name, None)) is not None:
                for module in (dist, dist.distributed_c10d):
                    setattr(module, name, _in_place_of(theirs, ours))
    return launched.restarts_alone()


def live_ranks() -> LiveRanks | None:
    """Return those of the default group, if there are to be any. The first call waits for the other ranks."""
    if not (dist.is_initialized() and dist.get_world_size() > 1 and install()):
        return None
    if dist.group.WORLD not in _made:
        _made[dist.group.WORLD] = LiveRanks()
    return _made[dist.group.WORLD]


def is_leader() -> bool | None:
    """Return whether this rank does rank 0's work, or None if only rank 0 ever does. This waits for nobody."""
    live = _made.get(dist.group.WORLD) if _made and dist.is_initialized() else None
    return None if live is None else live.leader == live.rank


def _in_place_of(theirs: Callable[..., Any], ours: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(theirs)

    @functools.wraps(theirs)
    def collective(*args: Any, **kwargs: Any) -> Any:
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        if call.arguments["group"] not in (None, dist.group.WORLD) or (live := live_ranks()) is None:
            return theirs(*args, **kwargs)
        with torch.no_grad():
            ours(live, theirs, **call.arguments)
        if not call.arguments.get("async_op"):
            return None
        done: torch.futures.Future[Any] = torch.futures.Future()
        done.set_result(list(args[:1]))
        return torch._C._distributed_c10d._create_work_from_future(done)

    return collective


def _from_all(live: LiveRanks, kind: str, tensor: Tensor) -> list[Tensor]:
    found = live.gather(f"{kind} on {tensor.dtype} {list(tensor.shape)}", as_bytes(tensor))
    given = list(found.values())
    return [from_bytes(found.get(rank, given[rank % len(given)]), tensor) for rank in range(live.size)]


def _barrier(live: LiveRanks, *_: Any, **__: Any) -> list[int]:
    return list(live.gather("barrier", torch.empty(0, dtype=torch.uint8)))


def _all_reduce(live: LiveRanks, _: Any, tensor: Tensor, op: Any, **__: Any) -> None:
    name = next((name for name in _REDUCTIONS if op == getattr(dist.ReduceOp, name)), None)
    if name is None:
        raise ValueError(f"a job that outlives its ranks cannot all_reduce with {op}")
    total = functools.reduce(_REDUCTIONS[name], _from_all(live, f"all_reduce {name}", tensor))
    tensor.copy_(total / live.size if name == "AVG" else total)


def _all_gather(live: LiveRanks, _: Any, tensor_list: list[Tensor], tensor: Tensor, **__: Any) -> None:
    for room, values in zip(tensor_list, _from_all(live, "all_gather", tensor), strict=True):
        room.copy_(values.view(room.shape))


def _all_gather_into(live: LiveRanks, _: Any, output_tensor: Tensor, input_tensor: Tensor, **__: Any) -> None:
    output_tensor.copy_(torch.stack(_from_all(live, "all_gather", input_tensor)).view(output_tensor.shape))


def _all_gather_object(live: LiveRanks, theirs: Callable[..., Any], **arguments: Any) -> None:
    """That is two collectives, whose sizes fit only if no rank is lost between them."""
    ranks: list[int] | None = None
    failure: Exception | None = None
    while ranks != (ranks := _barrier(live)):
        try:
            failure = theirs(**arguments)
        except Exception as error:
            failure = error
    if failure is not None:
        raise failure


def _broadcast(live: LiveRanks, _: Any, tensor: Tensor, src: int | None, group_src: int | None, **__: Any) -> None:
    """A `group_src` is kept to, since the objects' broadcast gives one."""

    def attempt(source: int) -> None:
        call, own = (
            f"broadcast of {tensor.dtype} {list(tensor.shape)}",
            tensor if source == live.rank else tensor.new_empty(0),
        )
        if source not in (found := live.gather(call, as_bytes(own))) or len(found[source]) != tensor.nbytes:
            raise _SourceLostError(f"rank {source} was to broadcast, but is lost")
        tensor.copy_(from_bytes(found[source], tensor))

    attempt(group_src) if group_src is not None else _from_a_live_source(live, src, attempt)


def _broadcast_objects(live: LiveRanks, theirs: Callable[..., Any], **arguments: Any) -> None:
    source = arguments["group_src"] if arguments["src"] is None else arguments["src"]
    _from_a_live_source(live, source, lambda rank: theirs(**{**arguments, "src": rank, "group_src": None}))


def _from_a_live_source(live: LiveRanks, source: int | None, attempt: Callable[[int], Any]) -> None:
    """The lowest live rank stands in for rank 0. A rank that is outside keeps its own values."""
    while (ranks := _barrier(live)) != [live.rank]:
        try:
            attempt(source or ranks[0])
        except _SourceLostError:
            if source and live.is_inside:
                raise
        else:
            return


_OURS: dict[str, Callable[..., Any]] = {
    "barrier": _barrier,
    "all_reduce": _all_reduce,
    "all_gather": _all_gather,
    "all_gather_into_tensor": _all_gather_into,
    "all_gather_single": _all_gather_into,
    "all_gather_object": _all_gather_object,
    "broadcast": _broadcast,
    "broadcast_object_list": _broadcast_objects,
}
