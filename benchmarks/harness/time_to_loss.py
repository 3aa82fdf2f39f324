"""The time that a method takes to a given loss. The schedule depends on a run's length, so each length is a run."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.harness.runs import outcomes
from benchmarks.harness.trial import Outcome, Trial, mean

_SHARES = (0.5, 0.75, 1.0, 1.5, 2.0)  # Of a multiple of 200 steps, each is a whole number of every rival's periods.
_TIMED_STEPS = 30


class Arrival(NamedTuple):
    """`steps` and `seconds` are inf if the longest run fell short. `curve` has the seconds and loss of each run."""

    steps: float
    seconds: float
    curve: list[tuple[float, float]]

    def cells(self, reference: "Arrival") -> list[str]:
        if self.seconds == math.inf:
            return [f"over {self.curve[-1][0]:.0f}", ""]
        return [f"{self.seconds:.0f}", f"{reference.seconds / self.seconds:.1f}"]


def arrival(trial: Trial, goal: float, seeds: Sequence[int]) -> Arrival:
    """Interpolate between the two runs whose mean losses lie on either side of `goal`.

    A synchronous rival's loss does not depend on the timing, so only the length of its steps is measured under it.
    """
    is_ours, found = trial.method == "AsyDAGP", dict[int, Outcome]()
    place = _SHARES.index(1.0)
    while 0 <= place < len(_SHARES) and (steps := round(_SHARES[place] * trial.length)) not in found:
        found[steps] = mean(*outcomes([(trial if is_ours else trial.untroubled()).but(steps=steps)], seeds))
        place += -1 if found[steps].loss <= goal else 1
    timed = found
    if not is_ours:
        steps = max(_TIMED_STEPS, trial.options.get("period", 0))
        timed = {steps: mean(*outcomes([trial.but(steps=steps)], seeds[:1]))}
    step = statistics.mean((run.seconds - run.starting) / steps for steps, run in timed.items())
    losses = sorted((steps, run.loss) for steps, run in found.items())
    needed = losses[0][0] if losses[0][1] <= goal else math.inf
    for (few, worse), (many, better) in itertools.pairwise(losses):
        if worse > goal >= better:
            needed = few + (many - few) * (worse - goal) / (worse - better)
    return Arrival(needed, needed * step, [(steps * step, loss) for steps, loss in losses])
