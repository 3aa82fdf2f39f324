"""Who writes Lightning's files. Each rank's optimizers are in one beside the checkpoint."""

import os
from collections.abc import Mapping
from typing import Any

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.fabric.utilities.rank_zero import rank_zero_only

from ..job.live_collectives import is_leader
from ._common import own_path, with_own_state


def let_the_leader_log(rank: int) -> None:
    """Loggers write on the rank that takes itself for rank 0."""
    if (leads := is_leader()) is not None:
        rank_zero_only.rank = 0 if leads else max(1, rank)


def save_own(strategy: Any, path: Any, states: Mapping[Any, Any]) -> None:
    ours = {key: state for key, state in states.items() if isinstance(state, dict) and "asydagp" in state}
    if ours and strategy.global_rank:
        strategy.checkpoint_io.save_checkpoint(ours, own_path(path, strategy.global_rank))


def load_own(strategy: Any, path: Any, states: Any) -> None:
    """Put this rank's states in the place of rank 0's, in a list or dict."""
    path = own_path(os.path.realpath(path) if os.path.islink(path) else path, strategy.global_rank)
    if get_filesystem(path).exists(path):
        for key, own in strategy.checkpoint_io.load_checkpoint(path).items():
            if key in (states if isinstance(states, Mapping) else range(len(states))):
                states[key] = with_own_state(states[key], own)
