"""A rank's statistics, and writing them to TensorBoard. Nothing here talks to another rank."""

import math
import os
import time
from pathlib import Path
from typing import Any

from ..model.stepper import Stepper
from ..support.checks import number

_RATE_WINDOW_SECONDS = 0.5


class Monitor:
    def __init__(self, writer: Any, rank: int, interval: float) -> None:
        self._interval = number("log_interval", interval, "[0, inf)")
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if self._owns_writer:
            from torch.utils.tensorboard import SummaryWriter  # Slow to import, so only on demand.

            writer = SummaryWriter(str(Path(writer) / f"rank{rank}"))
        elif writer is not None and not hasattr(writer, "add_scalar"):
            raise TypeError(f"writer must be a SummaryWriter or a directory, got {writer!r}")
        self._writer = writer
        self._logged_at, self._logged_step = -math.inf, -1
        self._count = 0
        self._marks: list[tuple[float, int]] = []  # Two recent (time, count) pairs, for the step rate.
        self._stepped_at = 0.0

    def begin_step(self) -> bool:
        """Count a step, and return whether it is to be logged."""
        now = self._stepped_at = time.monotonic()
        self._count += 1
        if not self._marks or now - self._marks[-1][0] >= _RATE_WINDOW_SECONDS:
            self._marks = [*self._marks[-1:], (now, self._count)]
        # Steps 1, 2, 4, ... too, or the fast start would fall between two points.
        early = not self._count & (self._count - 1)
        return self._writer is not None and (early or now - self._logged_at >= self._interval)

    def collect(self, steps: int, stepper: Stepper) -> dict[str, float]:
        since, count = self._marks[0] if self._marks else (0.0, 0)
        return {
            "steps": steps,
            "steps_per_second": (self._count - count) / max(self._stepped_at - since, 1e-9),
            **stepper.residuals._asdict(),
            "projection_distance": stepper.projection_distance(),
            "live_ranks": 1,
        }

    def log(self, values: dict[str, float]) -> None:
        step = int(values["steps"])
        if self._writer is None or not self._count or step == self._logged_step:
            return
        self._logged_at, self._logged_step = time.monotonic(), step
        for name, value in values.items():
            if name != "steps":
                self._writer.add_scalar(f"asydagp_{name}" if "/" in name else f"asydagp/{name}", value, step)

    def close(self) -> None:
        if self._owns_writer:
            self._writer.close()
        elif hasattr(self._writer, "flush"):
            self._writer.flush()
