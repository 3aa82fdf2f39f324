"""AsyDAGP under Lightning's Trainer and Fabric."""

from typing import Any

from lightning.pytorch.strategies import DDPStrategy

from ._lightning.epochs import PRIVATE_NAMES, SharingEpochs
from ._lightning.fabric import FabricStrategy
from ._lightning.strategy import TrainerStrategy
from ._private_parts import importing_from, require

with importing_from("lightning"):
    from lightning.pytorch.loops import _TrainingEpochLoop
require(_TrainingEpochLoop, *PRIVATE_NAMES)

__all__ = ["AsyDAGPStrategy"]


class _EpochLoop(SharingEpochs, _TrainingEpochLoop):
    pass


class AsyDAGPStrategy(TrainerStrategy, DDPStrategy):
    """A strategy for `Trainer` or `Fabric`. It takes AsyDAGP's options, and those of `DDPStrategy` for launching.

    `constraint` and `weight` may be lists by rank. Under the Trainer, `global_step` follows the job's progress, and
    ranks meet only to validate, save and end an epoch. Under Fabric, `fabric.strategy.batches()` shares the work.

    Args:
        share_work: whether quick ranks take more of the Trainer's steps. By default they do if all can read all rows,
            and the script has no `on_train_batch_start` or `on_train_batch_end` of its own.
    """

    package, base, epoch_loop = "lightning.pytorch", DDPStrategy, _EpochLoop

    def __init__(self, *, share_work: bool | None = None, **arguments: Any) -> None:
        super().__init__(share_work=share_work, **arguments)
        self._arguments = arguments | self._ranks.options

    # The two frameworks' strategies have clashing methods. So once Fabric reads a name that only it has, this object
    # passes everything on to a strategy of that kind.

    def __getattribute__(self, name: str) -> Any:
        own = object.__getattribute__(self, "__dict__")
        if name == "_precision" and "_for_fabric" not in own:
            if own["share_work"] is not None:
                raise ValueError("share_work is for the Trainer. Under Fabric, loop over fabric.strategy.batches()")
            own["_for_fabric"] = FabricStrategy(**own["_arguments"])
        if "_for_fabric" in own and not name.startswith("__"):
            return getattr(own["_for_fabric"], name)
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(vars(self).get("_for_fabric", self), name, value)


FabricStrategy.register(AsyDAGPStrategy)
