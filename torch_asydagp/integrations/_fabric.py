"""AsyDAGP under Lightning Fabric."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.strategies.strategy import _BackwardSyncControl
from torch import Tensor, nn
from torch.optim import Optimizer

from ..optimizer import AsyDAGP
from ._common import wrap
from ._lightning_files import load_own, save_own
from ._own_loop import OwnLoop, SharedLoader


class FabricStrategy(DDPStrategy):
    """Within an epoch, a collective answers as if every rank had given this rank's value."""

    def __init__(self, options: dict[str, Any], arguments: dict[str, Any]) -> None:
        super().__init__(**arguments)
        self._options, self._loop = options, OwnLoop()
        self._models: list[nn.Module] = []
        self._backward_sync_control = _NothingToBlock()

    def setup_module(self, module: nn.Module) -> Any:
        self._models.append(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> AsyDAGP:
        wrapped = wrap(optimizer, self._models, self._options)
        self._loop.add(wrapped)
        return wrapped

    def process_dataloader(self, dataloader: Any) -> Any:
        return SharedLoader(dataloader, self._loop)

    def backward(self, *args: Any, **kwargs: Any) -> None:
        self._loop.note_training()
        super().backward(*args, **kwargs)

    def all_reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if not self._loop.is_running:
            return super().all_reduce(tensor, group, reduce_op)
        return tensor * self.world_size if reduce_op in ("sum", torch.distributed.ReduceOp.SUM) else tensor

    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        if not self._loop.is_running:
            return super().all_gather(tensor, group, sync_grads)
        return torch.stack([tensor if sync_grads else tensor.detach()] * self.world_size)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._loop.is_running:
            super().barrier(*args, **kwargs)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        if self._loop.is_running:
            raise RuntimeError("ranks are at different steps within an epoch, so broadcast between the epochs")
        return super().broadcast(obj, src)

    def save_checkpoint(self, path: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        super().save_checkpoint(path, state, *args, **kwargs)
        save_own(self, path, {key: each.state_dict() for key, each in state.items() if isinstance(each, AsyDAGP)})

    def load_checkpoint(self, path: Any, state: Any = None, *args: Any, **kwargs: Any) -> dict[str, Any]:
        ours = (
            {key: each for key, each in state.items() if isinstance(each, AsyDAGP)} if isinstance(state, dict) else {}
        )
        saved = {**state, **dict.fromkeys(ours)} if ours else state
        remainder = super().load_checkpoint(path, saved, *args, **kwargs)
        load_own(self, path, saved if ours else remainder)
        if ours:
            state.update({key: value for key, value in saved.items() if key not in ours})
        for key, optimizer in ours.items():
            if saved[key] is not None:
                optimizer.load_state_dict(saved[key])
        return remainder


class _NothingToBlock(_BackwardSyncControl):
    def no_backward_sync(self, module: nn.Module, enabled: bool) -> AbstractContextManager[None]:
        return nullcontext()
