"""The ranks that take part in a script's collectives, which go on among themselves when one is lost.

They have links of their own, since a script makes collectives before its optimizer and after it. A rank that is
restarted, comes late or was cut off is *outside*: its collectives concern only itself, until a rank that is inside
welcomes it and gives it its own place in the script.
"""

import atexit
import math
import sys
import time
from collections.abc import Mapping
from typing import Any

import networkx as nx
import torch
import torch.distributed as dist
from torch import Tensor

from ..support import plain_data
from ..support.checks import has_shape, name_ranks
from ..topology import Topology, default_topology
from ..transport import Format, Letter, Meeting, Phase, Transport
from . import launched

_WELCOME = 2  # The slot for those. Collectives take turns in the two before it.
_FACTS = {"number": int, "ranks": {str: int}, "call": str}
_LOST_AFTER_SECONDS, _LARGEST_LETTER = 30.0, 1 << 30
_GRACE_SECONDS = 0.5  # For a lost rank's last letter, which some ranks may have got already.
_FAREWELL_SECONDS = 10.0


class LiveRanks:
    """Making one waits for the ranks that the job starts with.

    Attributes:
        grouping: the optimizer's. A rank cannot come to a collective without the rest of its group.
        number: that of the last collective of the ranks inside.
        calls: the collectives that this rank has made, inside or outside.
        is_waiting: whether it is in one.
    """

    def __init__(self) -> None:
        world = dist.group.WORLD
        assert world is not None
        meeting = Meeting(world, restarts_together=False, purpose="collectives")
        self.rank, self.size = meeting.rank, meeting.size
        meeting.compare({}, [], launched.default_min_ranks() or self.size)
        # The ring keeps the others connected when a whole host is lost, and the store with it.
        graphs = Topology.ring(self.size), default_topology(self.size, wraps=True, is_large=True)
        self._transport = transport = Transport(
            meeting,
            nx.compose(*(each.to_networkx() for each in graphs)),
            Format(1, torch.float32),
            [torch.zeros(1)],
            faults=None,
            patience=launched.patience(_LOST_AFTER_SECONDS, needs_all=False),
            model_bytes=_LARGEST_LETTER,
        )
        self.number = self._since = self.calls = 0
        self.is_waiting = self._has_asked = False
        self.grouping, self._complete_at = meeting.grouping, math.inf
        self._expected: dict[int, int] = {}  # The ranks inside, with their `_identities` when they came in.
        atexit.register(self.close)
        if not transport.join(share_model=True):
            identities = self._identities()
            self._expected = {rank: identities[rank] for rank in transport.view.membership.present}

    @property
    def is_inside(self) -> bool:
        return bool(self._expected)

    @property
    def identity(self) -> int:
        """It grows whenever this rank is restarted or goes outside."""
        return self._identities()[self.rank]

    @property
    def leader(self) -> int | None:
        """The rank that does rank 0's work. A restarted one sets its script up as if it did."""
        return min(self._inside_or_done(), default=None) if self.is_inside or self._has_asked else 0

    def inside(self) -> set[int]:
        """Return the live ranks that are, as far as this one knows."""
        return self._inside_or_done() & self._transport.view.membership.active

    def gather(self, call: str, contents: Tensor) -> dict[int, Tensor]:
        """Return the bytes that each rank gives to this collective. All must describe their `call` alike."""
        self.calls, transport = self.calls + 1, self._transport
        if not self.is_inside:
            return {self.rank: contents}
        number, self.is_waiting, self._complete_at = self.number + 1, True, math.inf
        transport.post_letter(number % 2, Letter(self._facts(number, call), contents))
        try:
            letters = transport.wait_for(lambda: self._collect(number))
        finally:
            self.is_waiting = False
        letters = {rank: letters[rank] for rank in self._whole(set(letters))} if letters else {}
        if self.rank not in letters:
            self.go_outside()
            return {self.rank: contents}
        self.number, self._expected = number, {rank: self._expected[rank] for rank in letters}
        transport.tell("collectives", number)
        if others := {rank: letter.facts["call"] for rank, letter in letters.items() if letter.facts["call"] != call}:
            raise RuntimeError(f"rank {self.rank} called {call}, but {name_ranks(others)} {others[min(others)]}")
        return {rank: letter.contents for rank, letter in sorted(letters.items())}

    def was_left_behind(self, turns: int) -> bool:
        """Call this at each turn of training. Of two sides that meet again, one was."""
        self._transport.tell_trained(turns)
        if (node := self._transport.node_ahead) is not None:
            self._transport.catch_up(node)
        return node is not None

    def go_outside(self) -> None:
        self._has_asked = True
        if self.is_inside:
            self._expected = {}
            self._transport.tell("exits", self._transport.told("exits")[0][self.rank] + 1)

    def start_afresh(self, identities: Mapping[int, int], number: int) -> None:
        """For when no rank is inside. These ranks all call it, with the highest of their `number`s."""
        self._expected, self.number, self._since = dict(identities), number, number

    def lacking(self, identities: Mapping[int, int]) -> dict[int, int]:
        """Return those of these that have not been welcomed."""
        return {rank: identity for rank, identity in identities.items() if self._expected.get(rank, 0) < identity}

    def welcome(self, identities: Mapping[int, int], state: Any) -> None:
        self._expected |= identities
        self._transport.post_letter(_WELCOME, Letter(self._facts(self.number, ""), plain_data.pack(state)))

    def find_welcome(self) -> Letter | None:
        letters, own = self._letters(_WELCOME).values(), self.identity
        return next((each for each in letters if each.facts["ranks"].get(str(self.rank)) == own), None)

    def come_inside(self) -> Any:
        """Wait for a welcome that is known to be on its way, and return its state."""
        if (letter := self._transport.wait_for(self.find_welcome, _LOST_AFTER_SECONDS)) is None:
            raise RuntimeError(f"rank {self.rank} did not get the welcome that the rest of its group got")
        self.number = self._since = letter.facts["number"]
        self._expect(letter)
        return plain_data.unpack(letter.contents)

    def close(self) -> None:
        """The others may still need this rank's last letter, or those that it passes on."""
        atexit.unregister(self.close)
        transport = self._transport

        def have_all_got_them() -> bool | None:
            (numbers,) = transport.told("collectives")
            return all(numbers[rank] >= self.number for rank in self.inside() - {self.rank}) or None

        try:
            transport.wait_for(have_all_got_them, _FAREWELL_SECONDS)
        finally:
            transport.close(Phase.FAILED if hasattr(sys, "last_value") else Phase.EXITED)

    def _inside_or_done(self) -> set[int]:
        """A rank whose script has come to its end has done its work, so no other takes that over."""
        if not self.is_inside:
            return set()
        for letter in self._letters(_WELCOME).values():
            if letter.facts["number"] == self.number:
                self._expect(letter)
        identities, membership = self._identities(), self._transport.view.membership
        ranks = membership.active | membership.exited
        return self._whole({rank for rank in ranks if identities[rank] <= self._expected.get(rank, -1)})

    def _whole(self, ranks: set[int]) -> set[int]:
        return {rank for rank in ranks if ranks.issuperset(self.grouping.group_of(rank))}

    def _identities(self) -> list[int]:
        (exits,) = self._transport.told("exits")
        return [start << 20 | count for start, count in zip(self._transport.incarnations(), exits, strict=True)]

    def _facts(self, number: int, call: str) -> dict[str, Any]:
        return {"number": number, "call": call, "ranks": {str(rank): each for rank, each in self._expected.items()}}

    def _letters(self, slot: int) -> dict[int, Letter]:
        """Return those that are well formed."""
        ranks, found = set(map(str, range(self.size))), self._transport.letters(slot).items()
        return {
            rank: each for rank, each in found if has_shape(each.facts, _FACTS) and each.facts["ranks"].keys() <= ranks
        }

    def _expect(self, letter: Letter) -> None:
        self._expected |= self.lacking({int(rank): identity for rank, identity in letter.facts["ranks"].items()})

    def _collect(self, number: int) -> dict[int, Letter] | None:
        """Return the letters once all have come, or none if the others have gone on without this rank."""
        letters = {}
        for rank, letter in (pair for slot in (0, 1) for pair in self._letters(slot).items()):
            if rank in self._expected and (theirs := letter.facts["number"]) >= number:
                if theirs > self._since + 1 and str(self.rank) not in letter.facts["ranks"]:
                    return {}
                if theirs == number:
                    letters[rank] = letter
        for letter in letters.values():
            self._expect(letter)
        if self.inside() - letters.keys():
            self._complete_at = math.inf
            return None
        self._complete_at = min(self._complete_at, time.monotonic() + _GRACE_SECONDS)
        return letters if letters.keys() >= self._expected.keys() or time.monotonic() > self._complete_at else None
