"""An Accelerator that makes no DDP wrapper, and whose collectives meet the ranks first. The Trainer's is one too."""

from contextlib import AbstractContextManager
from typing import Any

from accelerate import Accelerator, PartialState
from accelerate.utils import DistributedType, recursively_apply, synchronize_rng_states
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..job.meetings import Collective
from ._common import follow_the_leader
from ._ranks import Ranks, reduced

_UNSUPPORTED = (DistributedType.DEEPSPEED, DistributedType.FSDP, DistributedType.MEGATRON_LM, DistributedType.XLA)
follow_the_leader(PartialState, "is_main_process")


class Unsynchronised(Accelerator):
    _ranks: Ranks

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
            self._ranks.meet(Collective.BROADCAST)
            synchronize_rng_states(loader.rng_types, loader.synchronized_generator)
            loader.rng_types = None
        return loader

    def no_sync(self, model: nn.Module) -> AbstractContextManager[None]:
        return self._ranks.deferring()

    def gather(self, tensor: Any) -> Any:
        if (stacks := self._logged(tensor)) is not None:
            return recursively_apply(Tensor.flatten, stacks)
        self._ranks.meet(Collective.GATHER)
        return super().gather(tensor)

    def gather_for_metrics(self, input_data: Any, use_gather_object: bool = False) -> Any:
        if not use_gather_object and (stacks := self._logged(input_data)) is not None:
            return recursively_apply(Tensor.flatten, stacks)
        if use_gather_object or not all(isinstance(each, Tensor) for each in tree_flatten(input_data)[0]):
            self._ranks.meet(Collective.GATHER)  # Objects do not go through `gather`.
        return super().gather_for_metrics(input_data, use_gather_object)

    def reduce(self, tensor: Any, reduction: str = "sum", scale: float = 1.0) -> Any:
        if (stacks := self._logged(tensor)) is not None:
            return recursively_apply(lambda stack: reduced(stack, reduction), stacks)
        self._ranks.meet(Collective.REDUCE)
        return super().reduce(tensor, reduction, scale)

    def pad_across_processes(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        self._ranks.meet(Collective.GATHER)
        return super().pad_across_processes(tensor, *args, **kwargs)

    def wait_for_everyone(self) -> None:
        self._ranks.agree()
        self._ranks.meet(Collective.BARRIER)
        super().wait_for_everyone()

    def _logged(self, data: Any) -> Any:
        leaves, form = tree_flatten(data)
        stacks = [self._ranks.logged(each) for each in leaves]
        return tree_unflatten(stacks, form) if stacks and all(each is not None for each in stacks) else None
