"""The strategy for Lightning's Trainer."""

import contextlib
import functools
import inspect
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...job.data.rows import Rows
from ...support.checks import choice
from .._base import Ranks, params_of
from .._clipping import clip_norm, clip_values
from .._files import own_path
from .._lengths import of_one_length
from .._local import hidden_from_ddp, keeping_own, restore_own
from .common import AmongLiveRanks
from .evaluation import keep_whole

_LONGEST_PATH = 4096


class TrainerStrategy(AmongLiveRanks):
    """Put this before `DDPStrategy`, and name the two classes below.

    Attributes:
        has_other_world: whether the checkpoint that was last loaded is of another number of ranks.
    """

    base: type
    epoch_loop: type
    lightning_module: Any
    optimizers: list[Any]

    def __init__(self, *, share_work: bool | None = None, **arguments: Any) -> None:
        choice("share_work", share_work, None, True, False)
        self._ranks, self.share_work, self.has_other_world = Ranks(arguments), share_work, False
        if unknown := arguments.keys() - inspect.signature(self.base).parameters.keys():
            raise TypeError(f"{min(unknown)} is not an option of AsyDAGP; there is no DDP wrapper to pass it to")
        super().__init__(**arguments)

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        """An epoch is as long whoever is there, while an evaluation is dealt to the live ranks."""
        if (world := self._ranks.world) is None:
            return super().distributed_sampler_kwargs  # type: ignore[misc]
        rank, size = (world.rank, world.size) if self.lightning_module.trainer.training else world.numbering
        return {"num_replicas": size, "rank": rank}

    def setup_environment(self) -> None:
        super().setup_environment()
        trainer = self.lightning_module.trainer
        trainer._signal_connector._sigterm_notifier_fn = functools.partial(_note_sigterm, trainer)
        plugin, ranks = trainer.precision_plugin, self._ranks
        plugin.clip_grad_by_norm = lambda optimizer, clip_val: clip_norm(ranks, params_of(optimizer), clip_val)
        plugin.clip_grad_by_value = lambda optimizer, clip_val: clip_values(ranks, params_of(optimizer), clip_val)
        if (world := self._ranks.world) is not None:
            trainer._data_connector.prepare_data = functools.partial(_prepare_data, trainer)
            for loop in (trainer.fit_loop.epoch_loop.val_loop, trainer.validate_loop, trainer.test_loop):
                keep_whole(loop, world)

    def setup(self, trainer: Any) -> None:
        """Unless it is to fit, Lightning gives all ranks rank 0's model."""
        is_fit = trainer.state.fn == "fit"
        with contextlib.nullcontext() if is_fit else hidden_from_ddp(self._ranks, self.lightning_module):
            super().setup(trainer)  # type: ignore[misc]

    def process_dataloader(self, loader: Any) -> Any:
        if not self.lightning_module.trainer.training:
            return loader
        rows, device = Rows.of(loader, self._ranks.rank, self._ranks.size), self.root_device  # type: ignore[attr-defined]
        advice = "pass use_distributed_sampler=False to the Trainer"
        return of_one_length(self._ranks, loader, rows, device, shares=bool(self.share_work), advice=advice)

    def configure_ddp(self) -> None:
        """There is no wrapper to make."""

    def block_backward_sync(self) -> Any:
        return self._ranks.deferring()

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)  # type: ignore[misc]
        self._wrap(self.optimizers)
        if not isinstance(theirs := trainer.fit_loop.epoch_loop, self.epoch_loop):
            trainer.fit_loop.epoch_loop = ours = self.epoch_loop(trainer)
            vars(ours).update(vars(theirs))

    def reduce(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._ranks.retrying(super().reduce, *args, **kwargs)  # type: ignore[misc]

    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._ranks.agree()
        return super().lightning_module_state_dict()  # type: ignore[misc]

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if not self._ranks.is_outside:
            filepath = self._of_rank_0(filepath)
            super().save_checkpoint(checkpoint, filepath, storage_options)  # type: ignore[misc]
            self._save_own(filepath, dict(enumerate(checkpoint.get("optimizer_states", ()))))

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(checkpoint_path, *args, **kwargs)  # type: ignore[misc]
        self._load_own(checkpoint_path, states := checkpoint.get("optimizer_states", []))
        if states and "asydagp" in states[0] and states[0]["asydagp"]["world_size"] != self._ranks.size:
            progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
            if not progress["is_last_batch"]:  # Its count of batches could pass for the end of this world's epoch.
                self.has_other_world, ready = True, progress["current"]["ready"]
                progress["current"] = {name: count - ready + 1 for name, count in progress["current"].items()}
        return checkpoint

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        with keeping_own(self._ranks, [self.lightning_module]) as local:
            super().load_model_state_dict(checkpoint, *args, **kwargs)  # type: ignore[misc]
        restore_own(self._ranks, local, checkpoint.get("optimizer_states", ()))

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """What a callback had unfrozen is frozen again on resuming. Then only the wrapped optimizer's state fits."""
        if self._ranks.managers and self._ranks.managers[0].sync.loops and self._given:
            self._wrap(self._given)  # A trial run is being undone, and an optimizer's progress never falls.
        states = list(checkpoint["optimizer_states"])
        for index, (optimizer, state) in enumerate(zip(self.optimizers, states, strict=False)):
            trained = {param for group in optimizer.param_groups for param in group["params"] if param.requires_grad}
            if "asydagp" in state and len(state["asydagp"]["shapes"]) > len(trained):
                states[index] = {key: state[key] for key in ("state", "param_groups")}
        super().load_optimizer_state_dict({**checkpoint, "optimizer_states": states})  # type: ignore[misc]

    def remove_checkpoint(self, filepath: Any) -> None:
        super().remove_checkpoint(filepath)  # type: ignore[misc]
        for rank in range(1, self._ranks.size) if self.global_rank == 0 else [self._ranks.rank]:
            with contextlib.suppress(FileNotFoundError):  # On a shared disk, another rank was first.
                self.checkpoint_io.remove_checkpoint(own_path(filepath, rank))

    def on_exception(self, exception: BaseException) -> None:
        self._ranks.close()

    def teardown(self) -> None:
        """Not at the end of training, since a callback may run the fit loop before the real fit."""
        self._ranks.finish()
        super().teardown()  # type: ignore[misc]

    def _wrap(self, optimizers: list[Any]) -> None:
        self._ranks.finish()
        self._ranks.optimizers = []
        self.optimizers = [self._ranks.wrap(each, [self.lightning_module]) for each in optimizers]
        self._given = [each for each, wrapped in zip(optimizers, self.optimizers, strict=True) if each is not wrapped]

    def _of_rank_0(self, path: Any) -> str:
        """A checkpoint's name may hold a metric, which differs between the ranks."""
        if self.world_size == 1:
            return str(path)
        name = bytearray(os.fsencode(path).ljust(_LONGEST_PATH, b"\0"))
        sent = torch.frombuffer(name, dtype=torch.uint8).to(self.root_device)  # type: ignore[attr-defined]
        self._ranks.retrying(torch.distributed.broadcast, sent, 0)
        return os.fsdecode(bytes(sent.tolist()).rstrip(b"\0"))


def _note_sigterm(trainer: Any, number: int, _: Any) -> None:
    """Lightning's own handler broadcasts, which no other rank expects."""
    if not trainer.received_sigterm and (launcher := trainer.strategy.launcher) is not None:
        launcher.kill(number)
    trainer._signal_connector.received_sigterm = True


def _prepare_data(trainer: Any) -> None:
    """Lightning's own barrier here is a new gloo group, which a restarted rank cannot make alone."""
    for owner in (each for each in (trainer.datamodule, trainer.lightning_module) if each is not None):
        if trainer.local_rank == 0 and (owner.prepare_data_per_node or trainer.node_rank == 0):
            owner.prepare_data()
        trainer.strategy.barrier()
