"""What a step's passes work on. `method.rule` has the update, and its letters.

Every step takes `advance`. With nothing wrapped that is the whole step. Otherwise it leaves the mixed x in
the parameters and the corrected gradient in x's memory, the wrapped optimizer moves the former, and `settle` follows.
Before all that, `gauge` may measure the corrected gradient, for clipping, and on a device `inspect` looks for `Flaws`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor, nn

from ..method.extrapolation import Ahead, Momenta
from ..method.rule import State, StepGains

DIVERGED_NORM = 1e18  # Its square still fits in float32.
PLAIN_TYPES = {Tensor, nn.Parameter}


class Sums(NamedTuple):
    """Over all values. The first three are squared lengths."""

    norm: float  # Of z.
    disagreement: float  # x against the neighbours' mean.
    stationarity: float  # grad f + n against flow, which sums to zero over ranks.
    product: float  # e . n


class Flaws(NamedTuple):
    """For each kind of tensor, 1 + the place of the last slot in which a value was not finite, or else 0.

    After a bad gradient, `advance` takes the correction for all gradients, so that e is 0. In the place of a
    parameter's bad value it takes x's.
    """

    gradient: float
    values: float


class Vectors(NamedTuple):
    state: State
    move: Tensor | None  # A wrapped optimizer's last one, d.
    velocity: Tensor | None  # v. It needs `move`.
    sums: Tensor  # The passes add to these `Sums`.
    samples: Tensor | None  # A row for each field of `matching.Sample`, with the values 0, every, 2 every, ...
    every: int
    flaws: Tensor | None = None  # The `Flaws`, unless the host has seen that there are none.


class Slot(NamedTuple):
    """One parameter at this step. A wrapped optimizer moves `target`: the values, or a wider stand-in for them."""

    where: slice
    values: Tensor
    gradient: Tensor | None
    target: Tensor
    is_trained: bool
    place: int = 0


class Terms(NamedTuple):
    """One group's numbers at this step. grad f is `sign` `weight` times the gradient, plus `ridge` x if it `wraps`.

    `clip` holds a factor and a limit. Before the ridge is added, the corrected gradient is multiplied by the first,
    and each value kept within the second. They stay on the device, which has measured the gradient a moment before.
    Unless `idle` is 0, a value that has never had a gradient or a flow is not mixed, but multiplied by that.
    """

    gains: StepGains
    was_ahead: Ahead  # y - x before this step.
    momenta: Momenta
    sign: float
    ridge: float
    lr: float
    mu: float
    wraps: bool
    stores: bool  # False if a projection is to come.
    measures: bool  # Whether the two residuals are wanted.
    idle: float = 0.0
    weight: float = 1.0
    clip: Tensor | None = None


class Run(NamedTuple):
    """Slots that follow each other in the vector."""

    slots: Sequence[Slot]
    terms: Terms


def is_plain(tensor: Tensor) -> bool:
    """Whether `data_ptr()` and the strides lead to the values. A subclass may hold them anywhere."""
    return type(tensor) in PLAIN_TYPES and not tensor.is_neg()
