"""What a step's passes work on. `method.rule` has the update, and its letters.

Each parameter group takes `advance`. With nothing wrapped that is the whole step. Otherwise it leaves the mixed x in
the parameters and the corrected gradient in x's memory, the wrapped optimizer moves the former, and `settle` follows.
Before all that, `gauge` may measure the corrected gradient, for clipping.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..method.extrapolation import Ahead, Momenta
from ..method.rule import State, StepGains

DIVERGED_NORM = 1e18  # Its square still fits in float32.


class Sums(NamedTuple):
    """Over all values. The first three are squared lengths."""

    norm: float  # Of z.
    disagreement: float  # x against the neighbours' mean.
    stationarity: float  # grad f + n against flow, which sums to zero over ranks.
    product: float  # e . n


class Vectors(NamedTuple):
    state: State
    move: Tensor | None  # A wrapped optimizer's last one, d.
    velocity: Tensor | None  # v. It needs `move`.
    sums: Tensor  # The passes add to these `Sums`.
    samples: Tensor | None  # A row for each field of `matching.Sample`, with the values 0, every, 2 every, ...
    every: int


class Slot(NamedTuple):
    """One parameter at this step. A wrapped optimizer moves `target`: the values, or a wider stand-in for them."""

    where: slice
    values: Tensor
    gradient: Tensor | None
    target: Tensor
    is_trained: bool


class Terms(NamedTuple):
    """One group's numbers at this step. grad f is `sign` times the gradient, plus `ridge` times x if it `wraps`.

    Before the ridge is added, the corrected gradient is multiplied by `clip`, and each value kept within `limit`.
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
    clip: float = 1.0
    limit: float = math.inf
    idle: float = 0.0
