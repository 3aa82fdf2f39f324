"""AsyDAGP under the Hugging Face Trainer."""

import contextlib
import dataclasses
import functools
import os
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import nn
from transformers import Trainer
from transformers.integrations import TensorBoardCallback
from transformers.trainer import OPTIMIZER_NAME

from ..job.process_group import MemberLostError
from ..model.facade import plain
from ..support.checks import choice
from . import _accelerate_data as data
from ._base import Ranks
from ._clipping import clip_norm
from ._files import load_own_file, own_path
from ._lengths import of_one_length
from ._local import keeping_own, restore_own
from ._private_parts import require
from ._trainer_epochs import Epochs

__all__ = ["AsyDAGPTrainer"]

require(Trainer, "_run_epoch", "_init_training_state", "_maybe_log_save_evaluate", "_load_rng_state")
require(Trainer, "_get_num_items_in_batch", "_track_num_input_tokens", "_clip_grad_norm", "_get_grad_norm")
require(Trainer, "_globalstep_last_logged", "_total_loss_scalar", "_get_learning_rate", "_tr_loss")
require(Trainer, "_save_optimizer_and_scheduler", "_load_optimizer_and_scheduler", "_set_sync_gradients")
require(Trainer, "_load_from_checkpoint", "_load_best_model", "set_initial_training_values")


