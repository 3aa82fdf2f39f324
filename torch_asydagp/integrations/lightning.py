"""AsyDAGP under Lightning's Trainer and Fabric."""

import contextlib
import inspect
import os
from collections.abc import Mapping
from typing import Any

import torch
from lightning.fabric.strategies import Strategy as AnyFabricStrategy
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from ..job.meetings import Collective
from ._common import own_path, split_options, wrap
from ._counted_loop import CountedLoop
from ._fabric import FabricStrategy
from ._lightning_files import load_own, save_own
from ._lightning_loop import EpochLoop
from ._strategy import MeetingFirst

__all__ = ["AsyDAGPStrategy"]

_LONGEST_PATH = 4096


class AsyDAGPStrategy(MeetingFirst, DDPStrategy):
    """A strategy for `Trainer` or `Fabric`. It takes AsyDAGP's options, and those of `DDPStrategy` for launching.

    `constraint` may be a list or dict by rank. Quick ranks compute more of the gradients, and `global_step`
    follows the job's progress. Ranks meet only to validate, to save and to end an epoch, and then hold the same
    model. What is logged with `sync_dist` for one batch comes from the ranks' latest values, with no waiting.
    """

    optimizers: list[Any]
    _ranks: CountedLoop

    def __init__(self, **arguments: Any) -> None:
        self._options, self._arguments = split_options(arguments)
        if unknown := self._arguments.keys() - inspect.signature(DDPStrategy).parameters.keys():
            raise TypeError(f"{min(unknown)} is not an option of AsyDAGP; there is no DDP wrapper to pass it to")
        super().__init__(**self._arguments)
        self._ranks = CountedLoop()

    def __getattr__(self, name: str) -> Any:
        # The two frameworks' strategies have clashing methods. This is the first thing that only Fabric reads.
        if name != "_precision":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        options, arguments = self._options, self._arguments
        strategy: Any = self
        vars(strategy).clear()
        strategy.__class__ = FabricStrategy
        strategy.__init__(options, arguments)
        return strategy._precision

    def configure_ddp(self) -> None:
        """There is no wrapper to make."""

    def block_backward_sync(self) -> contextlib.AbstractContextManager[None]:
        return self._ranks.deferring()

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        self.optimizers = [wrap(each, [trainer.lightning_module], self._options) for each in self.optimizers]
        self._ranks = CountedLoop()
        for optimizer in self.optimizers:
            self._ranks.add(optimizer)
        EpochLoop.take_over(trainer.fit_loop.epoch_loop)

    def agree(self) -> None:
        """Give all ranks the same model, if they have trained since they last had."""
        self._ranks.agree()

    def reduce(self, tensor: Tensor, group: Any = None, reduce_op: Any = "mean") -> Tensor:
        return self._reduce(super().reduce, tensor, group, reduce_op)

    def lightning_module_state_dict(self) -> dict[str, Any]:
        self.agree()
        return super().lightning_module_state_dict()

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        super().save_checkpoint(checkpoint, filepath, storage_options)
        save_own(self, self._of_rank_0(filepath), dict(enumerate(checkpoint.get("optimizer_states", ()))))

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(checkpoint_path, *args, **kwargs)
        load_own(self, checkpoint_path, checkpoint.get("optimizer_states", []))
        return checkpoint

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """What a callback had unfrozen is frozen again on resuming. Then only the wrapped optimizer's state fits."""
        states = list(checkpoint["optimizer_states"])
        for index, (optimizer, state) in enumerate(zip(self.optimizers, states, strict=False)):
            trained = {param for group in optimizer.param_groups for param in group["params"] if param.requires_grad}
            if "asydagp" in state and len(state["asydagp"]["shapes"]) > len(trained):
                states[index] = {key: state[key] for key in ("state", "param_groups")}
        super().load_optimizer_state_dict({**checkpoint, "optimizer_states": states})

    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)
        for rank in range(1, self.world_size) if self.is_global_zero else [self.global_rank]:
            with contextlib.suppress(FileNotFoundError):  # On a shared disk, another rank was first.
                self.checkpoint_io.remove_checkpoint(own_path(filepath, rank))

    def on_train_end(self) -> None:
        self._ranks.end()

    def on_exception(self, exception: BaseException) -> None:
        self._ranks.abort()

    @property
    def _may_log_by_gathering(self) -> bool:
        return self._ranks.is_computing

    def _of_rank_0(self, path: Any) -> str:
        """A checkpoint's name may hold a metric, which differs between the ranks."""
        if self.world_size == 1:
            return str(path)
        self._ranks.meet(Collective.BROADCAST)
        name = bytearray(os.fsencode(path).ljust(_LONGEST_PATH, b"\0"))
        torch.distributed.broadcast(sent := torch.frombuffer(name, dtype=torch.uint8).to(self.root_device), 0)
        return os.fsdecode(bytes(sent.tolist()).rstrip(b"\0"))


AnyFabricStrategy.register(AsyDAGPStrategy)
