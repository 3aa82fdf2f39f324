"""A `sync_within` group's connections. They are made without the other ranks, and anew after each restart."""

import contextlib
import ctypes
import threading
from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .lockstep import Lockstep

BUCKET_BYTES = 25 << 20  # DDP's.
REGISTRIES = ("pg_map", "pg_names", "pg_group_ranks", "pg_backend_config", "pg_to_tag")  # torch's, by process group.
_ABORT_SECONDS = 3.0


class Group:
    """`ranks` are those of the default process group. All of them give one `name`, which was never used before.

    Attributes:
        place, size: this rank's place, and the number of ranks.
        process_group: theirs, with the backend and the timeout of `like`, or of the default one.
    """

    def __init__(self, ranks: Sequence[int], name: str, like: dist.ProcessGroup | None = None) -> None:
        c10d: Any = dist.distributed_c10d
        self.ranks, self.place, self.size = list(ranks), ranks.index(dist.get_rank()), len(ranks)
        store, backend, world = c10d._get_default_store().clone(), dist.get_backend(like), c10d._get_default_group()
        timeout = _timeout_of(like or world) or c10d._get_default_timeout(backend)
        device, world.bound_device_id = world.bound_device_id, None  # Or NCCL would split the world, which needs all.
        try:
            self.process_group, _ = c10d._new_process_group_helper(
                self.size, self.place, self.ranks, backend, store, f"asydagp-{name}", timeout=timeout
            )
        finally:
            world.bound_device_id = device
        c10d._world.pg_group_ranks[self.process_group] = {rank: place for place, rank in enumerate(ranks)}
        self._gloo = _unlisted_gloo(dist.PrefixStore(f"asydagp-{name}-gloo", store), self.place, self.size, timeout)
        self.lockstep = Lockstep([self._gloo])
        self.lockstep.channel = self.channel

    def broadcast(self, tensors: Sequence[Tensor], place: int) -> None:
        """Autograd is not told. An expanded view is a constant, and refuses any write."""
        parts = (each.data.squeeze() for each in tensors if each.numel())  # torch mistakes a short side for overlap.
        by_device = defaultdict(list)
        for each in parts:
            if all(each.stride()):
                by_device[each.device].append(each)
        for device, written in by_device.items():
            dist._broadcast_coalesced(self.channel(device), written, BUCKET_BYTES, place)

    def channel(self, device: torch.device) -> dist.ProcessGroup:
        """NCCL carries nothing of the CPU's."""
        carries = self._is_listed() and any(each.type == device.type for each in self.process_group._device_types)
        return self.process_group if carries else self._gloo

    def finish(self) -> None:
        """All of the ranks must call this, or none: NCCL ends a group by a collective. `close` is to follow."""
        if self._is_listed():
            dist.destroy_process_group(self.process_group)

    def close(self) -> None:
        """Let go at once. Left to the garbage collector, gloo's destructor could hang a loader's forked worker."""
        if self._is_listed():
            _abandon(self.process_group)
        self.lockstep.close()
        del self.process_group, self._gloo

    def _is_listed(self) -> bool:
        """A script may destroy all of its process groups before `finish()`."""
        return self.process_group in dist.distributed_c10d._world.pg_map


def _timeout_of(group: Any) -> timedelta | None:
    group = getattr(group, "launched", group)  # A group that outlives ranks has no backend of its own.
    options = (getattr(group._get_backend(device), "options", None) for device in group._device_types)
    return max((each._timeout for each in options if each is not None), default=None)


def _abandon(group: dist.ProcessGroup) -> None:
    """End it without its other ranks, and so that the script's own `destroy_process_group()` leaves it alone."""
    c10d: Any = dist.distributed_c10d
    c10d._unregister_process_group(group.group_name)
    for name in REGISTRIES:
        getattr(c10d._world, name).pop(group, None)
    for tagged in c10d._world.tags_to_pg.values():
        tagged[:] = [each for each in tagged if each is not group]
    aborting = threading.Thread(target=group.abort, daemon=True, name="asydagp-abort")  # NCCL's abort can hang too.
    with contextlib.suppress(RuntimeError):  # At exit no thread can start.
        aborting.start()
        aborting.join(_ABORT_SECONDS)
    if aborting.ident is None or aborting.is_alive():
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(group))  # Its destructor would abort, so that must never run.


def _unlisted_gloo(store: dist.Store, rank: int, size: int, timeout: timedelta) -> dist.ProcessGroup:
    kinds: Any = dist.ProcessGroup.BackendType
    group, backend = dist.ProcessGroup(store, rank, size), dist.ProcessGroupGloo(store, rank, size, timeout)  # type: ignore[call-arg]
    group._set_default_backend(kinds.GLOO)
    for device in ("cpu", "cuda"):
        group._register_backend(torch.device(device), kinds.GLOO, backend)
    return group
