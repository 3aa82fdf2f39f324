"""A backend named "strict": gloo, with the ways in which NCCL ends a group and a job, as torch's source has them.

A group that has been used is shut down by a collective, and its abort never returns. After a timeout, torch writes
one key to the job's store, and ends each rank that finds it there. Importing this changes torch for good.
"""

import os
import threading

import torch.distributed as dist

DUMP_KEY = "exception_dump"
_usual_shutdown, _stores = dist.ProcessGroup.shutdown, {}


def time_out():
    """Do what torch's watchdog does."""
    _root(dist.distributed_c10d._get_default_store()).set(DUMP_KEY, "1")
    os._exit(1)


def _root(store):
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store


def _make(options, _):
    if os.environ.get("TORCH_NCCL_DUMP_ON_TIMEOUT", "1") != "0" and _root(options.store).check([DUMP_KEY]):
        raise SystemExit("ended by another rank's timeout")
    _stores[options.group_id] = options.store
    return dist.ProcessGroupGloo(options.store, options.group_rank, options.group_size, options.timeout)


def _is_used(group):
    return group.group_name in _stores and group._get_backend(group._device_types[0])._get_sequence_number_for_group()


def _shutdown(group):
    if _is_used(group):
        _stores[group.group_name].set(f"shut down {group.rank()}", "")
        _stores[group.group_name].wait([f"shut down {rank}" for rank in range(group.size())])
    _usual_shutdown(group)


def _abort(group):
    if _is_used(group):
        threading.Event().wait()


dist.Backend.register_backend("strict", _make, extended_api=True, devices=["cpu"])
dist.ProcessGroup.shutdown, dist.ProcessGroup.abort = _shutdown, _abort
