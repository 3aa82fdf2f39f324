"""Ending a loop in which a GradScaler skips every step. `progress` would never rise, and the loop never end."""

import functools
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...model.layout import is_finite

_WATCH_AFTER = 20  # Turns without a step. Looking at a gradient makes the host wait for the device.
_MOST_SKIPS = 50  # Each halves the scale, so what is left is no overflow.


class Skips:
    def __init__(self, params: Sequence[Tensor]) -> None:
        self._params, self._steps, self._turns = params, -1, 0
        self._hooks: list[Any] = []
        self._skips: dict[int, int] = {}

    def count_turn(self, steps: int) -> None:
        if steps != self._steps:
            self.close()
            self._steps, self._turns, self._skips = steps, 0, {}
        self._turns += 1
        if self._turns == _WATCH_AFTER:
            trained = [param for param in self._params if param.requires_grad]
            ends = {*trained[:1], *trained[-1:]}
            self._hooks = [param.register_hook(functools.partial(self._look, param)) for param in ends]
        if max(self._skips.values(), default=0) >= _MOST_SKIPS:
            raise FloatingPointError(
                f"the last {_MOST_SKIPS} gradients were NaN or infinite, and no step was taken on them, as when a "
                "GradScaler skips. So this loop would never end. Check the data and the loss"
            )

    def close(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def _look(self, param: Tensor, gradient: Tensor) -> None:
        """An accumulation that is spoilt already does not count again."""
        if not is_finite(gradient) and (param.grad is None or is_finite(param.grad)):
            self._skips[id(param)] = self._skips.get(id(param), 0) + 1
