"""AsyDAGP under the Hugging Face Trainer."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments
from transformers.integrations import TensorBoardCallback
from transformers.trainer import OPTIMIZER_NAME

from ..job.live_collectives import is_leader
from ..model.facade import plain
from ..optimizer import AsyDAGP
from ._accelerator import Unsynchronised
from ._common import follow_the_leader, load_own_file, own_path, split_options, wrap
from ._counted_loop import CountedLoop, TrainingEndedError
from ._loaders import Source
from ._private_parts import require
from ._trainer_state import state_of, take_over

__all__ = ["AsyDAGPTrainer"]

require(Trainer, "_get_num_items_in_batch", "_track_num_input_tokens", "_clip_grad_norm", "_get_grad_norm")
require(Trainer, "_maybe_log_save_evaluate", "_globalstep_last_logged", "_total_loss_scalar", "_get_learning_rate")
require(Trainer, "_save_optimizer_and_scheduler", "_load_optimizer_and_scheduler", "_set_sync_gradients")
require(Trainer, "_run_epoch", "_tr_loss", "_initial_global_step")
follow_the_leader(TrainingArguments, "should_save", lambda args: not args.save_on_each_node)


class _RejoinedError(Exception):
    """This rank has taken over another's step, and must begin its epoch anew."""


