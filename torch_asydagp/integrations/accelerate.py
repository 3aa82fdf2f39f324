"""AsyDAGP under Hugging Face Accelerate."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from accelerate.utils import OPTIMIZER_NAME
from torch.optim import Optimizer

from ._accelerator import Unsynchronised
from ._common import load_own_file, own_path, split_options, trains, wrap
from ._own_loop import OwnLoop, SharedLoader

__all__ = ["AsyDAGPAccelerator"]


class AsyDAGPAccelerator(Unsynchronised):
    """An `Accelerator` that takes AsyDAGP's options beside its own. `constraint` may be a list or dict by rank.

    A loop over a prepared loader that trains lasts for one epoch of the whole job, and quick ranks take more of
    its batches. All ranks hold the same model when it ends. Within it, `gather`, `reduce` and
    `wait_for_everyone` involve no other rank.
    """

    def __init__(self, *args: Any, **arguments: Any) -> None:
        self._options, arguments = split_options(arguments)
        self._loop, self._is_preparing = OwnLoop(), False
        self.ranks_are_apart = lambda: self._loop.is_running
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
        self._wrap_optimizers()
        return model

    def prepare_optimizer(self, optimizer: Optimizer, device_placement: bool | None = None) -> AcceleratedOptimizer:
        prepared = super().prepare_optimizer(optimizer, device_placement)
        self._wrap_optimizers()
        return prepared

    def prepare_data_loader(self, data_loader: Any, *args: Any, **kwargs: Any) -> Any:
        if isinstance(data_loader, SharedLoader):
            return data_loader
        return SharedLoader(super().prepare_data_loader(data_loader, *args, **kwargs), self._loop)

    def skip_first_batches(self, dataloader: Any, num_batches: int = 0) -> Any:
        """After `load_state`, a loop does what is left of the job's epoch anyway."""
        if not isinstance(dataloader, SharedLoader):
            return super().skip_first_batches(dataloader, num_batches)
        return (
            dataloader if self.num_processes > 1 else super().skip_first_batches(dataloader._source.loader, num_batches)
        )

    def backward(self, loss: torch.Tensor, **kwargs: Any) -> None:
        self._wrap_optimizers(without_model_too=True)
        self._loop.note_training()
        super().backward(loss, **kwargs)

    def check_trigger(self) -> bool:
        """Within an epoch a trigger stays set: the rank that set it breaks, which ends the epoch on all ranks."""
        if self.ranks_are_apart():
            return self.flag_tensor is not None and bool(self.flag_tensor)
        return super().check_trigger()

    def save_state(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> Any:
        numbers_itself = self.project_configuration.automatic_checkpoint_naming
        if numbers_itself and self.ranks_are_apart() and not self.is_main_process:
            return None  # Rank 0 is at another step, and would find its next folder taken.
        if numbers_itself and not self.ranks_are_apart():
            number = torch.tensor([self.project_configuration.iteration * self.is_main_process], device=self.device)
            self.project_configuration.iteration = int(self.reduce(number))
        folder = super().save_state(output_dir, *args, **kwargs)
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
        for optimizer in self._loop.optimizers:
            optimizer.finish()
        super().end_training()

    def _wrap_optimizers(self, *, without_model_too: bool = False) -> None:
        if self._is_preparing:
            return
        for prepared in self._optimizers:
            if any(prepared.optimizer is each for each in self._loop.optimizers):
                continue
            if without_model_too or trains(prepared, self._models):
                optimizer = wrap(prepared.optimizer, self._models, self._options)
                AcceleratedOptimizer.__init__(prepared, optimizer, device_placement=False, scaler=self.scaler)
                self._loop.add(optimizer)


def _optimizer_file(folder: Any, index: int) -> Path:
    return Path(folder) / f"{OPTIMIZER_NAME}{f'_{index}' if index else ''}.bin"
