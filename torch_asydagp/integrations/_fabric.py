"""AsyDAGP under Lightning Fabric."""

from contextlib import AbstractContextManager
from typing import Any

from lightning.fabric.strategies import DDPStrategy
from torch import Tensor, nn
from torch.optim import Optimizer

from ..optimizer import AsyDAGP
from ._common import wrap
from ._lightning_files import load_own, save_own
from ._own_loop import OwnLoop
from ._private_parts import importing_from, require
from ._strategy import MeetingFirst

with importing_from("lightning"):
    from lightning.fabric.strategies.strategy import _BackwardSyncControl
require(DDPStrategy, "_backward_sync_control", "_precision")


class FabricStrategy(MeetingFirst, DDPStrategy):
    _ranks: OwnLoop

    def __init__(self, options: dict[str, Any], arguments: dict[str, Any]) -> None:
        super().__init__(**arguments)
        self._options, self._ranks = options, OwnLoop()
        self._backward_sync_control = _Deferring(self._ranks)

    def setup_module(self, module: nn.Module) -> Any:
        self._ranks.models.append(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> AsyDAGP:
        wrapped = wrap(optimizer, self._ranks.models, self._options)
        self._ranks.add(wrapped)
        return wrapped

    def process_dataloader(self, dataloader: Any) -> Any:
        return self._ranks.share(dataloader)

    def backward(self, tensor: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(self._ranks.begin_backward(tensor), *args, **kwargs)

    def all_reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        return self._reduce(super().all_reduce, tensor, group, reduce_op)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        self._ranks.agree()
        super().barrier(*args, **kwargs)

    def save_checkpoint(self, path: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self._ranks.is_outside:
            return
        self._ranks.agree()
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


class _Deferring(_BackwardSyncControl):
    def __init__(self, loop: OwnLoop) -> None:
        self._ranks = loop

    def no_backward_sync(self, module: nn.Module, enabled: bool) -> AbstractContextManager[None]:
        return self._ranks.deferring(enabled)
