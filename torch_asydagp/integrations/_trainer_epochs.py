"""The Hugging Face Trainer's loop over an epoch, with its step numbers kept at the job's progress.

Each rank begins and ends every one of the job's steps, and tells the callbacks. In between it computes none, one or
several steps of its own.
"""

import contextlib
import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import torch
from transformers.trainer_callback import ExportableState

from ..job.checkpoints import resume_at
from ..job.data.feeds import Cursor, SharedRows
from ..job.loop.numbers import StepNumbers
from ..job.loop.work import Feed
from ..job.schedulers import out_of_turn, set_lrs
from . import _accelerate_data as data
from ._base import Ranks, lrs_of

_OWN = "is_local_process_zero", "is_world_process_zero"
_ADVICE = "Its data is its own, so it takes as many steps as they do. Pass share_work=True to have it take more"


class Epochs:
    """Those of one `train()`."""

    def __init__(self, trainer: Any, ranks: Ranks, share_work: bool | None) -> None:
        self._trainer, self._ranks, self._share_work = trainer, ranks, share_work
        self._optimizer = ranks.optimizers[0]
        self._manager, self._each = self._optimizer._manager, trainer.args.gradient_accumulation_steps
        self._first_step = trainer.state.global_step
        self._begun = self._counted = self._logged = Counter[str]()  # The job's sums at those moments.
        self._grad_norm: Any = None
        self._rejoined: dict[str, int] | None = None

    def run(self, *, model: Any, epoch: int, train_dataloader: Any, steps_in_epoch: int, **given: Any) -> None:
        """It takes the arguments of `Trainer._run_epoch`."""
        trainer, ranks, manager = self._trainer, self._ranks, self._manager
        self._model, self._epoch, self._batches, self._given = model, epoch, steps_in_epoch, given
        resume_at(manager, trainer.state.global_step, round((trainer.state.epoch or 0) * steps_in_epoch))
        rows = data.rows_of(train_dataloader, manager.size)
        feed = self._optimizer._work.feed(train_dataloader, rows, own=data.Hidden(train_dataloader))
        shares = manager.size > 1 and (isinstance(feed, SharedRows) if self._share_work is None else self._share_work)
        first, origin = self._resume(feed, shares=shares), None
        if ranks.is_outside and (state := ranks.wait_for_admission("train")) is not None:
            self._take_over(state)
        if self._rejoined is not None:
            if self._rejoined["epoch"] > epoch:
                return
            first, origin, self._rejoined = self._rejoined["next"], self._rejoined["origin"], None
        batches = min(steps_in_epoch, (first + trainer.state.max_steps - trainer.state.global_step) * self._each)
        numbers = StepNumbers(manager, feed, epoch, first, batches, self._each, shares=shares, origin=origin)
        self._passed = first
        with ranks.admitting("train", lambda: self._state(numbers)), contextlib.closing(iter(numbers)) as each:
            for number in each:
                self._take(number, feed)
                if trainer.control.should_epoch_stop or trainer.control.should_training_stop:
                    numbers.stop(for_good=trainer.control.should_training_stop)
                if not shares and not isinstance(feed, SharedRows):
                    ranks.point_out_waiting(_ADVICE)
            self._pass_to(numbers.furthest())
            trainer.control.should_training_stop |= numbers.has_stopped_for_good()
            ranks.agree()
        trainer.control = trainer.callback_handler.on_epoch_end(trainer.args, trainer.state, trainer.control)
        self._log_save_evaluate()
        sums = manager.sums.totals()
        sums.subtract(self._begun)
        trainer._total_loss_scalar = (
            sums["loss"] / max(1, sums["steps"]) * (trainer.state.global_step - self._first_step)
        )

    def count_items(self, count: Callable[[], Any], samples: list[Any]) -> Any:
        """Return the tokens that a step of all ranks holds on average, so that every token counts equally."""
        with self._counting_alone():
            own = count()
        if own is None or not self._trainer.args.average_tokens_across_devices or self._manager.size == 1:
            return own
        self._manager.sums.add(items=own.max(), rows=(rows := sum(len(each["labels"]) for each in samples)))
        sums = self._manager.sums.totals()
        mean = sums["items"] / sums["rows"] * rows * self._trainer.accelerator.num_processes
        return torch.full_like(own, mean, dtype=torch.float32)

    def update_totals(self) -> None:
        before, self._counted = self._counted, self._manager.sums.totals()
        self._trainer.state.total_flos += self._counted["flos"] - before["flos"]
        self._trainer.state.num_input_tokens_seen += round(self._counted["tokens"] - before["tokens"])

    def _resume(self, feed: Feed, *, shares: bool) -> int:
        """Return the epoch's first number."""
        trainer, given, progress = self._trainer, self._given, self._manager.progress
        if self._epoch != given["epochs_trained"] or given["resume_from_checkpoint"] is None:
            return 0
        trainer._load_rng_state(given["resume_from_checkpoint"])
        each_epoch = given["num_update_steps_per_epoch"]
        first = round((trainer.state.epoch - self._epoch) * self._batches) // self._each if trainer.state.epoch else 0
        if feed.length is None:  # The place in such a stream is no share of an epoch.
            first = given["steps_trained_in_current_epoch"] // self._each
        elif (trainer.state.global_step - first) != self._epoch * each_epoch:  # It is of another number of ranks.
            first = feed.batches_done(self._epoch) // self._each if isinstance(feed, SharedRows) else first
            first = min(each_epoch - 1, first)
            if trainer.args.max_steps <= 0:
                self._renumber(self._epoch * each_epoch + first)
        if isinstance(feed, Cursor) and not shares and not progress.position[1]:  # The checkpoint is DDP's.
            progress.position = self._epoch, first * self._each
        return first

    def _renumber(self, step: int) -> None:
        """The epochs now hold another number of steps, and the schedule is as long as they are."""
        trainer, scheduler = self._trainer, self._trainer.lr_scheduler
        self._first_step = trainer._globalstep_last_logged = trainer._initial_global_step = step
        trainer.state.global_step = step
        if isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
            scheduler.last_epoch = step - 1
            self._step_scheduler()

    def _take(self, number: int, feed: Feed) -> None:
        self._ranks.note_training()
        self._pass_to(number)
        if is_new := number == self._passed:
            self._call("on_step_begin")
        self._compute(feed, min(self._each, self._batches - number * self._each))
        if is_new:
            self._end_step()

    def _pass_to(self, number: int) -> None:
        """Other ranks have computed the steps before it."""
        while self._passed < number:
            self._call("on_step_begin")
            self._end_step()

    def _compute(self, feed: Feed, count: int) -> None:
        trainer, model, state = self._trainer, self._model, self._trainer.state
        batches = (batch for _ in range(count) for batch in feed.take())
        samples, items = trainer.get_batch_samples(batches, count, trainer.args.device)
        if not samples:
            raise ValueError("this rank's training data is empty")
        trainer.current_gradient_accumulation_steps, loss, flos = len(samples), 0.0, 0.0
        tokens_before = state.num_input_tokens_seen
        for place, inputs in enumerate(samples, 1):
            trainer.accelerator.gradient_state._set_sync_gradients(is_last := place == len(samples))
            with self._ranks.deferring(not is_last):
                loss += trainer.training_step(model, inputs, items)
            flos += float(trainer.floating_point_ops(inputs))
            with self._counting_alone():
                trainer._track_num_input_tokens(inputs)
            if not is_last:
                self._call("on_substep_end")
        tokens, state.num_input_tokens_seen = state.num_input_tokens_seen - tokens_before, tokens_before
        is_logged = math.isfinite(loss := float(loss)) or not trainer.args.logging_nan_inf_filter
        self._manager.sums.add(loss=loss if is_logged else 0, steps=is_logged, flos=flos, tokens=tokens)
        norm = trainer._clip_grad_norm(model) if trainer.args.max_grad_norm > 0 else None
        self._grad_norm = trainer._get_grad_norm(model, grad_norm=norm)
        self._call("on_pre_optimizer_step")
        trainer.optimizer.step()
        self._call("on_optimizer_step")
        model.zero_grad()

    def _end_step(self) -> None:
        trainer, self._passed = self._trainer, self._passed + 1
        lr = trainer._get_learning_rate()
        self._step_scheduler()
        trainer.state.global_step += 1
        trainer.state.epoch = self._epoch + min(1.0, self._passed * self._each / self._batches)
        self.update_totals()
        self._call("on_step_end")
        self._manager.follow_unfreezing()
        self._log_save_evaluate(lr)

    def _step_scheduler(self) -> None:
        """It goes by the job's steps, even if this rank has computed none, or a GradScaler has skipped them."""
        scheduler = self._trainer.lr_scheduler
        if (
            not isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            and type(scheduler).__name__ != "GreedyLR"
        ):
            with out_of_turn():
                scheduler.step()

    def _log_save_evaluate(self, lr: float | None = None) -> None:
        trainer, given = self._trainer, self._given
        if trainer.control.should_evaluate or trainer.control.should_save:
            self._ranks.agree()
        if trainer.control.should_log and trainer.state.global_step > trainer._globalstep_last_logged:
            self._log(trainer._get_learning_rate() if lr is None else lr)
        trainer.control.should_log = False  # The Trainer's own log gathers the loss, and so waits for the slowest.
        arguments = given["trial"], self._epoch, given["ignore_keys_for_eval"], given["start_time"]
        trainer._maybe_log_save_evaluate(trainer._tr_loss, self._grad_norm, self._model, *arguments)

    def _log(self, lr: float) -> None:
        """Log the mean loss of all the ranks' steps since the last log, if there were any."""
        trainer, sums = self._trainer, self._manager.sums.totals()
        if steps := sums["steps"] - self._logged["steps"]:
            logs = {"loss": (sums["loss"] - self._logged["loss"]) / steps}
            if self._grad_norm is not None:
                logs["grad_norm"] = float(self._grad_norm)
            self._logged, self._grad_norm, trainer._globalstep_last_logged = sums, None, trainer.state.global_step
            trainer.log(logs | {"learning_rate": lr}, self._given["start_time"])

    def _call(self, event: str) -> None:
        trainer = self._trainer
        trainer.control = getattr(trainer.callback_handler, event)(trainer.args, trainer.state, trainer.control)

    @contextlib.contextmanager
    def _counting_alone(self) -> Iterator[None]:
        """The Trainer's counts of tokens end in a gather. Within the block they are this rank's own."""
        vars(self._trainer.accelerator)["gather"] = torch.atleast_1d
        try:
            yield
        finally:
            del vars(self._trainer.accelerator)["gather"]

    def _state(self, numbers: StepNumbers) -> dict[str, Any]:
        """Return what a rank that rejoins needs, so as to evaluate, save and stop with the others."""
        trainer = self._trainer
        return {
            "place": {"epoch": self._epoch, "next": numbers.next, "origin": numbers.origin},
            "state": {name: value for name, value in dataclasses.asdict(trainer.state).items() if name not in _OWN},
            "callbacks": [callback.state()["attributes"] for callback in self._callbacks()],
            "scheduler": trainer.lr_scheduler.state_dict(),
            "lrs": lrs_of([trainer.optimizer]),
        }

    def _take_over(self, state: dict[str, Any]) -> None:
        trainer, self._rejoined = self._trainer, state["place"]
        for part, values in zip(
            (trainer.state, *self._callbacks()), (state["state"], *state["callbacks"]), strict=True
        ):
            vars(part).update({name: value for name, value in values.items() if name in vars(part)})
        trainer.lr_scheduler.load_state_dict({**trainer.lr_scheduler.state_dict(), **state["scheduler"]})
        set_lrs(trainer.optimizer.param_groups, state["lrs"])
        self._first_step = trainer._globalstep_last_logged = trainer._initial_global_step = trainer.state.global_step
        self._begun = self._counted = self._logged = self._manager.sums.totals()

    def _callbacks(self) -> list[Any]:
        return [each for each in self._trainer.callback_handler.callbacks if isinstance(each, ExportableState)]
