"""A rank's part of a checkpoint: the method's vectors and the job's progress. `model.checkpoint` has the format."""

import contextlib
import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import torch

from ..model import checkpoint, distributed_checkpoint
from .data import ledger
from .manager import Manager
from .states import State


def save(manager: Manager) -> dict[str, Any]:
    work = manager.progress.save()
    saved = checkpoint.save(manager.stepper, manager.rank, manager.size, _grouping_key(manager), manager.steps, work)
    own = manager.shared.local.save()
    return {**saved, "taken": manager.taken, **({"local": own} if own else {})}


def spreader(manager: Manager, state_dict: Mapping[str, Any]) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Return what turns this rank's checkpoint into the form for torch.distributed.checkpoint."""
    grouping, longest = manager.grouping, max(manager.stepper.lengths)
    node, is_possible = (grouping.node[manager.rank], len(grouping.groups)), not manager.stepper.shard or bool(grouping)
    stepper, groups = manager.stepper, zip(state_dict["param_groups"], manager.holder.param_groups, strict=True)
    params = (pair for saved, own in groups for pair in zip(saved["params"], own["params"], strict=True))
    place, sliced = (
        stepper.place,
        [
            (value, stepper.cuts[param])
            for key, param in params
            if param in stepper.cuts
            for value in state_dict["state"].get(key, {}).values()
            if type(value) is torch.Tensor and value.shape == param.shape
        ],
    )

    def spread(saved: dict[str, Any]) -> dict[str, Any]:
        if not is_possible:
            raise NotImplementedError('for this, give a sharded AsyDAGP sync_within="host" and no process_group')
        if manager.size > 1 and "local" in saved["asydagp"]:
            raise NotImplementedError(
                "torch.distributed.checkpoint would keep only one rank's local tensors. Use torch.save on each rank"
            )
        return distributed_checkpoint.spread(saved, node, longest, {id(value): cuts for value, cuts in sliced}, place)

    return spread


def validate(manager: Manager, state_dict: Any) -> dict[str, Any]:
    """Return the checkpoint in the present format, or raise ValueError unless all of it can be loaded."""
    with contextlib.suppress(LookupError, TypeError, AttributeError):  # The next line says what is wrong.
        if manager.stepper.layout.local and state_dict["asydagp"]["rank"] != manager.rank:
            state_dict = _without_local(state_dict, manager)
    valid = checkpoint.validate(state_dict, manager.stepper, manager.holder.param_groups)
    if problem := _local_misfit(manager, valid.get("asydagp", {})):
        raise ValueError(f"the checkpoint does not fit, and nothing was loaded: {problem}")
    try:
        if "asydagp" in valid and (rows := valid["asydagp"]["work"]["rows"]) != "":
            ledger.parse(rows)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(
            "the checkpoint does not fit, and nothing was loaded: its place in the data is damaged"
        ) from None
    return valid


@torch.no_grad()
def restore(manager: Manager, saved: Mapping[str, Any]) -> None:
    is_regrouped = saved["grouping"] != _grouping_key(manager)
    own = saved["rank"] == manager.rank and not is_regrouped
    steps = saved["work"]["steps"]
    manager.resuming.note_load(sum(steps) // len(steps), saved.get("mark"))
    with manager.changing():
        checkpoint.restore(saved, manager.stepper, trackers=own, master=manager.state is not State.REJOINED)
    if saved["rank"] == manager.rank:
        manager.shared.local.restore(saved.get("local", {}))
    manager.stepping.note_load()
    if manager.exchange is None and saved["world_size"] > 1:
        manager.stepper.reset_trackers()
    manager.progress.restore(saved["work"])
    manager.steps = max(saved["steps"], manager.progress.step * manager.has_rejoined)
    is_same_rank = saved["rank"] == manager.rank or saved["world_size"] != manager.size
    taken = saved.get("taken", saved["steps"]) if is_same_rank else steps[manager.rank]
    manager.taken = max(taken, manager.taken * manager.has_rejoined)
    manager.schedules.must_restore_lrs = True
    if is_regrouped and manager.rank == 0:
        warnings.warn(
            "the checkpoint is of another sync_within, so the gradient corrections will be estimated afresh",
            RuntimeWarning,
            stacklevel=2,
        )
    elif not own and not is_regrouped:
        warnings.warn(
            f"rank {manager.rank} loaded rank {saved['rank']}'s checkpoint, and will estimate its own gradient "
            f"correction afresh{', and lacks its local tensors' * ('local' in saved)}. "
            "Save one checkpoint for each rank to keep it",
            RuntimeWarning,
            stacklevel=2,
        )


def take_over(manager: Manager, steps: int) -> None:
    """Go on from a plain optimizer's state. If that counts no steps, a scheduler loaded with it does."""
    manager.resuming.note_load(steps, None)
    manager.steps, manager.schedules.give_progress, manager.schedules.must_restore_lrs = steps, True, True
    manager.taken = max(steps, manager.taken)
    manager.progress.raise_to(steps)


def resume_at(manager: Manager, step: int, batches: int) -> None:
    """A framework says where its checkpoint stands. That counts only if it was not AsyDAGP's own."""
    if manager.schedules.give_progress:
        manager.progress.raise_to(step, batches)


def _without_local(state_dict: Mapping[str, Any], manager: Manager) -> dict[str, Any]:
    """Another rank's moments of its own parameters are of no use here."""
    own, groups = (
        manager.shared.local.tensors(),
        zip(state_dict["param_groups"], manager.holder.param_groups, strict=False),
    )
    keys = {
        key
        for saved, group in groups
        for key, param in zip(saved["params"], group["params"], strict=False)
        if param in own
    }
    return {**state_dict, "state": {key: state for key, state in state_dict["state"].items() if key not in keys}}


def _local_misfit(manager: Manager, saved: Mapping[str, Any]) -> str | None:
    tensors = saved.get("local", {}) if saved.get("rank") == manager.rank else {}
    if not (isinstance(tensors, Mapping) and all(isinstance(each, torch.Tensor) for each in tensors.values())):
        return "its local tensors are damaged"
    return manager.shared.local.misfit(tensors)


def _grouping_key(manager: Manager) -> int:
    return 1 + zlib.crc32(str(manager.grouping.groups).encode()) if manager.grouping else 0
