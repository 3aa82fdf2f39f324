"""The checkpoint format: torch's `state` and `param_groups`, with `format_version` and `asydagp` beside them.

Every released version must keep loading. To change the format, raise the version, convert older ones in
`upgrade`, and add a file of the new version to tests/model/checkpoints.
"""

import copy
import io
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..support.memory import checksum, cpu_zeros
from .layout import is_finite
from .shards import local
from .stepper import Stepper
from .together import parts_of
from .traits import find_damage

FORMAT_VERSION = 4
_MARKED_VALUES = 1 << 10


def save(
    stepper: Stepper, rank: int, world_size: int, grouping: int, steps: int, work: Mapping[str, Any]
) -> dict[str, Any]:
    """`grouping` is a checksum of the `sync_within` groups, or 0 without any."""
    held = {name: vector for name, vector in stepper.state._asdict().items() if vector is not None}
    if all(entry.param.dtype == stepper.layout.dtype for entry in stepper.layout.entries):
        del held["x"]  # The model's own state_dict has all of its digits.
    unused = cpu_zeros(1, stepper.layout.dtype).clone().expand(stepper.layout.length)  # The room of one value.
    return {
        "rank": rank,
        "world_size": world_size,
        "grouping": grouping,
        "slice": _slice(stepper),
        "steps": steps,
        "work": dict(work),
        "wraps": _wrapped_name(stepper),
        "shapes": _shapes(stepper),
        "mark": mark_of([entry.param for entry in stepper.layout.entries]),
        **({"shard": list(stepper.shard)} if stepper.shard else {}),
        "peak_lrs": list(stepper.rates.peaks),
        "vectors": {"g": unused, "h": unused} | {name: vector.to("cpu", copy=True) for name, vector in held.items()},
    }


