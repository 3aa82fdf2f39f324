"""What the ranks of a group find out together before a step. One that raised alone would leave the others waiting."""

from typing import NamedTuple

import numpy as np

from ..model.health import check_gradients, check_parameters
from ..model.lockstep import Point
from ..model.stepper import Residuals, Stepper


class Findings(NamedTuple):
    """The lengths are those of whole vectors at the last step. `node_ahead` has left one of the ranks behind."""

    residuals: Residuals = Residuals(np.nan, np.nan)
    projection_distance: float = 0.0
    node_ahead: int | None = None


def check_together(stepper: Stepper, node_ahead: int | None) -> Findings:
    """Like `Stepper.check`, but a bad value on any rank raises on all. It leaves the gradients averaged."""
    reducer, is_bad = stepper.reducer, True
    flags = (False, False) if reducer is None else (reducer.is_due, reducer.has_lacking)
    try:
        stepper.check()
        is_bad = False
    finally:
        lengths = *stepper.residuals, stepper.projection_distance()
        rows = stepper.lockstep.share(Point.STEP, is_bad, *flags, -1 if node_ahead is None else node_ahead, *lengths)
    is_bad, is_due, any_lacks, ahead = rows[:, :4].max(0).astype(int).tolist()
    if is_bad:
        check_parameters(stepper.layout)
        check_gradients(stepper.layout)
        raise FloatingPointError("another rank of this group met NaN or infinite values; nothing was sent")
    if reducer is not None and is_due:
        reducer.average_now()
        return check_together(stepper, node_ahead)
    if reducer is not None:
        reducer.end_step(any_lacks=bool(any_lacks))
    *residuals, distance = np.linalg.norm(rows[:, 4:], axis=0).tolist()
    return Findings(Residuals(*residuals), distance, None if ahead == -1 else ahead)
