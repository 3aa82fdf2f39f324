"""A rank's statistics, and writing them to TensorBoard. Nothing here talks to another rank.

A rank logs at steps 1, 2, 4, ... and every `log_interval` seconds. Between logs, and without a `tol`, the residuals are
computed every tenth step. In a group they are the whole model's, while the links' figures are those of a rank's slice.
"""

import contextlib
import errno
import math
import os
import re
import time
import warnings
from collections.abc import Iterator, Set
from typing import Any, NamedTuple

from ...support.checks import number

_RATE_WINDOW_SECONDS = 0.5
# Each chart has a line for every rank's run.
_DASHBOARD = {
    "Who holds the job up": {
        "Steps a second": "steps_per_second",
        "Share of the work": "share_of_work",
        "Share of the time spent waiting": "waiting",
    },
    "How well the ranks agree": {
        "Disagreement": "disagreement",
        "Stationarity": "stationarity",
        "Live ranks": "live_ranks",
    },
    "The ranks' means of your values": {"Averages": "average/.*"},
    "What each rank's bounds cost": {"Values": "bound/.*", "Multipliers": "multiplier/.*"},
}


class _Moment(NamedTuple):
    time: float
    steps: int
    waited: float


class Monitor:
    def __init__(self, writer: Any, rank: int, interval: float) -> None:
        self._interval = number("log_interval", interval, "[0, inf)")
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if not (self._owns_writer or writer is None or hasattr(writer, "add_scalar")):
            raise TypeError(f"writer must be a SummaryWriter or a directory, got {writer!r}")
        self._writer: Any = None
        with self._writing(only={errno.ENOSPC, errno.EDQUOT}):  # Any other error is in the path that was given.
            self._writer = _open_writer(os.fspath(writer), rank) if self._owns_writer else writer
            if hasattr(self._writer, "add_custom_scalars"):
                self._writer.add_custom_scalars(
                    {
                        row: {title: ["Multiline", [f"{_tag(name)}$"]] for title, name in charts.items()}
                        for row, charts in _DASHBOARD.items()
                    }
                )
        self._logged_at, self._logged_step = -math.inf, -1
        self._first = self._last = _Moment(0.0, 0, 0.0)
        self._marks: list[_Moment] = []  # Two recent ones, for the rates.

    def begin_step(self, waited: float) -> bool:
        """Count a step, given the seconds spent waiting so far, and return whether it is to be logged."""
        now = self._last = _Moment(time.monotonic(), self._last.steps + 1, waited)
        if not self._marks:
            self._first = now
        if not self._marks or now.time - self._marks[-1].time >= _RATE_WINDOW_SECONDS:
            self._marks = [*self._marks[-1:], now]
        # Steps 1, 2, 4, ... too, or the fast start would fall between two points.
        early = not now.steps & (now.steps - 1)
        return self._writer is not None and (early or now.time - self._logged_at >= self._interval)

    def rates(self) -> dict[str, float]:
        then = self._marks[0] if self._marks else self._last
        seconds = max(self._last.time - then.time, 1e-9)
        return {
            "steps_per_second": (self._last.steps - then.steps) / seconds,
            "waiting": (self._last.waited - then.waited) / seconds,
        }

    def whole_run(self) -> dict[str, float]:
        """Return the seconds from the first step to the last, the steps a second, and the seconds since."""
        seconds = self._last.time - self._first.time
        rate = (self._last.steps - self._first.steps) / max(seconds, 1e-9)
        return {"seconds": seconds, "rate": rate, "idle": time.monotonic() - self._last.time if rate else 1e9}

    def log(self, values: dict[str, float]) -> None:
        if self._writer is None or not self._marks or values["steps"] == self._logged_step:
            return
        is_first, self._logged_at, self._logged_step = self._logged_step < 0, time.monotonic(), int(values["steps"])
        with self._writing():
            if self._owns_writer and is_first:
                _forget_from(self._writer, int(values["progress"]))
            for name, value in values.items():
                if name not in ("steps", "progress"):
                    self._writer.add_scalar(_tag(name), value, int(values["progress"]))

    def close(self) -> None:
        with self._writing():
            if self._writer is not None and self._owns_writer:
                self._writer.close()
            elif hasattr(self._writer, "flush"):
                self._writer.flush()

    @contextlib.contextmanager
    def _writing(self, only: Set[int] | None = None) -> Iterator[None]:
        """A full disk costs the charts, and not the job."""
        try:
            yield
        except Exception as error:  # Each file system has errors of its own.
            if only is not None and getattr(error, "errno", None) not in only:
                raise
            self._writer = None
            warnings.warn(f"the charts end here, and training goes on: {error!r}", RuntimeWarning, stacklevel=2)


def _tag(name: str) -> str:
    return f"asydagp_{name}" if "/" in name else f"asydagp/{name}"


def _open_writer(folder: str, rank: int) -> Any:
    from torch.utils.tensorboard import SummaryWriter  # Slow to import, so only on demand.

    if re.match(r"[a-z][a-z\d]+:/[^/]", folder):
        raise ValueError(f"writer={folder!r} looks like a URL that has lost a slash to pathlib; pass it as a string")
    if "://" not in folder:
        return SummaryWriter(os.path.join(os.path.expanduser(folder), f"rank{rank}"))
    try:
        return SummaryWriter(f"{folder.rstrip('/')}/rank{rank}")
    except Exception as error:  # Each file system has errors of its own.
        raise ValueError(
            f"TensorBoard cannot write to {folder}: {type(error).__name__}: {error}. "
            "It needs fsspec's package for that scheme, such as s3fs or gcsfs, and your credentials"
        ) from error


def _forget_from(writer: Any, step: int) -> None:
    """Have TensorBoard drop what an earlier attempt wrote from this step on, or its curves would double back."""
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog

    writer.file_writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), step)
