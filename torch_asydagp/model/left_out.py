"""Noticing a model that was not given as `model=`, whose frozen layers or buffers would differ between the ranks."""

import warnings
import weakref

import torch
from torch import nn

from .shared import Shared


class LeftOut:
    """It notes the modules that are called until the first step."""

    def __init__(self, shared: Shared, *, is_watched: bool) -> None:
        self._shared, self._called = shared, weakref.WeakValueDictionary[int, nn.Module]()
        self._hook = nn.modules.module.register_module_forward_pre_hook(self._note) if is_watched else None

    def point_out(self) -> None:
        self.close()
        self._shared.note_called(self._called.values())
        if names := max(map(self._shared.left_out_of, self._called.values()), key=len, default=None):
            warnings.warn(
                f"the ranks will end with unlike models: {names[0]}, and all else that is frozen or a buffer, stays "
                "each rank's own. Pass model= to AsyDAGP, with the whole model or the part of it to share",
                RuntimeWarning,
                stacklevel=2,
            )

    def close(self) -> None:
        if self._hook is not None:
            self._hook.remove()

    def _note(self, module: nn.Module, _: object) -> None:
        if not torch.compiler.is_compiling():
            self._called[id(module)] = module
