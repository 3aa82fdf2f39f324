"""The tensors that are not trained but must be the same on all ranks: buffers, frozen layers, averaged copies."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from ..support.checks import listed
from .layout import Layout, describe
from .local import Local, ignored_by_ddp, named_tensors
from .shards import local, reshard

MOST_GROWTH = 32 << 20  # Bytes of new buffers, beyond a mask for each parameter.


class Lasting(NamedTuple):
    """What ranks agree on beside x. Of the `means` they take the mean, and else one's.

    Attributes:
        changes: by name, the shape and dtype of each that has not those of the start.
    """

    buffers: list[Tensor]
    untrained: list[Tensor]
    means: set[Tensor]
    changes: dict[str, str]


class Shared:
    """It leaves out what is `local`."""

    def __init__(self, model: Any, buffers: Any, local_parts: Any, groups: Sequence[dict[str, Any]]) -> None:
        self.models = listed(model, nn.Module, "model must be a module, or a list of them")
        self._buffers = listed(buffers, Tensor, "buffers must be dense tensors, such as model.buffers()")
        self._norms: list[nn.Module] = []
        self.reshard()
        self.local = Local(local_parts, self.models)
        self._optimized = {param for group in groups for param in group["params"]}
        in_models = (tensor for model in self.models for tensor in (*model.parameters(), *model.buffers()))
        self.local.check({*self._optimized, *self._buffers, *in_models})
        self._optimized -= self.local.tensors()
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
        if self.models and self._optimized and not self._optimized & self.names.keys():
            raise ValueError("none of the optimizer's parameters is in this model")
        self._described = {name: describe(tensor) for part in self._lasting() for name, tensor in part.items()}
        self._size = _size(tensor for part in self._lasting() for tensor in part.values())

    @property
    def sync_batch_norms(self) -> list[nn.SyncBatchNorm]:
        return [each for model in self.models for each in model.modules() if isinstance(each, nn.SyncBatchNorm)]

    def note_called(self, modules: Iterable[nn.Module]) -> None:
        """They tell which of the tensors that were given as `buffers=` are running statistics."""
        self._norms += (module for module in modules if isinstance(module, _NormBase) and self._buffers)

    def left_out_of(self, module: nn.Module) -> list[str]:
        """Return the names of what is not shared in a module, if it holds any of the optimizer's parameters."""
        if self._optimized.isdisjoint(module.parameters()):
            return []
        known = {*self._optimized, *self.names, *self.local.tensors(), *ignored_by_ddp(module).values()}
        known |= _caches([module])
        frozen = {name: param for name, param in module.named_parameters() if not param.requires_grad}
        return [name for name, tensor in (*frozen.items(), *module.named_buffers()) if tensor not in known]

    def with_groups(self, groups: Sequence[dict[str, Any]]) -> "Shared":
        other = Shared(self.models, self._buffers, self.local.parts, groups)
        other.note_called(self._norms)
        return other

    def reshard(self) -> None:
        for model in self.models:
            reshard(model)

    def at_start(self) -> dict[str, Tensor]:
        """Return all that is not in the optimizer, by name."""
        return {name: tensor for name, tensor in self._everything() if tensor not in self._optimized}

    def untrained(self, layout: Layout) -> list[Tensor]:
        """Return all that a rank is given at the start, beside x."""
        return [*(param for _, param in layout.frozen), *self.at_start().values()]

    def at_end(self, *, only_old: bool = False) -> Lasting:
        """A module may have added, replaced or resized some since the start."""
        buffers, params = (
            {name: tensor for name, tensor in part.items() if name in self._described or not only_old}
            for part in self._lasting()
        )
        everything = buffers | params
        if (growth := _size(everything.values()) - self._size) > MOST_GROWTH + _size(self._optimized):
            raise RuntimeError(
                f"the model's buffers have grown by {growth >> 20} MB since the start, which is more than the ranks "
                "can agree on. Register them with persistent=False, or at their full size"
            )
        for name, tensor in everything.items():
            if tensor.is_floating_point() and local(tensor).isnan().any():
                raise FloatingPointError(f"{name} holds NaN; nothing was sent")
        now = {name: describe(tensor) for name, tensor in everything.items()}
        changed = sorted(name for name in self._described | now if self._described.get(name) != now.get(name))
        ordered = [[part[name] for name in sorted(part)] for part in (buffers, params)]
        return Lasting(ordered[0], ordered[1], self._means(), {name: now.get(name, "none") for name in changed})

    def _means(self) -> set[Tensor]:
        """Running statistics, parameters that some optimizer trains, and those of a copy such as an EMA."""
        found: set[Any] = set()
        for model in self.models:
            is_copy = self._optimized.isdisjoint(model.parameters())
            found |= {param for param in model.parameters() if is_copy or param.requires_grad}
        norms = [*self._norms, *(module for model in self.models for module in model.modules())]
        found |= {
            each for norm in norms if isinstance(norm, _NormBase) for each in (norm.running_mean, norm.running_var)
        }
        return {tensor for tensor in found - {None} if tensor.is_floating_point()}

    def _lasting(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        caches = _caches(self.models) - set(self._buffers)
        kept = [pair for pair in self._everything() if pair[1] not in caches and pair[1] not in self._trained]
        params: dict[str, Tensor] = {name: tensor for name, tensor in kept if isinstance(tensor, nn.Parameter)}
        return {name: tensor for name, tensor in kept if name not in params}, params

    def _everything(self) -> Iterator[tuple[str, Tensor]]:
        own = self.local.tensors()
        for index, model in enumerate(self.models):
            for name, tensor in named_tensors(model).items():
                if tensor not in own:
                    yield name.replace("_orig_mod.", "") + (f" of model {index}" if index else ""), tensor
        yield from ((f"buffer {index}", buffer) for index, buffer in enumerate(self._buffers) if buffer not in own)


def _caches(models: Iterable[nn.Module]) -> set[Any]:
    """A buffer outside the state_dict is a cache, which may grow on one rank and not on another."""
    return {
        module._buffers[name]
        for model in models
        for module in model.modules()
        for name in module._non_persistent_buffers_set & module._buffers.keys()
    }


def _size(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() * tensor.itemsize for tensor in tensors)
