"""AsyDAGP under Hugging Face Accelerate."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import DataLoaderShard
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.scheduler import AcceleratedScheduler
from accelerate.utils import OPTIMIZER_NAME
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from ..job.schedulers import drives
from ..job.shutdown.lifetime import release_dropped
from ..model.loaded_early import reloading
from . import _accelerate_data as data
from ._base import ours, trains
from ._clipping import clip_norm, clip_values
from ._files import load_own_file, own_path
from ._local import keeping_own
from ._own_loop import OwnLoop, announce
from ._private_parts import require

__all__ = ["AsyDAGPAccelerator"]

require(Accelerator, "_optimizers", "_models", "_schedulers")
require(DataLoaderShard, "begin", "end", "_non_blocking")


class AsyDAGPAccelerator(Accelerator):
    """An `Accelerator` that takes AsyDAGP's options beside its own. `constraint` and `weight` may be lists by rank.

    A loop over a prepared loader takes the batches that it would under DDP, and all ranks hold the same model when it
    ends. `batches()` shares the work, and `average()` logs without waiting.
    """

    def __init__(self, *args: Any, **arguments: Any) -> None:
        self._ranks, self._is_preparing = OwnLoop(arguments, "accelerator.batches"), False
        super().__init__(*args, **arguments)
        data.check_settings(self)
        self._ranks.connect(data.renumber)

    def batches(self, loader: Any, epochs: float = 1, *, max_steps: int | None = None) -> Iterator[Any]:
        """Yield batches until the ranks together have made `epochs` passes, counted from the start of training.

        Quick ranks take the rows that slow or lost ranks have not reached. A prepared scheduler that the loop steps
        follows the job's progress. All ranks hold the same model when the loop ends.
        """
        self._wrap_optimizers(without_model_too=True)
        own = data.Hidden(loader) if isinstance(loader, DataLoaderShard) else None
        return self._ranks.batches(loader, epochs, max_steps, data.rows_of(loader, self._ranks.size), own)

    def average(self, name: str, value: float | torch.Tensor) -> float:
        """Return the mean of the live ranks' latest values of that name. The others' are a moment old."""
        return self._ranks.average(name, value)

    def prepare(self, *args: Any, device_placement: Any = None) -> Any:
        # An optimizer may come before its model, which has to be in place when the optimizer is wrapped.
        self._is_preparing = True
        try:
            result = super().prepare(*args, device_placement=device_placement)
        finally:
            self._is_preparing = False
        self._wrap_optimizers()
        return result

    def prepare_model(self, model: Any, device_placement: bool | None = None, evaluation_mode: bool = False) -> Any:
        model = super().prepare_model(model, device_placement, evaluation_mode=True)  # Which makes no DDP wrapper.
        self._wrap_optimizers()
        return model

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: bool | None = None) -> AcceleratedOptimizer:
        with reloading(optimizer):
            prepared = super().prepare_optimizer(optimizer, device_placement)
        self._wrap_optimizers()
        return prepared

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        with data.numbered_as_launched(self._ranks.world):
            return self._watch(super().prepare_data_loader(data_loader, *args, **kwargs))

    def prepare_scheduler(self, scheduler: Any) -> Any:
        announce(prepared := super().prepare_scheduler(scheduler), "step", self._follow)
        return prepared

    def skip_first_batches(self, dataloader: Any, num_batches: int = 0) -> Any:
        return self._watch(super().skip_first_batches(dataloader, num_batches))

    def no_sync(self, model: torch.nn.Module) -> contextlib.AbstractContextManager[None]:
        return self._ranks.deferring()

    def backward(self, loss: torch.Tensor, **kwargs: Any) -> None:
        self._wrap_optimizers(without_model_too=True)
        self._ranks.count_backward()
        super().backward(loss, **kwargs)

    def clip_grad_norm_(self, parameters: Any, max_norm: float, norm_type: Any = 2) -> torch.Tensor:
        self.unscale_gradients()
        return clip_norm(self._ranks, parameters, max_norm, norm_type)

    def clip_grad_value_(self, parameters: Any, clip_value: float) -> None:
        self.unscale_gradients()
        clip_values(self._ranks, parameters, clip_value)

    def gather(self, tensor: Any) -> Any:
        return self._ranks.retrying(super().gather, tensor)

    def reduce(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ranks.retrying(super().reduce, tensor, *args, **kwargs)

    def pad_across_processes(self, tensor: Any, *args: Any, **kwargs: Any) -> Any:
        return self._ranks.retrying(super().pad_across_processes, tensor, *args, **kwargs)

    def wait_for_everyone(self) -> None:
        self._ranks.agree()
        super().wait_for_everyone()

    def save_state(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> Any:
        if self._ranks.is_outside:
            return output_dir
        if self.project_configuration.automatic_checkpoint_naming and self._ranks.world is not None:
            number = torch.tensor([self.project_configuration.iteration], device=self.device)
            self.project_configuration.iteration = int(self.gather(number).max())  # A restarted rank has lost count.
        folder = super().save_state(output_dir, *args, **kwargs)
        for index, optimizer in enumerate(self._optimizers if (rank := self._ranks.rank) else ()):
            torch.save(optimizer.state_dict(), own_path(_optimizer_file(folder, index), rank))
        return folder

    def load_state(self, *args: Any, **kwargs: Any) -> None:
        self._wrap_optimizers(without_model_too=True)
        folders: list[str] = []
        with contextlib.ExitStack() as stack:
            stack.enter_context(keeping_own(self._ranks, self._models))
            stack.enter_context(self.register_load_state_pre_hook(lambda _, folder: folders.append(folder)))
            for index, prepared in enumerate(self._optimizers):
                path = functools.partial(lambda index: _optimizer_file(folders[0], index), index)
                if (optimizer := ours(prepared.optimizer)) is not None:
                    stack.enter_context(load_own_file(optimizer, path))
            super().load_state(*args, **kwargs)

    def free_memory(self, *objects: Any) -> Any:
        self._ranks.agree_if_all_come()
        self._ranks.optimizers = []
        objects = super().free_memory(*objects)
        release_dropped()
        return objects

    def end_training(self) -> None:
        self._ranks.finish()
        super().end_training()

    def _watch(self, loader: Any) -> Any:
        if isinstance(loader, DataLoaderShard):
            announce(loader, "begin", self._begin_pass)
            announce(loader, "end", self._end_pass)
        return loader

    def _begin_pass(self, loader: Any) -> None:
        self._ranks.begin_pass(loader, functools.partial(data.reshard, loader))

    def _end_pass(self, _: Any) -> None:
        self._ranks.end_pass()

    def _follow(self, prepared: AcceleratedScheduler) -> None:
        """Within `batches()` ranks take different numbers of steps, so none can step a scheduler by its own."""
        scheduler = prepared.scheduler
        is_by_steps = isinstance(scheduler, LRScheduler) and not isinstance(scheduler, ReduceLROnPlateau)
        if self._ranks.shared is not None and prepared.step_with_optimizer and is_by_steps:
            for optimizer in (each for each in self._ranks.optimizers if drives(scheduler, each)):
                optimizer._schedules.add(scheduler, optimizer, 1 if prepared.split_batches else optimizer._manager.size)
                optimizer._manager.keep_schedules()

    def _wrap_optimizers(self, *, without_model_too: bool = False) -> None:
        for prepared in () if self._is_preparing else self._optimizers:
            is_wrapped = any(ours(prepared.optimizer) is each for each in self._ranks.optimizers)
            if not is_wrapped and (without_model_too or trains(prepared, self._models)):
                optimizer = self._ranks.wrap(prepared.optimizer, self._models)
                AcceleratedOptimizer.__init__(prepared, optimizer, device_placement=False, scaler=self.scaler)


def _optimizer_file(folder: Any, index: int) -> Path:
    return Path(folder) / f"{OPTIMIZER_NAME}{f'_{index}' if index else ''}.bin"
