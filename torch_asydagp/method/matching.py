"""Making a wrapped optimizer move the model as far as it would under DDP, at the same lr.

Under DDP the model makes one move for every M gradients. Here three things would change that, and each is
measured and made up for. None moves a fixed point, since at one the wrapped optimizer's input is zero.

- Mixing with an old x undoes some moves, and with a newer one repeats some. `Odometer` keeps the account.
  Over a long link it has the old x brought up to date with this rank's own latest moves.
- The tracker absorbs rho / (alpha + rho) of the gradient that all ranks share.
- An optimizer such as Adam divides by the size of one rank's gradient, which is noisier than the mean of M.

DDP also takes every gradient at one point. Here each rank stands a little towards its own data, and where the
data are very unlike, its gradient then hides much of the error. `Gauge` detects that. The tracker is then made
quicker, and the gradient is taken where mixing is about to put the rank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

QUIET_RHO = 0.05  # Where ranks' data are alike, a quicker tracker only follows the noise.
_QUICK_RHO = 0.141  # Some graphs allow more, but that sets an optimizer with momentum ringing.
_SMOOTHING = 0.05
_REPAID_A_STEP = 0.1
_SHORTEST, _LONGEST = 0.25, 2.0
_OUTDATED_STEPS = 4.0
_YOUNG_STEPS, _AGE_SMOOTHING = 1.5, 0.1  # Up to this age, a longer step makes up for what mixing undoes.
_JUDGED_STEPS = range(6, 13)  # By then the tracker has the ranks' differences, and they have yet to part ways.
_ALIKE, _UNLIKE = 0.25, 0.45  # The correction's power over that of the gradient that it leaves.
_NOISY = 0.05  # The noise's power over the correction's.


class Mark(NamedTuple):
    """How far an x has come: it was `lag` moves short of the job when the ranks had taken `total` steps in all."""

    lag: float
    total: float


class News(NamedTuple):
    """A neighbour's x that is new at this step, in this share of its values."""

    mark: Mark
    share: float = 1.0


class Mixing(NamedTuple):
    """A neighbour's weight in one step, and how many of this rank's own latest moves to add to its x first."""

    weight: float
    moves: float


class Stride(NamedTuple):
    """What one step has to make up for.

    `is_steady` is false after a pause and between sparse updates. `memory` is the steps over which to average this
    rank's moves, or 0 while nothing that arrives is old enough to need them. The rest is for `heavy_ball`: a further
    factor on the step, the share of the move that the parameters are to lack, and whether they stay where they are.
    """

    timing: float
    tracking: float
    ranks: int
    is_steady: bool
    memory: float = 0.0
    boost: float = 1.0
    held_back: float = 0.0
    stays: bool = False

    def reach(self, gauge: "Gauge") -> float:
        """Return how much of the last steps' mixing to expect of the next.

        Looking ahead narrows the stable range of lr, so it is left out without noise, and when messages are old.
        """
        if self.held_back:
            return 0.0
        return self.is_steady * gauge.unlikeness * min(1.0, 2 * (1 - gauge.signal)) * min(1.0, _LONGEST - self.timing)

    def factors(self, gauge: "Gauge", *, normalises: bool) -> tuple[float, float]:
        """Return the factors on lr, and on a decoupled weight decay.

        A step is lengthened only as far as its gradient is noise: without noise, curvature limits its length.
        Ranks swing against each other at half the lr at which DDP swings, so a swinging gradient halves the step.
        """
        noise, length = 1 - gauge.signal, self.timing * self.tracking
        on_lr = min(length, 1 + (min(length, _LONGEST) - 1) * noise) * (1 - gauge.swing / 2)
        if not normalises:
            return on_lr * self.boost, 1 / (self.tracking * self.boost)
        # Normalising undoes the tracker's share by itself, as far as the gradient is signal.
        averaging = (gauge.signal + noise / self.ranks) ** -0.5
        return on_lr * averaging, 1 / (averaging * (1 + (self.tracking - 1) * noise))


