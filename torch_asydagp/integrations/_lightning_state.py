"""What a rank that rejoins takes over from another's Trainer, so as to validate, save and stop with the others."""

from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import move_data_to_device

from ._common import lrs_of, set_lrs
from ._private_parts import require

_OF_CHECKPOINTS = "dirpath", "_last_global_step_saved", "_last_checkpoint_saved", "_defer_save_until_validation"
require(ModelCheckpoint, *_OF_CHECKPOINTS)


def state_of(trainer: Any) -> dict[str, Any]:
    return {
        "parts": [part.state_dict() for part in _parts(trainer)],
        "checkpoints": [{name: getattr(each, name) for name in _OF_CHECKPOINTS} for each in _checkpoints(trainer)],
        "lrs": lrs_of(trainer.optimizers),
        "metrics": dict(trainer.callback_metrics),
        "stepped": trainer.fit_loop.epoch_loop._batches_that_stepped,
        "should_stop": trainer.should_stop,
    }


def take_over(trainer: Any, state: dict[str, Any]) -> None:
    loop, state = trainer.fit_loop, move_data_to_device(state, trainer.strategy.root_device)
    for callback, values in zip(_checkpoints(trainer), state["checkpoints"], strict=True):
        vars(callback).update({name: values[name] for name in _OF_CHECKPOINTS})
    for part, theirs in zip(_parts(trainer), state["parts"], strict=True):
        if theirs:
            part.load_state_dict({**part.state_dict(), **theirs})  # What is no plain data has not come.
    set_lrs(trainer.optimizers, state["lrs"])
    trainer.callback_metrics.update(state["metrics"])
    loop.epoch_loop._batches_that_stepped, trainer.should_stop = state["stepped"], state["should_stop"]
    for each in (loop, loop.epoch_loop, loop.epoch_loop.val_loop):  # Whatever checkpoint it has resumed from.
        each.on_iteration_done()


def _parts(trainer: Any) -> list[Any]:
    loop = trainer.fit_loop.epoch_loop
    return [
        trainer.fit_loop.epoch_progress,
        loop.batch_progress,
        loop.scheduler_progress,
        loop.automatic_optimization.optim_progress,
        loop.manual_optimization.optim_step_progress,
        loop.val_loop.batch_progress,
        *(config.scheduler for config in trainer.lr_scheduler_configs),
        *trainer.callbacks,
    ]


def _checkpoints(trainer: Any) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, ModelCheckpoint)]