class AsyDAGPTrainer(Trainer):
    """A `Trainer` that takes AsyDAGP's options beside its own. `constraint` may be a list or dict by rank.

    `state.global_step` follows the job's progress, and quick ranks compute more of the gradients. Ranks meet
    only to evaluate and to save, and then hold the same model. The logged loss is the mean of the ranks' latest.
    """

    current_flos: float
    optimizer: Any

    def __init__(self, model: nn.Module | None = None, *args: Any, **arguments: Any) -> None:
        self._options, arguments = split_options(arguments)
        self._asydagp: AsyDAGP | None = None
        self._ranks, self._is_passing = CountedLoop(), False
        self._has_rejoined = False
        self._last_batch: Any = None
        self._last_norm: Any = None
        self._last_loss = torch.zeros(())
        super().__init__(model, *args, **arguments)

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        accelerator: Any = self.accelerator
        accelerator.__class__, accelerator._ranks = _TrainersAccelerator, self._ranks
        accelerator.check_settings()

    def train(self, *args: Any, **kwargs: Any) -> Any:
        # On the object, since a subclass's own versions of these two need not call any other.
        around: dict[str, Any] = {"create_optimizer": self._wrap_optimizer, "training_step": self._compute_or_pass}
        own = self.__dict__
        before = {name: own[name] for name in around if name in own}
        own.update({name: functools.partial(outer, getattr(self, name)) for name, outer in around.items()})
        try:
            output = super().train(*args, **kwargs)
        except BaseException:
            self._ranks.abort()
            raise
        finally:
            self._is_passing = False
            for name in around:
                del own[name]
            own.update(before)
        if self._asydagp is not None:
            self._asydagp.finish()
        return output

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        if not self._ranks.members:
            return super().get_batch_samples(epoch_iterator, num_batches, device)
        if (state := self._ranks.admit(lambda: state_of(self))) is not None:
            take_over(self, state)
            raise _RejoinedError
        step = self.state.global_step
        self._ranks.begin_turn()
        steps = self._ranks.steps or self._ranks.share(Source(self.callback_handler.train_dataloader), step)
        batches, self._is_passing = iter(steps.next_batch, None), False
        for _ in steps.extra_steps(step):
            self._take_extra_step(batches, device)
        self._is_passing = steps.is_done_already(step)
        if self._is_passing:
            return [self._last_batch] * num_batches, None
        return super().get_batch_samples(batches, num_batches, device)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        self._ranks.agree()
        return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        self._ranks.agree()
        return super().predict(*args, **kwargs)

    def is_world_process_zero(self) -> bool:
        return super().is_world_process_zero() if (leads := is_leader()) is None or not self._asydagp else leads

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """While rank 0 is away, another writes TensorBoard's. Other callbacks have made their runs on rank 0 alone."""
        super().log(logs, *args, **kwargs)
        if is_leader() and not self.state.is_world_process_zero:
            state = dataclasses.replace(self.state, is_world_process_zero=True)
            for callback in self.callback_handler.callbacks:
                if isinstance(callback, TensorBoardCallback):
                    if callback.tb_writer is None:
                        callback.on_train_begin(self.args, state, self.control)
                    callback.on_log(self.args, state, self.control, logs=logs)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.args.world_size
        self.current_flos = 0

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        """A rank that has rejoined skips to the job's epoch, and resumes within that."""
        arguments = inspect.signature(super()._run_epoch).bind(*args, **kwargs).arguments
        each, ignores_skip = arguments["num_update_steps_per_epoch"], self.args.ignore_data_skip
        try:
            while True:
                if self._has_rejoined:
                    epoch, steps = divmod(self.state.global_step, each)
                    if epoch > arguments["epoch"]:
                        return
                    self._has_rejoined = self.args.ignore_data_skip = False
                    arguments["steps_trained_in_current_epoch"] = steps * self.args.gradient_accumulation_steps
                    arguments |= {"epochs_trained": arguments["epoch"], "resume_from_checkpoint": os.devnull}
                try:
                    return super()._run_epoch(**arguments)
                except _RejoinedError:
                    self._has_rejoined = True
        except TrainingEndedError:
            self.control.should_training_stop = True
        finally:
            self.args.ignore_data_skip = ignores_skip

    def _wrap_optimizer(self, create: Callable[..., Any], *args: Any, **kwargs: Any) -> AsyDAGP:
        create(*args, **kwargs)
        if self.optimizer is None:
            raise ValueError("create_optimizer() must set self.optimizer")
        optimizer: Any = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        self._ranks.abort()  # That of an earlier train().
        assert self.model is not None
        optimizer = plain(optimizer) if self._asydagp and optimizer is self._asydagp else optimizer
        self.optimizer = self._asydagp = wrap(optimizer, [self.model], self._options)
        self._ranks.optimizers, self._ranks.steps = [], None
        self._ranks.add(self._asydagp)
        return self._asydagp

    def _compute_or_pass(
        self, compute: Callable[..., Tensor], model: nn.Module, inputs: Any, *args: Any, **kwargs: Any
    ) -> Tensor:
        if self._is_passing:
            self.accelerator.gradient_state._set_sync_gradients(False)  # The optimizer then takes no step.
            return self._last_loss / self.current_gradient_accumulation_steps
        self._last_batch = inputs.copy()
        with self._ranks.computing():
            loss = compute(model, inputs, *args, **kwargs)
        self._last_loss = loss * self.current_gradient_accumulation_steps
        return loss

    def _get_num_items_in_batch(self, *args: Any, **kwargs: Any) -> Any:
        with self.accelerator.counting_alone():
            return super()._get_num_items_in_batch(*args, **kwargs)

    def _track_num_input_tokens(self, *args: Any, **kwargs: Any) -> None:
        with self.accelerator.counting_alone():
            super()._track_num_input_tokens(*args, **kwargs)

    def _take_extra_step(self, batches: Iterator[Any], device: torch.device) -> None:
        assert self.optimizer is not None and self.model_wrapped is not None
        samples, items = super().get_batch_samples(batches, self.args.gradient_accumulation_steps, device)
        self.current_gradient_accumulation_steps = len(samples)
        self.accelerator.gradient_state._set_sync_gradients(True)
        for number, inputs in enumerate(samples, 1):
            with self._ranks.deferring(number < len(samples)):
                self.training_step(self.model_wrapped, inputs, items)
        if self.args.max_grad_norm > 0:
            self._clip_grad_norm(self.model_wrapped)
        self.callback_handler.on_pre_optimizer_step(self.args, self.state, self.control)
        self.optimizer.step()
        self.callback_handler.on_optimizer_step(self.args, self.state, self.control)
        self.model_wrapped.zero_grad()

    def _clip_grad_norm(self, model: nn.Module) -> Any:
        return self._last_norm if self._is_passing else super()._clip_grad_norm(model)

    def _get_grad_norm(self, *args: Any, **kwargs: Any) -> Any:
        if not self._is_passing:  # There are no gradients, and a GradScaler would refuse to unscale them.
            self._last_norm = super()._get_grad_norm(*args, **kwargs)
        return self._last_norm

    def _maybe_log_save_evaluate(self, tr_loss: Tensor, grad_norm: Any, *args: Any, **kwargs: Any) -> None:
        control, self._is_passing = self.control, False
        if control.should_evaluate or control.should_save or control.should_training_stop:
            self._ranks.agree()
        if control.should_log and self.state.global_step > self._globalstep_last_logged:
            self._log_latest_loss(tr_loss, grad_norm, kwargs.get("learning_rate"), start_time=args[-1])
        super()._maybe_log_save_evaluate(tr_loss, grad_norm, *args, **kwargs)

    def _log_latest_loss(self, total: Tensor, grad_norm: Any, lr: float | None, start_time: float) -> None:
        """The Trainer's own log gathers the loss from all ranks, and so waits for the slowest."""
        assert self._asydagp is not None
        steps = self.state.global_step - self._globalstep_last_logged
        logs = {"loss": self._asydagp.average("loss", total.item() / steps)}
        if grad_norm is not None:
            logs["grad_norm"] = float(grad_norm)
        logs["learning_rate"] = self._get_learning_rate() if lr is None else lr
        self._total_loss_scalar += logs["loss"] * steps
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


class _TrainersAccelerator(Unsynchronised):
    _is_alone = False

    @property
    def optimizer_step_was_skipped(self) -> bool:
        """Ranks skip different steps, and extra ones make up for them. Their schedulers must not differ."""
        return False

    @contextlib.contextmanager
    def counting_alone(self) -> Iterator[None]:
        """For the Trainer's counts of tokens: each other rank's batch is taken to have as many as this one's."""
        self._is_alone = True
        try:
            yield
        finally:
            self._is_alone = False

    def gather(self, tensor: Any) -> Any:
        return tensor.repeat(self.num_processes) if self._is_alone else super().gather(tensor)
