"""Whole twins of FSDP2's parameters, for sets that need whole tensors.

With them in the shards' place, one rank can run the model alone, and differentiate it twice.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn

from .shards import is_sharded, local, reshard


class Unsharded:
    """The twins take no memory until `gather`."""

    def __init__(self, params: Sequence[Tensor], models: Sequence[nn.Module]) -> None:
        self._models = models
        self._twins: dict[Any, nn.Parameter] = {
            param: nn.Parameter(local(param).new_zeros(()).expand(param.shape), param.requires_grad)
            for param in (*params, *(param for model in models for param in model.parameters()))
            if is_sharded(param)
        }

    def twins_of(self, params: Sequence[Tensor]) -> list[Tensor]:
        return [self._twins.get(param, param) for param in params]

    def gather(self) -> None:
        """All ranks of the mesh must call this."""
        for param, twin in self._twins.items():
            twin.data = param.detach().full_tensor().to(twin.device).clone()

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        """Within the block the models hold the twins, and FSDP is not told of their forward passes."""
        for model in self._models:
            reshard(model)
        modules = dict.fromkeys(module for model in self._models for module in model.modules())
        names = "_parameters", "_forward_pre_hooks", "_forward_hooks"
        kept = [(module, {name: vars(module)[name] for name in names}) for module in modules]
        try:
            for module, own in kept:
                vars(module).update({name: _without_fsdp(own[name]) for name in names[1:]})
                vars(module)["_parameters"] = {key: self._twins.get(each, each) for key, each in own[names[0]].items()}
            yield
        finally:
            for module, own in kept:
                vars(module).update(own)


def _without_fsdp(hooks: dict[int, Any]) -> dict[int, Any]:
    return {
        key: hook
        for key, hook in hooks.items()
        if not str(getattr(hook, "__module__", "")).startswith("torch.distributed.fsdp")
    }
