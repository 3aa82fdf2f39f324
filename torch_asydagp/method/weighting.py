"""Keeping the lr safe on a node whose gradient is multiplied by a weight w over 1. It acts as w nodes in one place.

    lr' = lr / w^(1 - s)            s is the optimizer's sensitivity, as in `stride`
    m'  = m / w                     the mixing

Its curvature is w times the usual one, hence the first. But the tracker hands its gradient on to the light nodes, which
take whole steps with it. If it followed them as readily as they follow it, that loop would swing. The price is that it
is slower to yield to their constraints.
"""


def on_lr(weight: float, sensitivity: float) -> float:
    return float(max(1.0, weight) ** (sensitivity - 1))


def on_mixing(weight: float) -> float:
    return 1 / max(1.0, weight)
