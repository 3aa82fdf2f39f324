"""What a rank that rejoins takes over from another's Trainer, so as to evaluate, save and stop with the others."""

import dataclasses
from typing import Any

from transformers.trainer_callback import ExportableState

from ._common import lrs_of, set_lrs

_OWN = "is_local_process_zero", "is_world_process_zero"


def state_of(trainer: Any) -> dict[str, Any]:
    return {
        "state": {name: value for name, value in dataclasses.asdict(trainer.state).items() if name not in _OWN},
        "callbacks": [callback.state()["attributes"] for callback in _callbacks(trainer)],
        "scheduler": trainer.lr_scheduler.state_dict(),
        "lrs": lrs_of([trainer.optimizer]),
    }


def take_over(trainer: Any, state: dict[str, Any]) -> None:
    for part, values in zip((trainer.state, *_callbacks(trainer)), (state["state"], *state["callbacks"]), strict=True):
        vars(part).update({name: value for name, value in values.items() if name in vars(part)})
    trainer.lr_scheduler.load_state_dict({**trainer.lr_scheduler.state_dict(), **state["scheduler"]})
    set_lrs([trainer.optimizer], state["lrs"])
    trainer._globalstep_last_logged = trainer._initial_global_step = trainer.state.global_step
    trainer._total_loss_scalar = 0.0
    trainer._tr_loss.zero_()


def _callbacks(trainer: Any) -> list[Any]:
    return [callback for callback in trainer.callback_handler.callbacks if isinstance(callback, ExportableState)]
