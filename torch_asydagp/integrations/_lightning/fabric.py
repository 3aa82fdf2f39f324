"""AsyDAGP under Lightning Fabric."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

from lightning.fabric.strategies import DDPStrategy
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn
from torch.optim import Optimizer

from ...job.data.rows import Rows, reshard, sampler_of
from ...job.data.sizes import LoaderSize, LoaderWrapper
from ...optimizer import AsyDAGP
from .._base import params_of
from .._clipping import clip_norm, clip_values
from .._local import keeping_own, restore_own
from .._own_loop import OwnLoop
from .._private_parts import importing_from, require
from .common import AmongLiveRanks

with importing_from("lightning"):
    from lightning.fabric.strategies.strategy import _BackwardSyncControl
    from lightning.fabric.wrappers import _FabricDataLoader
require(DDPStrategy, "_backward_sync_control", "_precision")
require(_FabricDataLoader, "_dataloader", "_device")


class FabricStrategy(AmongLiveRanks, DDPStrategy):
    package = "lightning.fabric"
    _ranks: OwnLoop

    def __init__(self, **arguments: Any) -> None:
        self._ranks, self._models = OwnLoop(arguments, "fabric.strategy.batches"), list[nn.Module]()
        super().__init__(**arguments)
        self._backward_sync_control = _Deferring(self._ranks)

    def batches(self, loader: Any, epochs: float = 1, *, max_steps: int | None = None) -> Iterator[Any]:
        """Yield batches until the ranks together have made `epochs` passes, counted from the start of training.

        Quick ranks take the rows that slow or lost ranks have not reached. All hold the same model when the loop ends.
        """
        if not isinstance(loader, _FabricDataLoader):
            return self._ranks.batches(loader, epochs, max_steps)
        passes: Any = loader._dataloader
        numbering, device = (self._ranks.rank, self._ranks.size), loader._device
        passes.reshard(*numbering)
        if (rows := Rows.of(passes.loader, *numbering)) is not None and device is not None:
            rows.move = lambda batch: move_data_to_device(batch, device)
        return self._ranks.batches(passes, epochs, max_steps, rows, loader)

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        world = self._ranks.world
        return super().distributed_sampler_kwargs if world is None else {"num_replicas": world.size, "rank": world.rank}

    def setup_module(self, module: nn.Module) -> Any:
        self._models.append(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> Any:
        return self._ranks.wrap(optimizer, self._models)

    def process_dataloader(self, dataloader: Any) -> Any:
        return _Passes(dataloader, self._ranks)

    def backward(self, *args: Any, **kwargs: Any) -> None:
        self._ranks.count_backward()
        super().backward(*args, **kwargs)

    def clip_gradients_norm(
        self, module: nn.Module, optimizer: Optimizer, max_norm: float, norm_type: Any = 2.0, **options: Any
    ) -> Tensor:
        self.precision.unscale_gradients(optimizer)
        return clip_norm(self._ranks, params_of(optimizer), max_norm, norm_type, **options)

    def clip_gradients_value(self, module: nn.Module, optimizer: Optimizer, clip_val: float) -> None:
        self.precision.unscale_gradients(optimizer)
        clip_values(self._ranks, params_of(optimizer), clip_val)

    def all_reduce(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._ranks.retrying(super().all_reduce, *args, **kwargs)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        self._ranks.agree()
        super().barrier(*args, **kwargs)

    def save_checkpoint(self, path: Any, state: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self._ranks.is_outside:
            return
        self._ranks.agree()
        super().save_checkpoint(path, state, *args, **kwargs)
        self._save_own(path, {key: each.state_dict() for key, each in state.items() if isinstance(each, AsyDAGP)})

    def load_checkpoint(self, path: Any, state: Any = None, *args: Any, **kwargs: Any) -> dict[str, Any]:
        ours = (
            {key: each for key, each in state.items() if isinstance(each, AsyDAGP)} if isinstance(state, dict) else {}
        )
        saved = {**state, **dict.fromkeys(ours)} if ours else state
        with keeping_own(self._ranks, self._models) as local:
            remainder = super().load_checkpoint(path, saved, *args, **kwargs)
        self._load_own(path, saved if ours else remainder)
        if state is not None and not ours:
            restore_own(self._ranks, local, (each for each in remainder.values() if isinstance(each, dict)))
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


class _Passes(LoaderWrapper):
    """It tells of each pass over the loader."""

    def __init__(self, loader: Any, ranks: OwnLoop) -> None:
        vars(self).update(vars(loader))  # Fabric copies a loader's attributes from there.
        self.loader, self._ranks = loader, ranks

    def reshard(self, number: int, count: int) -> bool:
        """A loader with no sampler of the job's is this rank's own, and there is nothing to deal."""
        world, sampler = self._ranks.world, sampler_of(self.loader)
        if world is not None and sampler is not None and (sampler.rank, sampler.num_replicas) in world.numberings:
            reshard(sampler, number, count)
        return True

    def __iter__(self) -> Iterator[Any]:
        self._ranks.begin_pass(self, self.reshard)
        self._ranks.passes.append(size := LoaderSize.of(self.loader))
        try:
            yield from self.loader
        finally:
            self._ranks.passes.remove(size)
        self._ranks.end_pass()

    def __len__(self) -> int:
        return len(self.loader)
