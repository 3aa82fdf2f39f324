"""State that the script has loaded into an optimizer before wrapping it.

torch's `load_state_dict` drops our record, but keeps a copy of each group. So the record also rides on the first group,
as an attribute that nothing else sees.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch.optim import Optimizer

from .checkpoint import plain_steps
from .together import parts_of

_LEFT = "_asydagp_state"


def to_carry(state_dict: Mapping[str, Any], groups: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {
        "record": {name: state_dict[name] for name in ("format_version", "asydagp")},
        "steps": plain_steps(state_dict),
        "constrained": [index for index, group in enumerate(groups) if group.get("constraint") is not None],
    }


def take(optimizer: Optimizer) -> dict[str, Any] | None:
    """Return the record of what was loaded, which is empty for a plain optimizer's state, or None if nothing was."""
    carried = getattr(optimizer.param_groups[0], "__dict__", {}).pop("carried", None)
    steps = plain_steps({"state": optimizer.state})
    if carried is not None and carried["steps"] == steps:  # Or it has been trained on since.
        if any(optimizer.param_groups[index].get("constraint") is None for index in carried["constrained"]):
            raise ValueError("loading has dropped a parameter group's constraint; wrap the optimizer first, then load")
        return dict(carried["record"])
    has_state = steps or any(
        isinstance(each, dict) and each and "step" not in each for each in optimizer.state.values()
    )
    return {} if has_state and not _is_disowned(optimizer) else None


def disown(optimizer: Optimizer) -> None:
    """Its state, until another is loaded, is to say nothing of the progress of an AsyDAGP that wraps it later."""
    for part in parts_of(optimizer):
        vars(part)[_LEFT] = part.state


@contextlib.contextmanager
def reloading(optimizer: Optimizer) -> Iterator[None]:
    """Within the block a framework may load the optimizer's own state into it again, to move that to a device."""
    carried, is_disowned = getattr(optimizer.param_groups[0], "carried", None), _is_disowned(optimizer)
    yield
    if is_disowned:
        disown(optimizer)
    if carried is not None:
        optimizer.param_groups[0] = group = OrderedDict(optimizer.param_groups[0])
        vars(group)["carried"] = carried


def _is_disowned(optimizer: Optimizer) -> bool:
    return any(vars(part).get(_LEFT) is part.state for part in parts_of(optimizer))
