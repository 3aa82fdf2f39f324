"""Telling the user, once, which line makes the ranks wait for each other, and what that costs."""

import time
import warnings
from collections import defaultdict
from types import FrameType

_LIBRARIES = {"torch", "torch_asydagp", "accelerate", "lightning", "lightning_utilities", "transformers", "contextlib"}
_WORTH_SAYING_SHARE, _WORTH_INTERRUPTING_SECONDS = 0.2, 5.0


class Waits:
    """Only those within a shared loop count."""

    def __init__(self, rank: int) -> None:
        self._rank, self._has_warned = rank, False
        self._since: float | None = None
        self._seconds: defaultdict[str, float] = defaultdict(float)

    def begin_loop(self) -> None:
        self._since, self._seconds = time.monotonic(), defaultdict(float)

    def add(self, line: str, seconds: float) -> None:
        if self._since is not None:
            self._seconds[line] += seconds

    def report(self, *, ends_loop: bool) -> None:
        if self._seconds and self._since is not None and not self._has_warned:
            seconds = self._seconds.copy()  # The service thread adds to it.
            waited, lasted = sum(seconds.values()), time.monotonic() - self._since
            if waited >= _WORTH_SAYING_SHARE * lasted and (ends_loop or waited >= _WORTH_INTERRUPTING_SECONDS):
                self._has_warned = True
                warnings.warn(
                    f"{max(seconds, key=seconds.__getitem__)} makes the ranks wait for each other within the training "
                    f"loop, so all go at the slowest one's pace: rank {self._rank} stood still for {waited:.2f} of "
                    f"{lasted:.2f} s. opt.average(name, value) logs a mean with no waiting. Do the rest between loops",
                    RuntimeWarning,
                    stacklevel=2,
                )
        if ends_loop:
            self._since = None


def users_line(frame: FrameType | None) -> str:
    """Return the innermost line of this stack that is the user's own, as "file:number"."""
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            return f"{frame.f_code.co_filename}:{frame.f_lineno}"
        frame = frame.f_back
    return "a collective"
