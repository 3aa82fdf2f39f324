"""What a rank that rejoins takes over from another's Trainer, so as to validate, save and stop with the others."""

from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...job.schedulers import set_lrs
from .._base import lrs_of

_OF_CHECKPOINTS = {"dirpath", "_last_global_step_saved", "_last_checkpoint_saved", "_defer_save_until_validation"}


def state_of(trainer: Any) -> dict[str, Any]:
    return {
        "parts": [part.state_dict() for part in _parts(trainer)],
        "checkpoints": [_of_checkpoint(vars(each)) for each in trainer.checkpoint_callbacks],
        "lrs": lrs_of(trainer.optimizers),
        "metrics": dict(trainer.callback_metrics),
        "stepped": trainer.fit_loop.epoch_loop._batches_that_stepped,
        "should_stop": trainer.should_stop,
    }


def take_over(trainer: Any, state: dict[str, Any]) -> None:
    loop, state = trainer.fit_loop, tree_map_only(Tensor, lambda each: each.to(trainer.strategy.root_device), state)
    for callback, values in zip(trainer.checkpoint_callbacks, state["checkpoints"], strict=True):
        vars(callback).update(_of_checkpoint(values))
    for part, theirs in zip(_parts(trainer), state["parts"], strict=True):
        if theirs:
            part.load_state_dict({**part.state_dict(), **theirs})  # What is no plain data has not come.
    set_lrs([group for optimizer in trainer.optimizers for group in optimizer.param_groups], state["lrs"])
    trainer.callback_metrics.update(state["metrics"])
    loop.epoch_loop._batches_that_stepped, trainer.should_stop = state["stepped"], state["should_stop"]
    for each in (loop, loop.epoch_loop, loop.epoch_loop.val_loop):  # Whatever checkpoint it has resumed from.
        end_restart(each)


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


def _of_checkpoint(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in _OF_CHECKPOINTS}


def end_restart(loop: Any) -> None:
    if hasattr(loop, "on_iteration_done"):
        loop.on_iteration_done()
    else:  # Before lightning 2.5.
        loop._restarting = False
