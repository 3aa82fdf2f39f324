"""How long a rank that is missed keeps its place."""

import math
from dataclasses import dataclass

_FIRST_CONTACT_SECONDS = _WITHHOLD_SECONDS = 30.0


@dataclass(frozen=True)
class Patience:
    """One rank's deadlines.

    Attributes:
        lost_after: the seconds of silence after which a rank is lost.
        awaits_crashed: a launcher is about to restart a rank that crashed, or else to end this one too. Either way
            the others must not finish without it meanwhile.
        awaits_stopped: the same for a rank that got SIGTERM.
        needs_all: this rank raises rather than go on without another.
    """

    lost_after: float
    awaits_crashed: bool = False
    awaits_stopped: bool = False
    needs_all: bool = False

    @property
    def beat(self) -> float:
        return min(0.25, self.lost_after / 10)

    @property
    def suspect_after(self) -> float:
        return 4 * min(0.25, self.lost_after / 16)

    @property
    def first_contact(self) -> float:
        return max(_FIRST_CONTACT_SECONDS, self.lost_after)

    @property
    def withhold_model(self) -> float:
        """How long a rank that is behind keeps its model from one that asks."""
        return min(_WITHHOLD_SECONDS, self.lost_after)

    def deadlines(self, *, was_reset: bool) -> tuple[float, float]:
        """Return the seconds from a suspicion until its rank is set aside, and until it is lost."""
        if was_reset:  # Time enough for a live rank to answer by another way, or over a new link.
            is_awaited = self.awaits_crashed or self.lost_after == math.inf
            return self.beat, self.lost_after if is_awaited else min(1.0, self.lost_after)
        return math.inf if self.needs_all else self.suspect_after, self.lost_after - self.suspect_after
