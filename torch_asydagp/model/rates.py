"""The learning rates of a rank's parameter groups, and the reference step mu that goes with each."""

import math
from collections.abc import Sequence
from typing import Any

from ..support.checks import number
from .regions import Region

Groups = Sequence[dict[str, Any]]


class Rates:
    """Attributes:
    peaks: each group's highest lr so far, or in its schedule.
    damping: it scales this rank's steps, as if its lr were that much smaller.
    references: each group's mu, which is its damped peak.
    """

    def __init__(self, groups: Groups, regions: Sequence[Region]) -> None:
        self._regions, self.damping = regions, 1.0
        self.set_peaks([0.0] * len(groups))
        self.read(groups)

    def read(self, groups: Groups) -> list[float]:
        """Return each group's lr."""
        if len(groups) != len(self.peaks):
            raise RuntimeError("add a parameter group with add_param_group() of the AsyDAGP, and remove none")
        rates, peaks = [], []
        for group, peak in zip(groups, self.peaks, strict=True):
            lr = group["lr"]
            rates.append(lr if type(lr) is float and 0 <= lr < math.inf else _checked(lr))
            peaks.append(max(peak, rates[-1], float(group.get("initial_lr", 0)), float(group.get("max_lr", 0))))
        if peaks != self.peaks:
            self.set_peaks(peaks)
        return rates

    def damp(self, damping: float) -> None:
        if damping != self.damping:
            self.damping = damping
            self.set_peaks(self.peaks)

    def set_peaks(self, peaks: Sequence[float]) -> None:
        self.peaks, self.references = list(peaks), [peak * self.damping for peak in peaks]
        # One mu for a whole region: scaled part by part, n would no longer be normal to the set.
        for region in self._regions:
            for group in region.groups:
                self.references[group] = max(peaks[member] for member in region.groups) * self.damping


def _checked(lr: Any) -> float:
    # A schedule that ends at zero can land a rounding error below it.
    return 0.0 if isinstance(lr, float) and -1e-12 < lr < 0 else number("lr", lr, "[0, inf)")
