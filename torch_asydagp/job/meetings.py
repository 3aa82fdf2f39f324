"""The ways for ranks to meet. In each of them, and in `finish()`, a rank joins any agreement that another asks for.

So ranks that come to their meetings in different orders do not wait for each other in a circle.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

from ..support.checks import name_ranks
from ..transport import Phase, Transport
from . import signals
from .agreements import Agreements
from .ending import Intent
from .rank import Rank
from .waits import users_line


class Collective(IntEnum):
    BARRIER = 1
    GATHER = 2
    REDUCE = 3
    BROADCAST = 4
    END = 5


class Meetings:
    """One rank's side.

    Attributes:
        count: the collectives that this rank has come to.
        companions: those of all this process's optimizers, if it has several, whose agreements this one serves too.
    """

    def __init__(self, rank: Rank, agreements: Agreements) -> None:
        self._rank, self.agreements, self.count = rank, agreements, 0
        self.companions: list[Meetings] = []

    def agree(self) -> None:
        """Give all ranks the same model."""
        if self._rank.has_company:
            with self.waiting():
                self.agreements.agree(Intent.GO_ON)

    def meet(self, kind: Collective) -> None:
        """Wait until every rank has come to this collective, which can then run at once."""
        if self._rank.has_company:
            transport, self.count = self._transport, self.count + 1
            with self.waiting():
                transport.tell("collective", kind)
                transport.tell("met", self.count)
                self.wait_until(lambda: self._all_have_met(kind), Intent.STAY)

    def wait_until(
        self, condition: Callable[[], bool], intent: Intent, heeds: Callable[[list[int]], Any] = bool
    ) -> None:
        """Meanwhile, join any agreement whose askers this rank `heeds`."""
        exchange, asked = self._rank.exchange, list[Meetings]()
        everyone = [each for each in self.companions or [self] if each._rank.has_company]
        assert exchange is not None

        def is_due() -> bool:
            exchange.notices.report()
            if holds := condition():
                asked.clear()
            else:
                asked[:] = [each for each in everyone if heeds(each.askers())]
            return holds or bool(asked)

        while True:
            exchange.transport.wait_until(is_due)
            if not asked:
                return
            asked[0].serve(intent)

    def serve(self, intent: Intent) -> None:
        with signals.deferred():
            self.agreements.agree(intent)

    def askers(self) -> list[int]:
        """Return the ranks that wait for an agreement. One in `finish()` asks for none until all are there."""
        agreeing, phases = self._transport.ranks_agreeing(), self._transport.phases()
        return [rank for rank in agreeing if phases[rank] == Phase.TRAINING]

    def in_collective(self) -> list[int]:
        """Return the ranks that wait in a `meet` to which this one has yet to come."""
        transport = self._transport
        (met,) = transport.told("met")
        return [rank for rank in transport.view.membership.active if met[rank] > self.count]

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        started = time.monotonic()
        with signals.deferred():
            self._transport.tell("turns", self._rank.progress.turns)
            yield
        self._rank.waits.add(users_line(sys._getframe()), time.monotonic() - started)

    @property
    def _transport(self) -> Transport:
        assert self._rank.transport is not None
        return self._rank.transport

    def _all_have_met(self, kind: Collective) -> bool:
        transport = self._transport
        phases, present = transport.phases(), transport.view.membership.present
        met, kinds = transport.told("met", "collective")
        missing = {rank for rank, count in enumerate(met) if count < self.count}
        gone = {rank for rank in missing if rank not in present or phases[rank] > Phase.TRAINING}
        others = [rank for rank, count in enumerate(met) if count == self.count and kinds[rank] != kind]
        if others or (gone and kind != Collective.END):
            cause = (
                f"{name_ranks(others)} came to another" if others else f"{name_ranks(gone)} ended training, or failed"
            )
            raise RuntimeError(
                f"the {kind.name.lower()} at {users_line(sys._getframe())} needs every rank, but {cause}. Ranks take "
                "different numbers of batches in an epoch, so between epochs go by the epoch, not by a count of steps"
            )
        if missing - gone:
            self._rank.collectives.check_for_deadlock(present - missing)
        return missing == gone
