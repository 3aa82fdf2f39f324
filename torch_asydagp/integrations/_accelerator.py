"""An Accelerator that makes no DDP wrapper and runs no collective within a step. The Trainer's is one too."""

from collections.abc import Callable
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import DistributedType, recursively_apply, synchronize_rng_states
from torch import nn

_UNSUPPORTED = (DistributedType.DEEPSPEED, DistributedType.FSDP, DistributedType.MEGATRON_LM, DistributedType.XLA)


class Unsynchronised(Accelerator):
    """While `ranks_are_apart()`, a collective answers as if every rank had given this rank's value."""

    ranks_are_apart: Callable[[], bool]

    def check_settings(self) -> None:
        if self.distributed_type in _UNSUPPORTED:
            raise ValueError(f"AsyDAGP takes the place of DDP, and cannot run under {self.distributed_type.value}")
        if self.dataloader_config.dispatch_batches:
            raise ValueError("dispatch_batches makes every rank wait for rank 0 at each batch; set it to False")
        self.dataloader_config.dispatch_batches = False

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> Any:
        return super().prepare_model(model, device_placement, evaluation_mode=True)

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        loader = super().prepare_data_loader(data_loader, *args, **kwargs)
        if getattr(loader, "rng_types", None):  # Once, and not at each pass: ranks begin theirs at different times.
            synchronize_rng_states(loader.rng_types, loader.synchronized_generator)
            loader.rng_types = None
        return loader

    def gather(self, tensor: Any) -> Any:
        if not self.ranks_are_apart():
            return super().gather(tensor)
        return recursively_apply(lambda own: torch.cat([torch.atleast_1d(own)] * self.num_processes), tensor)

    def gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if not self.ranks_are_apart():
            return super().gather_for_metrics(input_data, use_gather_object)
        return recursively_apply(torch.atleast_1d, input_data)

    def reduce(self, tensor: Any, reduction: str = "sum", scale: float = 1.0) -> Any:
        if not self.ranks_are_apart():
            return super().reduce(tensor, reduction, scale)
        return recursively_apply(lambda own: own * (self.num_processes if reduction == "sum" else 1), tensor)

    def pad_across_processes(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        return tensor if self.ranks_are_apart() else super().pad_across_processes(tensor, *args, **kwargs)

    def wait_for_everyone(self) -> None:
        if not self.ranks_are_apart():
            super().wait_for_everyone()
