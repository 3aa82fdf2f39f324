"""AsyDAGP under Lightning Fabric."""

from contextlib import AbstractContextManager
from typing import Any

from lightning.fabric.strategies import DDPStrategy
from torch import Tensor, nn
from torch.optim import Optimizer

from ..job.meetings import Collective
from ..optimizer import AsyDAGP
from ._common import wrap
from ._lightning_files import load_own, save_own
from ._own_loop import OwnLoop
from ._private_parts import importing_from, require
from ._ranks import is_world, reduced

with importing_from("lightning"):
    from lightning.fabric.strategies.strategy import _BackwardSyncControl
require(DDPStrategy, "_backward_sync_control", "_precision")


class FabricStrategy(DDPStrategy):
    def __init__(self, options: dict[str, Any], arguments: dict[str, Any]) -> None:
        super().__init__(**arguments)
        self._options, self._loop = options, OwnLoop()
        self._backward_sync_control = _Deferring(self._loop)

    def setup_module(self, module: nn.Module) -> Any:
        self._loop.models.append(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> AsyDAGP:
        wrapped = wrap(optimizer, self._loop.models, self._options)
        self._loop.add(wrapped)
        return wrapped

    def process_dataloader(self, dataloader: Any) -> Any:
        return self._loop.share(dataloader)

    def backward(self, tensor: Tensor, *args: Any, **kwargs: Any) -> None:
        super().backward(self._loop.begin_backward(tensor), *args, **kwargs)

    def all_reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        if is_world(group):
            if (stack := self._loop.logged(tensor)) is not None:
                return reduced(stack, reduce_op)
            self._loop.meet(Collective.REDUCE)
        return super().all_reduce(tensor, group, reduce_op)

    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        if is_world(group):
            if not sync_grads and (stack := self._loop.logged(tensor)) is not None:
                return stack
            self._loop.meet(Collective.GATHER)
        return super().all_gather(tensor, group, sync_grads)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        self._loop.agree()
        self._loop.meet(Collective.BARRIER)
        super().barrier(*args, **kwargs)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        self._loop.meet(Collective.BROADCAST)
        return super().broadcast(obj, src)

    def save_checkpoint(self, path: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        self._loop.agree()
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
        self._loop = loop

    def no_backward_sync(self, module: nn.Module, enabled: bool) -> AbstractContextManager[None]:
        return self._loop.deferring(enabled)
