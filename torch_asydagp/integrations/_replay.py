"""Passing through turns of a script's loop without computing, to bring its count of them up to the other ranks'.

The script gets one batch again and again, and the models answer as they did the first time.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only


class Replay:
    def __init__(self, models: Sequence[nn.Module], batch: Any) -> None:
        self._models, self._batch = set(models), batch
        self._outputs: dict[Any, Any] = {}

    @contextlib.contextmanager
    def turn(self) -> Iterator[Any]:
        """Give the block its batch."""
        for model in self._models:
            vars(model)["_call_impl"] = functools.partial(self._call, model._call_impl)
        try:
            yield copy.deepcopy(self._batch)
        finally:
            for model in self._models:
                del vars(model)["_call_impl"]

    def _call(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if not torch.is_grad_enabled():
            return forward(*args, **kwargs)
        shapes = (each.shape for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor))
        if (key := (forward, *kwargs, *shapes)) not in self._outputs:
            self._outputs[key] = tree_map_only(Tensor, _cut_off, forward(*args, **kwargs))
        return tree_map_only(Tensor, lambda output: _cut_off(output).clone(), self._outputs[key])


def zero_loss(params: Sequence[Tensor]) -> Tensor:
    """A GradScaler, and a script that reads them, need gradients."""
    return 0 * torch.stack([param.sum().float() for param in params if param.requires_grad]).sum()


def _cut_off(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(tensor.requires_grad)
