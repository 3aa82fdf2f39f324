"""Noticing a DistributedDataParallel that was left around the model, and would bring back the slowest rank's pace."""

import contextlib
import gc
import warnings
from collections.abc import Iterable

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..support.lookup import count_references, instances


class LeftoverDDP:
    def __init__(self, params: Iterable[Tensor], group: dist.ProcessGroup | None) -> None:
        self._params, self._has_warned = set(params), False
        self._ranks: set[int] = set()
        self._references = 0
        with contextlib.suppress(KeyError):  # A group that was made by hand has no global ranks.
            self._ranks.update(dist.get_process_group_ranks(group or dist.group.WORLD))

    def look(self) -> None:
        # A look at the whole heap takes long. Each instance refers to its class, so a new one shows in the count.
        before, self._references = self._references, count_references(DistributedDataParallel)
        if self._has_warned or self._references == before or not self._find():
            return
        gc.collect()  # A wrapper that was dropped lingers in a reference cycle.
        if name := self._find():
            self._has_warned = True
            warnings.warn(
                f"a DistributedDataParallel around {name} also synchronises these parameters, so every step still "
                "waits for the slowest rank. Remove that wrapper. If Lightning, Accelerate or the Hugging Face "
                "Trainer made it, use their class in torch_asydagp.integrations",
                RuntimeWarning,
                stacklevel=4,
            )

    def _find(self) -> str | None:
        for wrapper in instances(DistributedDataParallel):
            with contextlib.suppress(AttributeError, KeyError, ValueError):  # It is half made, or its group is gone.
                # DDP within each host shares only this rank with AsyDAGP between the hosts.
                is_on_our_ranks = len(self._ranks.intersection(dist.get_process_group_ranks(wrapper.process_group))) > 1
                if is_on_our_ranks and not self._params.isdisjoint(wrapper._module_parameters):
                    return type(wrapper.module).__name__
        return None
