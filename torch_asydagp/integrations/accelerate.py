"""AsyDAGP under Hugging Face Accelerate."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.utils import OPTIMIZER_NAME
from torch.optim import Optimizer

from ..job.live_collectives import is_leader
from ._accelerator import Unsynchronised
from ._common import load_own_file, own_path, split_options, trains, wrap
from ._loaders import SharedLoader
from ._own_loop import OwnLoop
from ._private_parts import require

__all__ = ["AsyDAGPAccelerator"]

require(Accelerator, "_optimizers", "_models", "_schedulers", "flag_tensor")


class AsyDAGPAccelerator(Unsynchronised):
    """An `Accelerator` that takes AsyDAGP's options beside its own. `constraint` may be a list or dict by rank.

    A loop over a prepared loader that trains lasts for one epoch of the whole job, and quick ranks take more of
    its batches. All ranks hold the same model when it ends. Within it, a `gather` or `reduce` of the loss waits for
    nobody. Other collectives, and evaluation, wait as under DDP.
    """

    _ranks: OwnLoop
    flag_tensor: torch.Tensor | None

    def __init__(self, *args: Any, **arguments: Any) -> None:
        self._options, arguments = split_options(arguments)
        self._ranks, self._is_preparing = OwnLoop(), False
        super().__init__(*args, **arguments)
        self.check_settings()

    def prepare(self, *args: Any, device_placement: Any = None) -> Any:
        # An optimizer may come before its model, which has to be in place when the optimizer is wrapped.
        self._is_preparing = True
        try:
            result = super().prepare(*args, device_placement=device_placement)
        finally:
            self._is_preparing = False
        self._wrap_optimizers()
        return result

    def prepare_model(self, *args: Any, **kwargs: Any) -> Any:
        model = super().prepare_model(*args, **kwargs)
        self._ranks.models = self._models
        self._wrap_optimizers()
        return model

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: bool | None = None) -> AcceleratedOptimizer:
        prepared = super().prepare_optimizer(optimizer, device_placement)
        self._wrap_optimizers()
        return prepared

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(data_loader, SharedLoader):
            return data_loader
        return self._ranks.share(super().prepare_data_loader(data_loader, *args, **kwargs))

    def prepare_scheduler(self, scheduler: Any) -> Any:
        prepared = super().prepare_scheduler(scheduler)
        self._ranks.schedulers.given = [each.scheduler for each in self._schedulers]
        return prepared

    def skip_first_batches(self, dataloader: Any, num_batches: int = 0) -> Any:
        if isinstance(dataloader, SharedLoader):
            return dataloader.skipping(num_batches)
        return super().skip_first_batches(dataloader, num_batches)

    def backward(self, loss: torch.Tensor, **kwargs: Any) -> None:
        self._wrap_optimizers(without_model_too=True)
        super().backward(self._ranks.begin_backward(loss), **kwargs)

    def set_trigger(self) -> None:
        if members := self._ranks.members:
            members[0].triggers.set()
        else:
            super().set_trigger()

    def check_trigger(self) -> bool:
        if not (members := self._ranks.members):
            return super().check_trigger()
        triggers = members[0].triggers
        if (is_set := self._ranks.check_trigger()) is None:
            self.flag_tensor = torch.tensor(int(triggers.is_set() or bool(self.flag_tensor)), device=self.device)
            is_set = super().check_trigger()
        if is_set:
            triggers.clear()
        return is_set

    def wait_for_everyone(self) -> None:
        if not self._ranks.is_saving_alone:
            super().wait_for_everyone()

    def save_state(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> Any:
        """Within a pass this waits for nobody, since a script may call it on rank 0 alone."""
        numbers_itself, is_alone = self.project_configuration.automatic_checkpoint_naming, self._ranks.is_running
        if self._ranks.is_outside:
            return output_dir
        if numbers_itself and is_alone and not self.is_main_process:
            return None  # Rank 0 is at another step, and would find its next folder taken.
        if numbers_itself and is_leader():  # Another rank may have done this one's work so far.
            saved = (path.name.rpartition("_")[2] for path in Path(self.project_dir).glob("checkpoints/checkpoint_*"))
            numbers = (int(text) + 1 for text in saved if text.isdigit())
            self.project_configuration.iteration = max([self.project_configuration.iteration, *numbers])
        if numbers_itself and not is_alone:
            number = torch.tensor([self.project_configuration.iteration], device=self.device)
            self.project_configuration.iteration = int(self.gather(number).max())
        self._ranks.is_saving_alone = is_alone
        try:
            folder = super().save_state(output_dir, *args, **kwargs)
        finally:
            self._ranks.is_saving_alone = False
        for index, optimizer in enumerate(self._optimizers if self.process_index else ()):
            torch.save(optimizer.state_dict(), own_path(_optimizer_file(folder, index), self.process_index))
        return folder

    def load_state(self, *args: Any, **kwargs: Any) -> None:
        self._wrap_optimizers(without_model_too=True)
        folders: list[str] = []
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.register_load_state_pre_hook(lambda _, folder: folders.append(folder)))
            for index, prepared in enumerate(self._optimizers):
                path = functools.partial(lambda index: _optimizer_file(folders[0], index), index)
                stack.enter_context(load_own_file(prepared.optimizer, path))
            super().load_state(*args, **kwargs)

    def end_training(self) -> None:
        self._ranks.end()
        super().end_training()

    def _wrap_optimizers(self, *, without_model_too: bool = False) -> None:
        if self._is_preparing:
            return
        for prepared in self._optimizers:
            if any(prepared.optimizer is each for each in self._ranks.optimizers):
                continue
            if without_model_too or trains(prepared, self._models):
                optimizer = wrap(prepared.optimizer, self._models, self._options)
                AcceleratedOptimizer.__init__(prepared, optimizer, device_placement=False, scaler=self.scaler)
                self._ranks.add(optimizer)


def _optimizer_file(folder: Any, index: int) -> Path:
    return Path(folder) / f"{OPTIMIZER_NAME}{f'_{index}' if index else ''}.bin"