class AsyDAGPTrainer(Trainer):
    """A `Trainer` that takes AsyDAGP's options beside its own. `constraint` and `weight` may be lists by rank.

    `state.global_step` follows the job's progress. Ranks meet only to evaluate and to save, and then hold the same
    model. To use it with another subclass, put it first: `class Mine(AsyDAGPTrainer, Seq2SeqTrainer)`.

    Args:
        share_work: whether quick ranks take more of the steps. By default they do if all can read all rows.
    """

    optimizer: Any

    def __init__(self, model: nn.Module | None = None, *args: Any, share_work: bool | None = None, **arguments: Any):
        choice("share_work", share_work, None, True, False)
        self._ranks, self._share_work = Ranks(arguments), share_work
        self._epochs: Epochs | None = None
        super().__init__(model, *args, **arguments)

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        accelerator: Any = self.accelerator
        data.check_settings(accelerator)
        accelerator.prepare_model = functools.partial(accelerator.prepare_model, evaluation_mode=True)  # No DDP.
        accelerator.clip_grad_norm_ = functools.partial(_clip_grad_norm, weakref.proxy(accelerator), self._ranks)
        self._ranks.connect(data.renumber)

    def train(self, *args: Any, **kwargs: Any) -> Any:
        # On the object, since a subclass's own version need not call any other.
        own = self.__dict__
        before = own.get("create_optimizer")
        own["create_optimizer"] = functools.partial(self._wrap_optimizer, self.create_optimizer)
        try:
            output = super().train(*args, **kwargs)
        except BaseException:
            self._ranks.close()
            raise
        finally:
            del own["create_optimizer"]
            own.update({"create_optimizer": before} if before else {})
            self._epochs = None
        self._ranks.finish()
        return output

    def get_train_dataloader(self) -> Any:
        with data.numbered_as_launched(self._ranks.world):
            return super().get_train_dataloader()

    def set_initial_training_values(self, args: Any, dataloader: Any, *more: Any, **kwargs: Any) -> Any:
        ranks, advice = self._ranks, "override get_train_dataloader() to return a DataLoader that is not prepared"
        rows, shares = data.rows_of(dataloader, ranks.size), bool(self._share_work)
        dataloader = of_one_length(ranks, dataloader, rows, args.device, shares=shares, advice=advice)
        return super().set_initial_training_values(args, dataloader, *more, **kwargs)

    def evaluation_loop(self, dataloader: Any, *args: Any, **kwargs: Any) -> Any:
        """If a rank is lost on the way, the others deal its rows anew and begin again."""
        self._ranks.agree()
        while (world := self._ranks.world) is not None:
            world.barrier()
            is_dealt = world.deal(functools.partial(data.reshard, dataloader))
            try:
                return super().evaluation_loop(dataloader, *args, **kwargs)
            except MemberLostError:
                if not is_dealt or self.args.batch_eval_metrics:  # That has seen some batches.
                    raise
                self.accelerator.gradient_state._remove_dataloader(self.accelerator.gradient_state.active_dataloader)
            finally:
                world.dealt_to = []
        return super().evaluation_loop(dataloader, *args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """While rank 0 is away, another writes TensorBoard's. Other callbacks have made their runs on rank 0 alone."""
        super().log(logs, *args, **kwargs)
        if self.is_world_process_zero() and not self.state.is_world_process_zero:
            state = dataclasses.replace(self.state, is_world_process_zero=True)
            for callback in self.callback_handler.callbacks:
                if isinstance(callback, TensorBoardCallback):
                    if callback.tb_writer is None:
                        callback.on_train_begin(self.args, state, self.control)
                    callback.on_log(self.args, state, self.control, logs=logs)

    def store_flos(self) -> None:
        if self._epochs is not None:
            self._epochs.update_totals()

    def _init_training_state(self, *args: Any, **kwargs: Any) -> tuple[int, int]:
        """The Trainer takes the epoch from the step, which is wrong on another number of ranks."""
        epoch, batches = super()._init_training_state(*args, **kwargs)
        return (epoch, batches) if not self.state.epoch else (int(self.state.epoch + 1e-9), batches)

    def _run_epoch(self, **arguments: Any) -> None:  # type: ignore[override]
        self._epochs = self._epochs or Epochs(self, self._ranks, self._share_work)
        self._epochs.run(**arguments)

    def _get_num_items_in_batch(self, batch_samples: list[Any], device: torch.device) -> Any:
        count = functools.partial(super()._get_num_items_in_batch, batch_samples, device)
        return count() if self._epochs is None else self._epochs.count_items(count, batch_samples)

    def _wrap_optimizer(self, create: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        create(*args, **kwargs)
        if self.optimizer is None:
            raise ValueError("create_optimizer() must set self.optimizer")
        optimizer: Any = self.optimizer
        while isinstance(optimizer, AcceleratedOptimizer):
            optimizer = optimizer.optimizer
        self._ranks.close()  # That of an earlier train().
        optimizer = plain(optimizer) if any(optimizer is each for each in self._ranks.optimizers) else optimizer
        self._ranks.optimizers, self._epochs = [], None
        assert self.model is not None
        self.optimizer = self._ranks.wrap(optimizer, [self.model])
        return self.optimizer

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        for optimizer in self._ranks.optimizers if (rank := self._ranks.rank) else ():
            os.makedirs(output_dir, exist_ok=True)
            torch.save(optimizer.state_dict(), own_path(os.path.join(output_dir, OPTIMIZER_NAME), rank))

    def _load_from_checkpoint(self, resume_from_checkpoint: str, *args: Any, **kwargs: Any) -> None:
        with self._loading_model(resume_from_checkpoint):
            super()._load_from_checkpoint(resume_from_checkpoint, *args, **kwargs)

    def _load_best_model(self) -> None:
        with self._loading_model(self.state.best_model_checkpoint or ""):
            super()._load_best_model()

    @contextlib.contextmanager
    def _loading_model(self, folder: str) -> Iterator[None]:
        assert self.model is not None
        with keeping_own(self._ranks, [self.model]) as local:
            yield
        paths = [own_path(os.path.join(folder, OPTIMIZER_NAME), self._ranks.rank)]
        restore_own(
            self._ranks, local, (torch.load(each, "cpu", weights_only=True) for each in filter(os.path.exists, paths))
        )

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        with load_own_file(self._ranks.optimizers[0], lambda: os.path.join(checkpoint or "", OPTIMIZER_NAME)):
            super()._load_optimizer_and_scheduler(checkpoint)


def _clip_grad_norm(accelerator: Any, ranks: Ranks, *args: Any, **kwargs: Any) -> torch.Tensor:
    accelerator.unscale_gradients()
    return clip_norm(ranks, *args, **kwargs)
