"""What Lightning's strategy and Fabric's have in common. Each puts this before its `DDPStrategy`."""

import importlib
import os
from collections.abc import Mapping
from typing import Any

import fsspec
from torch import Tensor

from .._base import Ranks
from .._files import own_path, with_own_state


class AmongLiveRanks:
    """After a loss, the strategy's rank and world size count the live ranks, and its collectives go on among them."""

    package: str  # The one that has `utilities.rank_zero_only`.
    checkpoint_io: Any
    _ranks: Ranks

    def average(self, name: str, value: float | Tensor) -> float:
        """Return the mean of the live ranks' latest values of that name. The others' are a moment old."""
        return self._ranks.average(name, value)

    @property
    def global_rank(self) -> int:
        return super().global_rank if (world := self._ranks.world) is None else world.numbering[0]  # type: ignore[misc]

    @property
    def world_size(self) -> int:
        return super().world_size if (world := self._ranks.world) is None else world.numbering[1]  # type: ignore[misc]

    def setup_environment(self) -> None:
        super().setup_environment()  # type: ignore[misc]
        rank_zero_only = importlib.import_module(f"{self.package}.utilities").rank_zero_only
        self._ranks.connect(lambda number, _: setattr(rank_zero_only, "rank", number))

    def all_gather(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._ranks.retrying(super().all_gather, *args, **kwargs)  # type: ignore[misc]

    def broadcast(self, *args: Any, **kwargs: Any) -> Any:
        return self._ranks.retrying(super().broadcast, *args, **kwargs)  # type: ignore[misc]

    def _save_own(self, path: Any, states: Mapping[Any, Any]) -> None:
        ours = {key: state for key, state in states.items() if isinstance(state, dict) and "asydagp" in state}
        if ours and self._ranks.rank:
            self.checkpoint_io.save_checkpoint(ours, own_path(path, self._ranks.rank))

    def _load_own(self, path: Any, states: Any) -> None:
        """Put this rank's states in the place of rank 0's, in a list or dict."""
        path = own_path(os.path.realpath(path) if os.path.islink(path) else path, self._ranks.rank)
        if fsspec.core.url_to_fs(path)[0].exists(path):
            for key, own in self.checkpoint_io.load_checkpoint(path).items():
                if key in (states if isinstance(states, Mapping) else range(len(states))):
                    states[key] = with_own_state(states[key], own)
