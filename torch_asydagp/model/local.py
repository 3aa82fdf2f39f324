"""The tensors that stay a rank's own: those given as `local=`, and those that DDP has been told to ignore."""

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import torch
from torch import Tensor, nn

from ..support.checks import listed

IGNORED_BY_DDP = "_ddp_params_and_buffers_to_ignore"


class Local:
    """A module may replace or add a buffer, so each is looked up anew."""

    def __init__(self, given: Any, models: Sequence[nn.Module]) -> None:
        self.parts = listed(given, Tensor | nn.Module, "local must be parameters, buffers or modules, and not names")
        if isinstance(given, Iterator) and not self.parts:
            raise ValueError("local is an iterator that is empty, or has been read already. Pass a list")
        self._models = models
        owners = {tensor: (module, name) for model in models for module, name, tensor in _held(model)}
        self._owners = {part: owners[part] for part in self.parts if isinstance(part, Tensor) and part in owners}

    def named(self) -> dict[str, Tensor]:
        """The names are those of a checkpoint."""
        found: dict[str, Tensor] = {}
        for index, part in enumerate(self.parts):
            found |= {f"local[{index}]{'.' * bool(name)}{name}": tensor for name, tensor in self._of(part).items()}
        for index, model in enumerate(self._models):
            found |= {f"{name} of model {index}": tensor for name, tensor in ignored_by_ddp(model).items()}
        return found

    def tensors(self) -> set[Tensor]:
        return {*self.named().values(), *(part for part in self.parts if isinstance(part, Tensor))}

    def check(self, known: Set[Tensor]) -> None:
        """Raise if what is meant to stay would be sent. `known` is all that is in the optimizer, or is shared."""
        for index, part in enumerate(self.parts):
            if (tensors := self._of(part).values()) and known.isdisjoint(tensors):
                raise ValueError(
                    f"local[{index}] is neither in the model nor in the optimizer. If the model has been copied, or "
                    "moved to a device, take it from the model as that is now"
                )
        own = self.tensors()
        by_model = [named_tensors(model) for model in self._models]
        names = [(name, each.shape) for named in by_model for name, each in named.items() if each in own]
        for index, named in enumerate(by_model):
            if not own.isdisjoint(named.values()):
                continue
            for name, tensor in named.items():
                if any(f".{name}".endswith(f".{other}") and tensor.shape == shape for other, shape in names):
                    raise ValueError(
                        f"{name} of model {index} would be sent, though it may be a copy of what is local. "
                        "List it in local= too"
                    )

    def save(self) -> dict[str, Tensor]:
        return {name: tensor.detach().to("cpu", copy=True) for name, tensor in self.named().items()}

    def misfit(self, saved: Mapping[str, Tensor]) -> str | None:
        for name, tensor in self.named().items():
            if isinstance(tensor, nn.Parameter) and name in saved and saved[name].shape != tensor.shape:
                return f"{name} has shape {tuple(tensor.shape)}, but {tuple(saved[name].shape)} in the checkpoint"
        return None

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, tensor in self.named().items():
            if name in saved and saved[name].shape == tensor.shape:
                tensor.copy_(saved[name])
            elif name in saved:  # A buffer that resizes, as an observer's does.
                tensor.data = saved[name].to(tensor.device, copy=True)

    def _of(self, part: Tensor | nn.Module) -> dict[str, Tensor]:
        if isinstance(part, nn.Module):
            return named_tensors(part)
        now = getattr(*self._owners[part], None) if part in self._owners else None
        return {"": now if isinstance(now, Tensor) and not isinstance(part, nn.Parameter) else part}


def ignored_by_ddp(model: nn.Module) -> dict[str, Tensor]:
    """The list may be on a model that another wraps, as `torch.compile` does."""
    return {
        f"{prefix}.{name}".replace("_orig_mod.", "").lstrip("."): tensor
        for prefix, module in model.named_modules()
        if (names := vars(module).get(IGNORED_BY_DDP))
        for name, tensor in named_tensors(module).items()
        if name in names
    }


def named_tensors(module: nn.Module, recurse: bool = True) -> dict[str, Tensor]:
    return dict((*module.named_parameters(recurse=recurse), *module.named_buffers(recurse=recurse)))


def _held(model: nn.Module) -> Iterator[tuple[nn.Module, str, Tensor]]:
    for module in model.modules():
        for name, tensor in named_tensors(module, recurse=False).items():
            yield module, name, tensor