def mark_of(params: Sequence[Tensor]) -> int:
    """Return a checksum of some of each one's values, by which a checkpoint knows the model that was saved with it."""
    rows = (torch.atleast_1d(local(param)) for param in params)
    return checksum([each[: 1 + _MARKED_VALUES * len(each) // max(1, each.numel())] for each in rows])


def copy_state(state: Mapping[Any, Any]) -> Any:
    """Return a deep copy, with the parameters' large tensors on the host. A load puts those back on their devices.

    A low-bit optimizer's tensors cannot be cloned, but they can be saved.
    """
    copies = {}
    for key, value in ((key, leaf) for key, each in state.items() for leaf in tree_leaves(each)):
        if isinstance(value, Tensor) and not _is_plain(value):
            torch.save(value, file := io.BytesIO())
            copies[id(value)] = torch.load(io.BytesIO(file.getvalue()), weights_only=False)  # This rank's own bytes.
        elif isinstance(value, Tensor) and value.ndim and isinstance(key, int) and not value.is_cpu:
            copies[id(value)] = value.detach().cpu()
    return copy.deepcopy(state, copies)


def validate(checkpoint: Any, stepper: Stepper, groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the checkpoint in the present format, or raise ValueError unless all of it can be loaded."""
    if not isinstance(checkpoint, Mapping) or ("asydagp" in checkpoint) != ("format_version" in checkpoint):
        raise ValueError("this is not the state_dict of an optimizer, or it has no format_version or no asydagp")
    if not (isinstance(version := checkpoint.get("format_version", 1), int) and 1 <= version <= FORMAT_VERSION):
        raise ValueError(
            f"the checkpoint has format version {version!r}, but this release of "
            f"torch_asydagp reads up to version {FORMAT_VERSION}; upgrade it"
        )
    try:
        if "asydagp" in checkpoint:
            checkpoint = upgrade(checkpoint)
            problem = _misfit(checkpoint["asydagp"], stepper, groups)
        else:
            problem = _other_kind(checkpoint, stepper, groups)
        problem = problem or _torch_misfit(checkpoint, stepper, groups)
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        problem = f"it is damaged ({type(error).__name__}: {error})"
    if problem:
        raise ValueError(f"the checkpoint does not fit, and nothing was loaded: {problem}")
    return dict(checkpoint)


def upgrade(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    saved = checkpoint["asydagp"]
    if checkpoint["format_version"] == 1:  # It has only its own rank's steps. The others tell theirs.
        steps = [saved["steps"] * (rank == saved["rank"]) for rank in range(saved["world_size"])]
        saved = {**saved, "work": {"steps": steps, "batches": [0] * len(steps), "position": [0, 0]}}
    if checkpoint["format_version"] < 3:  # Each rank was a node of its own.
        saved = {**saved, "grouping": 0, "slice": [0, 1, 0]}
    if checkpoint["format_version"] < 4:  # The count of batches stands for the place in shared data.
        saved = {**saved, "work": {**saved["work"], "rows": ""}}
    return {**checkpoint, "format_version": FORMAT_VERSION, "asydagp": saved}


def restore(saved: Mapping[str, Any], stepper: Stepper, *, trackers: bool, master: bool) -> None:
    stepper.rates.set_peaks(saved["peak_lrs"])
    stepper.reset_trackers()
    for name, vector in stepper.state._asdict().items() if _is_own_slice(saved, stepper) else ():
        if vector is not None and name in saved["vectors"] and (master if name == "x" else trackers):
            vector.copy_(saved["vectors"][name])


def plain_steps(checkpoint: Mapping[str, Any]) -> int:
    """Return the steps that a plain optimizer had taken, if it counts them."""
    states = (state for state in checkpoint["state"].values() if isinstance(state, Mapping))
    return max((int(state.get("step", 0)) for state in states), default=0)


def _other_kind(checkpoint: Mapping[str, Any], stepper: Stepper, groups: Sequence[dict[str, Any]]) -> str | None:
    """A plain state_dict does not name its class, so go by the options."""
    if stepper.wrapped is None:
        has_state = any(value is not None for state in checkpoint["state"].values() for value in state.values())
        return "it holds the state of an optimizer, so make one of that class and wrap it" if has_state else None
    defaults = [part.defaults for part in parts_of(stepper.wrapped.inner) for _ in part.param_groups]
    for options, saved in zip(defaults, checkpoint["param_groups"], strict=False):
        # Releases add switches, which the optimizer fills in when it loads.
        if lacking := [
            key for key, value in options.items() if key not in saved and not isinstance(value, bool | None)
        ]:
            return f"it has no {lacking[0]}, so it is not from {stepper.wrapped.name}"
    return None


def _misfit(saved: Mapping[str, Any], stepper: Stepper, groups: Sequence[dict[str, Any]]) -> str | None:
    if saved["wraps"] != _wrapped_name(stepper):
        return f"it wraps {saved['wraps'] or 'no optimizer'}, and this one {_wrapped_name(stepper) or 'none'}"
    is_resharded = saved.get("shard", []) is None  # By torch.distributed.checkpoint.
    if not is_resharded and (saved.get("shard", []) != stepper.shard or _has_other_shards(saved, stepper)):
        return (
            f"it is of shard {saved.get('shard', 'none')} of {saved['slice'][1]}, and this rank holds "
            f"{stepper.shard or 'none'} of {len(stepper.lengths)}. torch.distributed.checkpoint can change the sharding"
        )
    if len(saved["shapes"]) != len(stepper.layout.entries):
        return f"it trains {len(saved['shapes'])} parameters, and this optimizer {len(stepper.layout.entries)}"
    for entry, shape in zip(stepper.layout.entries, saved["shapes"], strict=True):
        if tuple(shape) != entry.param.shape:
            return f"{entry.name} has shape {tuple(entry.param.shape)}, but {tuple(shape)} in the checkpoint"
    for name in {"g", "h", "p", *saved["vectors"]}:
        is_misfit = _is_own_slice(saved, stepper) and saved["vectors"][name].shape != (stepper.layout.length,)
        if is_misfit or not is_finite(saved["vectors"][name]):
            return f"its vector {name} has the wrong size, or NaN or infinite values"
    if len(saved["peak_lrs"]) != len(groups) or not all(0 <= rate < torch.inf for rate in saved["peak_lrs"]):
        return "its learning rates are damaged"
    if not all(
        isinstance(saved[name], int) and saved[name] >= 0 for name in ("rank", "world_size", "grouping", "steps")
    ):
        return "its rank or step count is damaged"
    for name, length in (("steps", saved["world_size"]), ("batches", saved["world_size"]), ("position", 2)):
        counts = saved["work"][name]
        if not 0 < len(counts) == length or not all(isinstance(count, int) and count >= 0 for count in counts):
            return "its record of the job's progress is damaged"
    if not all(isinstance(saved.get(name, 0), int) for name in ("taken", "mark")):
        return "its step count or its model's checksum is damaged"
    return None


def _torch_misfit(checkpoint: Mapping[str, Any], stepper: Stepper, groups: Sequence[dict[str, Any]]) -> str | None:
    saved_groups = checkpoint["param_groups"]
    sizes, saved_sizes = ([len(group["params"]) for group in each] for each in (groups, saved_groups))
    if sizes != saved_sizes:
        return f"its parameter groups have sizes {saved_sizes}, and this optimizer's {sizes}"
    if not all(-1e-12 < group["lr"] < torch.inf for group in saved_groups):
        return "its learning rates are damaged"
    params = {
        key: param
        for group, saved_group in zip(groups, saved_groups, strict=True)
        for key, param in zip(saved_group["params"], group["params"], strict=True)
    }
    for key, state in checkpoint["state"].items():
        for name, value in state.items():
            if isinstance(value, Tensor) and not (
                (not _is_plain(value) or is_finite(value)) and _fits(value, params[key], stepper)
            ):
                return f"the state {name} of parameter {key} has the wrong shape, or NaN or infinite values"
    parts = [] if stepper.wrapped is None else parts_of(stepper.wrapped.inner)
    owners = [part for part in parts for _ in part.param_groups]
    for owner, group, saved in zip(owners, groups, saved_groups, strict=False):
        states = [checkpoint["state"].get(key, {}) for key in saved["params"]]
        if damage := find_damage(owner, group, saved, states):
            return f"it is damaged: {damage}"
    return None


def _is_plain(value: Tensor) -> bool:
    """A subclass that wraps other tensors may allow no arithmetic."""
    return not hasattr(local(value), "__tensor_flatten__")


def _fits(value: Tensor, param: Tensor, stepper: Stepper) -> bool:
    """torch's own state is a scalar or follows the parameter's shape. Other optimizers' can be anything."""
    if stepper.wrapped is None or not all(
        type(part).__module__.startswith("torch.optim") for part in parts_of(stepper.wrapped.inner)
    ):
        return True
    return value.ndim == 0 or (
        value.ndim == param.ndim and all(size in (1, full) for size, full in zip(value.shape, param.shape, strict=True))
    )


def _slice(stepper: Stepper) -> list[int]:
    """Return its place, the number of slices, and whether they are a sharded model's."""
    return [stepper.place, len(stepper.lengths), int(len(stepper.lengths) > 1 and bool(stepper.shard))]


def _is_own_slice(saved: Mapping[str, Any], stepper: Stepper) -> bool:
    return saved["slice"] == _slice(stepper)


def _has_other_shards(saved: Mapping[str, Any], stepper: Stepper) -> bool:
    """A sharded model without `sync_within` does not say how many it has."""
    return bool(saved["slice"][2] and _slice(stepper)[2] and saved["slice"][1] != len(stepper.lengths))


def _wrapped_name(stepper: Stepper) -> str | None:
    return None if stepper.wrapped is None else stepper.wrapped.name


def _shapes(stepper: Stepper) -> list[list[int]]:
    return [list(entry.param.shape) for entry in stepper.layout.entries]
