"""Easing the tracker off while a neighbour is silent."""

from typing import Any

import numpy as np

FADED_STEPS = 10


def fading(steps_in_round: Any) -> Any:
    """Return the factor on rho for a rank that has taken this many steps since it heard from everyone.

    While a straggler is silent, an active constraint winds g up at every step, and the straggler then
    overshoots. These factors sum to under FADED_STEPS, however long the silence. No fixed point moves.
    """
    return np.minimum(1.0, (FADED_STEPS / 2 / steps_in_round) ** 2)
