"""Moving an active set's multiplier quickly on many ranks.

One rank's push n has to balance all M ranks' gradients, and the rule changes it by only rho times the slack: how
far the neighbours stand beyond the set, over mu. Where several sets nearly touch the optimum that slack is tiny,
and the multipliers creep for 100,000 steps while x stands still. So the trackers get a further term along n:

- the slack, at a gain that grows with M, since the whole network has to be moved;
- the slack's change, which damps the swing that such a gain would start;
- the slack's running sum, which gathers speed along a plateau and fades once the slack turns.

Times are in units of the lag with which the network answers. How many ranks share a load is unknown, so the whole
term is scaled by a level, which rises while the slack keeps its sign and falls when it flickers. The sum can start
a slow swing instead, so it is trusted less after each swing that fails to die away. At a fixed point the slack is
zero, and so is the term.

Moving a load from one rank to another makes some slack itself. Where ranks have the same set, nothing else decides how
they split its load, and the sum would feed on that for ever. So it starts again once an old slack has grown by half.
That also slows the longest plateaus several times over, since no rank can tell the two apart.
"""

from typing import Any

import numpy as np

FEWEST_RANKS = 5  # On fewer the multipliers are small, and the rule does well enough.
_OWN_LAG = 4.0  # The steps from a change of g to one of p's flow, beside the graph's own mixing time.
_GAIN, _LEAD, _GATHER = 9.5, 1.5, 12.0
_RISE, _FIRST_LEVEL, _FALL, _STEADY = 0.2, 0.02, 0.6, 3.0
_BRAKE, _REST = 2.0, 0.1
_DYING, _DOUBT, _LITTLE_TRUST = 0.5, 0.3, 0.05
_SMOOTHING = 0.6
_OLD, _GROWN = 6.0, 1.5
_MOST_OF_N = 0.25


class Urging:
    """The state of each of `size` nodes. Arguments are numbers for one node, or arrays for several."""

    def __init__(self, size: int) -> None:
        self._slack, self._streak, self._level, self._sum, self._least = np.zeros((5, size))
        self._peak, self._last_peak, self._last_streak, self._doubt = np.zeros((4, size))

    def factor(self, nodes: Any, push: Any, slack: Any, ranks: int, mixing_steps: float, steps_a_round: Any) -> Any:
        """Return the further multiple of n to track. `push` is n's length, and `slack` that of e + n along it."""
        lag = (_OWN_LAG + mixing_steps) * (1 + steps_a_round) / 2
        is_active, before = push > 0, self._slack[nodes]
        slack = is_active * (before + _SMOOTHING * (slack - before))
        holds = slack * before > 0
        level, streak = self._level[nodes], self._streak[nodes]
        risen = np.minimum(1.0, (level + _FIRST_LEVEL / lag) * (1 + _RISE / lag))
        is_steady = streak > _STEADY * lag
        level = np.where(holds, np.where(is_steady, risen, level), level * np.where(is_steady, 1.0, _FALL))
        level = np.where(is_active, level, self._level[nodes] * (1 - _REST / lag))
        swings, trust = self._watch_swings(nodes, slack, is_active & is_steady & ~holds, streak, lag)
        level = np.where(swings & (trust < _LITTLE_TRUST), level * _FALL, level)
        gain = level * _GAIN * (ranks + 1 - FEWEST_RANKS) / lag**2
        total = self._sum[nodes] + trust * gain * slack / (_GATHER * lag)
        total = is_active * np.where(total * slack < 0, total * (1 - _BRAKE / lag), total)
        least = np.where(holds & (streak > _OLD * lag), np.minimum(self._least[nodes], abs(slack)), np.inf)
        has_grown = abs(slack) > _GROWN * least
        total, self._least[nodes] = np.where(has_grown, 0.0, total), np.where(has_grown, abs(slack), least)
        self._slack[nodes], self._streak[nodes] = slack, holds * (streak + 1)
        self._level[nodes], self._sum[nodes] = level, total
        change = is_active * (gain * (slack + _LEAD * lag * (slack - before)) + total)
        return np.clip(change / np.where(is_active, push, 1.0), -_MOST_OF_N, _MOST_OF_N)

    def _watch_swings(self, nodes: Any, slack: Any, has_turned: Any, streak: Any, lag: Any) -> tuple[Any, Any]:
        """Return whether a swing has just ended that was hardly smaller than the last, and the trust in the sum."""
        peak, last_peak, last_streak = self._peak[nodes], self._last_peak[nodes], self._last_streak[nodes]
        swings = has_turned & (peak > _DYING * last_peak)
        doubt = np.where(swings, 1 - (1 - self._doubt[nodes]) * _DOUBT, self._doubt[nodes])
        self._doubt[nodes] = doubt = np.where(streak > 2 * last_streak, doubt * (1 - 1 / (_GATHER * lag)), doubt)
        self._last_peak[nodes] = np.where(has_turned, peak, last_peak)
        self._last_streak[nodes] = np.where(has_turned, streak, last_streak)
        self._peak[nodes] = np.maximum(np.where(streak > 0, peak, 0.0), np.abs(slack))
        return swings, 1 - doubt