class Odometer:
    """Counts the moves that x holds, by mixing that count with the weights that x is mixed with.

    Attributes:
        mark: that of this rank's x.
        gap, slowness: the job's steps since this rank's last, and how many that usually is.
        is_steady: whether the last step took about as long as usual.
        age: the moves that a neighbour's x usually lacks when it arrives. No clock is involved.
    """

    def __init__(self) -> None:
        self.mark, self.gap, self.slowness, self.age = Mark(0.0, 0.0), 1.0, 1.0, 0.0
        self._has_begun = self.is_steady = False

    def advance(
        self, total: int, ranks: int, news: Sequence[News | None], damping: float, rate: float = 1.0, trust: float = 0.0
    ) -> tuple[list[Mixing], float]:
        """Return how to mix in each in-neighbour's x, and the factor on this step that repays the lag.

        An old x is compared with this rank's own of that time, by adding the moves since, as far as `trust` goes.

        `total` includes this step. `news` has None for a neighbour whose x has been mixed in before.
        """
        if not self._has_begun:
            self.mark, self._has_begun = Mark(0.0, total - ranks), True
        own = self.mark.lag + (total - self.mark.total) / ranks
        fresh = [(each.mark.lag + (total - each.mark.total) / ranks, each.share) for each in news if each is not None]
        # After a pause this rank's own x is far behind, and would drag the others back.
        behind = max(0.0, own - min((lag for lag, _ in fresh), default=own)) * rate
        together = max(1, sum(share == 1 for _, share in fresh))
        # The other neighbours' shares are kept for them only if they come at about the same step.
        kept = (1 + (len(news) - together) * min(1.0, len(news) * rate)) / (1 + (behind / _OUTDATED_STEPS) ** 2)
        weight = 1 / (kept + together)
        for theirs, share in fresh:
            self.age += _AGE_SMOOTHING * share * (min(theirs - own, 2 * self.age + _OUTDATED_STEPS) - self.age)
        trust *= min(1.0, max(0.0, self.age - _YOUNG_STEPS))
        added = [trust * min(max(0.0, theirs - own), 2 * self.age) for theirs, _ in fresh]
        lag = own + weight * sum(
            share * (theirs - own - moves) for (theirs, share), moves in zip(fresh, added, strict=True)
        )
        repaid = _REPAID_A_STEP * max(rate, 0.25)
        lag = min(max(lag, 1 + (_SHORTEST - 1) / repaid), 1 + (_LONGEST - 1) / repaid)
        factor = 1 + repaid * (lag - 1)
        self.gap = (total - self.mark.total) / ranks
        self.is_steady = self.gap < self.slowness + _OUTDATED_STEPS
        self.slowness += _SMOOTHING * (min(self.gap, 4 * self.slowness) - self.slowness)
        self.mark = Mark(lag - factor * damping, total)
        return [Mixing(0.0, 0.0) if each is None else Mixing(weight, added.pop(0)) for each in news], factor

    @property
    def memory(self) -> float:
        """An average over this many steps lags as much as one over the last `age`."""
        return (self.age + 1) / 2 if self.age > _YOUNG_STEPS else 0.0


class Gauge:
    """Reads a few values of each step's gradient.

    `ratios` compares the correction with what it leaves of the gradient, at a few early steps. Later ones would
    mislead: the gradient that ranks share dies away, and looking ahead itself raises the ratio.
    `power` is that of the corrected gradient. `repeats` says that the last probe of `heavy_ball` found no noise.
    """

    def __init__(self) -> None:
        self.ratios: list[float] = []
        self._last: Tensor | None = None
        self.repeats = False
        self.power = self._echo = self._correction = 0.0
        self._steps = 0

    @property
    def signal(self) -> float:
        """The signal's share of the power. Minibatch noise is new at each step; the signal persists or swings."""
        return min(1.0, abs(self._echo) / self.power) if self.power > 0 else 1.0

    @property
    def swing(self) -> float:
        """The share of the power that changes its sign at every step."""
        return self.signal if self._echo < 0 else 0.0

    @property
    def unlikeness(self) -> float:
        """0 if the ranks' gradients mostly agree, up to 1 if they mostly cancel."""
        ratio = sum(self.ratios) / len(_JUDGED_STEPS)
        return min(1.0, max(0.0, (ratio - _ALIKE) / (_UNLIKE - _ALIKE)))

    @property
    def is_dispensable(self) -> bool:
        """Whether the other ranks' minibatches can stand in for this one's."""
        return self.unlikeness < 0.5 and self.power * (1 - self.signal) > _NOISY * self._correction

    def rho(self, highest: float) -> float:
        return min(highest, max(QUIET_RHO, min(highest, _QUICK_RHO) * max(self.unlikeness, self.signal)))

    def observe(self, corrected: Tensor, correction: Tensor) -> None:
        last, self._last = corrected if self._last is None else self._last, corrected
        rows = torch.stack([corrected, last, correction]).double()
        (power, echo, _), _, (_, _, self._correction) = (rows @ rows.T).tolist()
        self.power += _SMOOTHING * (power - self.power)
        self._echo += _SMOOTHING * (echo - self._echo)
        self._steps += 1
        if self._steps >= _JUDGED_STEPS.start and len(self.ratios) < len(_JUDGED_STEPS):
            self.ratios.append(self._correction / self.power if self._correction < 2 * self.power else 2.0)
