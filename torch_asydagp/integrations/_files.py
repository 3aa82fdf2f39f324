"""A checkpoint file for each rank's optimizer, beside the framework's."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim import Optimizer

from ..optimizer import AsyDAGP


def own_path(path: Any, rank: int) -> str:
    """Where a rank other than 0 keeps its optimizers, beside the framework's file."""
    return f"{path}.rank{rank}"


def with_own_state(main: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """The job's progress, its place in the data and the lr come from the state that was saved with the model."""
    if "asydagp" not in main or _origin(main) != _origin(own):
        return main  # The file is left from another run.
    work = {**main["asydagp"]["work"], "position": own["asydagp"]["work"]["position"]}
    groups = own["param_groups"]
    if len(groups) == len(main["param_groups"]):  # With local parameters, the ranks' groups may differ.
        groups = [
            {**group, **{key: value for key, value in theirs.items() if key not in ("params", "param_names")}}
            for group, theirs in zip(groups, main["param_groups"], strict=True)
        ]
    return {**own, "param_groups": groups, "asydagp": {**own["asydagp"], "work": work}}


@contextlib.contextmanager
def load_own_file(optimizer: AsyDAGP, main_path: Callable[[], Any]) -> Iterator[None]:
    """While the framework loads rank 0's file, slip in this rank's own, if there is one."""

    def swap(_: Optimizer, main: dict[str, Any]) -> dict[str, Any]:
        path = own_path(main_path(), optimizer._manager.rank)
        return with_own_state(main, torch.load(path, "cpu", weights_only=True)) if os.path.exists(path) else main

    with optimizer.register_load_state_dict_pre_hook(swap):
        yield


def _origin(state: dict[str, Any]) -> tuple[int, int]:
    return state["format_version"], state["asydagp"]["world_size"]
