"""AsyDAGP under the Trainer of the `pytorch_lightning` package."""

from pytorch_lightning.strategies import DDPStrategy

from ._lightning.epochs import PRIVATE_NAMES, SharingEpochs
from ._lightning.strategy import TrainerStrategy
from ._private_parts import importing_from, require

with importing_from("pytorch_lightning"):
    from pytorch_lightning.loops import _TrainingEpochLoop
require(_TrainingEpochLoop, *PRIVATE_NAMES)

__all__ = ["AsyDAGPStrategy"]


class _EpochLoop(SharingEpochs, _TrainingEpochLoop):
    pass


class AsyDAGPStrategy(TrainerStrategy, DDPStrategy):
    """That of `torch_asydagp.integrations.lightning`, for `pytorch_lightning.Trainer`."""

    package, base, epoch_loop = "pytorch_lightning", DDPStrategy, _EpochLoop
