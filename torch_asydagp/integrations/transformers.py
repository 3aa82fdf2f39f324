"""AsyDAGP under the Hugging Face Trainer."""

import os
from collections.abc import Iterator
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor, nn
from transformers import Trainer
from transformers.trainer import OPTIMIZER_NAME

from ..optimizer import AsyDAGP
from ._accelerator import Unsynchronised
from ._common import load_own_file, own_path, split_options, wrap
from ._counted import CountedSteps
from ._own_loop import Source

__all__ = ["AsyDAGPTrainer"]


class AsyDAGPTrainer(Trainer):
    """A `Trainer` that takes AsyDAGP's options beside its own. `constraint` may be a list or dict by rank.

    `state.global_step` follows the job's progress, and quick ranks compute more of the gradients. Ranks meet
    only to evaluate and to save, and then hold the same model. The logged training loss is this rank's.
    """

    current_flos: float

    def __init__(self, model: nn.Module | None = None, *args: Any, **arguments: Any) -> None:
        self._options, arguments = split_options(arguments)
        self._asydagp: AsyDAGP | None = None
        self._counted: CountedSteps | None = None
        self._is_in_step = self._is_passing = self._has_drifted = False
        self._last_batch: Any = None
        self._last_norm: Any = None
        self._last_loss = torch.zeros(())
        super().__init__(model, *args, **arguments)

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        accelerator: Any = self.accelerator
        accelerator.__class__, accelerator.ranks_are_apart = Unsynchronised, lambda: self._is_in_step
        accelerator.check_settings()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        try:
            output = super().train(*args, **kwargs)
        except BaseException:
            self._release()
            raise
        if self._asydagp is not None:
            self._asydagp.finish()
        return output

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        optimizer: Any = super().create_optimizer(*args, **kwargs)
        if not self.is_in_train:
            return optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        if isinstance(optimizer, AsyDAGP) and optimizer is self._asydagp:  # From an earlier train().
            self._release()
            optimizer = optimizer._inner
        assert self.model is not None
        self.optimizer = self._asydagp = wrap(optimizer, [self.model], self._options)
        self._counted = None
        return self.optimizer

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        assert self._asydagp is not None
        self._is_in_step = self._has_drifted = True
        if self.args.world_size == 1:
            return super().get_batch_samples(epoch_iterator, num_batches, device)
        step, is_first = self.state.global_step, self._counted is None
        if self._counted is None:
            self._counted = CountedSteps(self._asydagp, Source(self.callback_handler.train_dataloader), step)
        batches, self._is_passing = iter(self._counted.next_batch, None), False
        while self._counted.needs_extra_before(step):
            self._take_extra_step(batches, device)
        self._is_passing = not is_first and self._counted.is_done_already(step)
        if self._is_passing:
            return [self._last_batch] * num_batches, None
        return super().get_batch_samples(batches, num_batches, device)

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        if self._is_passing:
            self.accelerator.gradient_state._set_sync_gradients(False)  # The optimizer then takes no step.
            return self._last_loss / self.current_gradient_accumulation_steps
        self._last_batch = inputs.copy()
        loss = super().training_step(model, inputs, *args, **kwargs)
        self._last_loss = loss * self.current_gradient_accumulation_steps
        return loss

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.args.world_size
        self.current_flos = 0

    def _take_extra_step(self, batches: Iterator[Any], device: torch.device) -> None:
        assert self.optimizer is not None and self.model_wrapped is not None
        samples, items = super().get_batch_samples(batches, self.args.gradient_accumulation_steps, device)
        self.current_gradient_accumulation_steps = len(samples)
        self.accelerator.gradient_state._set_sync_gradients(True)
        for inputs in samples:
            self.training_step(self.model_wrapped, inputs, items)
        if self.args.max_grad_norm > 0:
            self._clip_grad_norm(self.model_wrapped)
        self.callback_handler.on_pre_optimizer_step(self.args, self.state, self.control)
        self.optimizer.step()
        self.callback_handler.on_optimizer_step(self.args, self.state, self.control)
        self.model_wrapped.zero_grad()

    def _clip_grad_norm(self, model: nn.Module) -> Any:
        if not self._is_passing:
            self._last_norm = super()._clip_grad_norm(model)
        return self._last_norm

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, grad_norm: Any, *args: Any, **kwargs: Any) -> None:
        control, self._is_in_step, self._is_passing = self.control, False, False
        if self._has_drifted and (control.should_evaluate or control.should_save or control.should_training_stop):
            assert self._asydagp is not None
            self._asydagp._rank.agree()
            self._has_drifted = False
        if control.should_log and self.state.global_step > self._globalstep_last_logged:
            self._log_own_loss(tr_loss, grad_norm, kwargs.get("learning_rate"), start_time=args[-1])
        super()._maybe_log_save_evaluate(tr_loss, grad_norm, *args, **kwargs)

    def _log_own_loss(self, total: Tensor, grad_norm: Any, lr: float | None, start_time: float) -> None:
        """The Trainer's own log gathers the loss from all ranks, and so waits for the slowest."""
        logs = {"loss": total.item() / (self.state.global_step - self._globalstep_last_logged)}
        if grad_norm is not None:
            logs["grad_norm"] = float(grad_norm)
        logs["learning_rate"] = self._get_learning_rate() if lr is None else lr
        self._total_loss_scalar += total.item()
        self._globalstep_last_logged: int = self.state.global_step
        total.zero_()
        self.store_flos()
        self.log(logs, start_time)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self._asydagp is not None and (rank := self.args.process_index):
            os.makedirs(output_dir, exist_ok=True)
            torch.save(self._asydagp.state_dict(), own_path(os.path.join(output_dir, OPTIMIZER_NAME), rank))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        assert self._asydagp is not None
        with load_own_file(self._asydagp, lambda: os.path.join(checkpoint or "", OPTIMIZER_NAME)):
            super()._load_optimizer_and_scheduler(checkpoint)

    def _release(self) -> None:
        self._is_in_step = self._is_passing = False
        if self._asydagp is not None:
            self._asydagp._rank.release(failed=True)
