"""The tensors that are not trained but must be the same on all ranks: buffers, frozen layers, averaged copies."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .layout import describe
from .shards import local, reshard


class Shared:
    def __init__(self, model: Any, buffers: Any, groups: Sequence[dict[str, Any]]) -> None:
        self.models = _listed(model, nn.Module, "model must be a module, or a list of them")
        self._buffers = _listed(buffers, Tensor, "buffers must be dense tensors, such as model.buffers()")
        self.reshard()
        self._optimized = {param for group in groups for param in group["params"]}
        self._trained = {param for param in self._optimized if param.requires_grad}
        self.names = {tensor: name for name, tensor in reversed(list(self._everything()))}
        for tensor in (*self.names, *self._optimized):
            name = self.names.get(tensor, "a parameter")
            if isinstance(tensor, nn.UninitializedParameter | nn.UninitializedBuffer):
                raise ValueError(
                    f"{name} belongs to a lazy module and has no shape yet. "
                    "Run one batch through the model before making the optimizer"
                )
            if tensor in self.names and (tensor.layout != torch.strided or tensor.is_meta or tensor.is_quantized):
                raise TypeError(f"{name} cannot be sent to other ranks: it is sparse, quantized or on the meta device")
        if self.models and not self._optimized & self.names.keys():
            raise ValueError("none of the optimizer's parameters is in this model")
        self._described = {name: describe(tensor) for part in self._lasting() for name, tensor in part.items()}

    @property
    def sync_batch_norms(self) -> list[nn.SyncBatchNorm]:
        return [each for model in self.models for each in model.modules() if isinstance(each, nn.SyncBatchNorm)]

    def with_groups(self, groups: Sequence[dict[str, Any]]) -> "Shared":
        return Shared(self.models, self._buffers, groups)

    def reshard(self) -> None:
        for model in self.models:
            reshard(model)

    def at_start(self) -> dict[str, Tensor]:
        """Return all that is not in the optimizer, by name."""
        return {name: tensor for name, tensor in self._everything() if tensor not in self._optimized}

    def at_end(self, *, may_have_grown: bool = False) -> tuple[list[Tensor], list[Tensor]]:
        """Return the buffers, and the untrained parameters. A module may have replaced them since the start."""
        buffers, params = (
            {name: tensor for name, tensor in part.items() if name in self._described or not may_have_grown}
            for part in self._lasting()
        )
        now = {name: describe(tensor) for name, tensor in (buffers | params).items()}
        for name in self._described | now:
            if (before := self._described.get(name, "none")) != now.get(name, "none"):
                raise RuntimeError(
                    f"{name} had {before} at the start and has {now.get(name, 'none')} now, so the ranks cannot "
                    "agree on it. Register it with persistent=False, or leave model= out"
                )
        for name, tensor in (buffers | params).items():
            if tensor.is_floating_point() and local(tensor).isnan().any():
                raise FloatingPointError(f"{name} holds NaN; nothing was sent")
        return list(buffers.values()), list(params.values())

    def _lasting(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """A buffer outside the state_dict is a cache, which may grow on one rank and not on another."""
        caches = {
            module._buffers[name]
            for model in self.models
            for module in model.modules()
            for name in module._non_persistent_buffers_set & module._buffers.keys()
        } - set(self._buffers)
        kept = [pair for pair in self._everything() if pair[1] not in caches and pair[1] not in self._trained]
        params: dict[str, Tensor] = {name: tensor for name, tensor in kept if isinstance(tensor, nn.Parameter)}
        return {name: tensor for name, tensor in kept if name not in params}, params

    def _everything(self) -> Iterator[tuple[str, Tensor]]:
        for index, model in enumerate(self.models):
            for name, tensor in (*model.named_parameters(), *model.named_buffers()):
                yield name.replace("_orig_mod.", "") + (f" of model {index}" if index else ""), tensor
        yield from ((f"buffer {index}", buffer) for index, buffer in enumerate(self._buffers))


def _listed(given: Any, kind: type, complaint: str) -> list[Any]:
    is_one = isinstance(given, Tensor | nn.Module) or not isinstance(given, Iterable)
    found = [] if given is None else [given] if is_one else list(given)
    if not all(isinstance(each, kind) for each in found):
        raise TypeError(complaint)
    return found
