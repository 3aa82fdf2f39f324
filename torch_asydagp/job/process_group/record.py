"""The outcomes of the collectives that a restarted rank will run into on its way back to the others.

It runs the script from the start, alone. So that it gets true values there, the ranks keep what they got, by *stretch*:
the set-up, and whatever lies between two shared loops.
"""

from collections import Counter
from typing import Any

from ...transport import Topic, Transport
from .quorum import STATUS

SET_UP = "the set-up"
MOST_BYTES = 4 << 20
# The members after a call, each one's part, those for lack of which it raised, and whether it may then be made again.
Outcome = dict[str, Any]
_OUTCOME = {"members": [int], "parts": [str], "lost": [int], "may_repeat": bool}
_RECORD = Topic("record", {"open": str, "stretches": {str: {"members": [int], "outcomes": {str: [_OUTCOME]}}}})


class Record:
    """A member adds to it. A rank that is outside takes a member's, and replays it.

    Attributes:
        stretch: the one that this rank is in, or "" while it trains.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, self.stretch, self._bytes = transport, "", 0
        self._post: dict[str, Any] = {"open": "", "stretches": {}}  # Any change makes new dicts.
        self._posted: Any = None
        self._replayed: Counter[str] = Counter()
        self._members: list[int] = []

    @property
    def may_grow(self) -> bool:
        return bool(self.stretch) and self._post["open"] == self.stretch

    @property
    def members(self) -> list[int]:
        """Those at this rank's point of the script, if they are known."""
        return self._members or self._post["stretches"].get(self.stretch, {}).get("members", [])

    def stretches(self) -> set[str]:
        return set(self._post["stretches"])

    def begin(self, stretch: str, members: list[int]) -> None:
        self.stretch, self._replayed, self._members = stretch, Counter(), []
        if members:
            new = {stretch: {"members": members, "outcomes": {}}} if stretch else {}
            self._post = {"open": stretch, "stretches": new | self._post["stretches"]}

    def add(self, call: str, outcome: Outcome) -> None:
        if name := self._post["open"]:
            self._bytes += 100 + sum(map(len, outcome["parts"]))
            if self._bytes > MOST_BYTES:
                self._post = {**self._post, "open": ""}
                return
            stretch = self._post["stretches"][name]
            outcomes = {**stretch["outcomes"], call: [*stretch["outcomes"].get(call, ()), outcome]}
            self._post = {
                "open": name,
                "stretches": {**self._post["stretches"], name: {**stretch, "outcomes": outcomes}},
            }

    def give(self) -> None:
        """On the service thread. While a rank is outside, the lowest member posts it, or else those that wait."""
        transport = self._transport
        own, others = transport.posts(STATUS)[transport.rank], transport.live_posts(STATUS)
        is_lowest = all(rank > transport.rank for rank, status in others.items() if status["world"])
        is_wanted = not all(status["world"] for status in others.values())
        if is_wanted and (is_lowest if own["world"] else own["wants"]) and self._posted is not (post := self._post):
            self._posted = post
            transport.post(_RECORD, post)

    def givers(self) -> list[int]:
        """Return the ranks that may have it: the members, or else those that have got it from them."""
        transport = self._transport
        statuses, others = transport.live_posts(STATUS), transport.view.membership.active - {transport.rank}
        members = [rank for rank in sorted(others) if statuses.get(rank, {"world": [0]})["world"]]
        return members or [rank for rank, status in sorted(statuses.items()) if status["wants"]]

    def fetch(self) -> bool:
        """Take the lowest giver's, and return whether it has come."""
        post = self._transport.posts(_RECORD).get(min(self.givers(), default=-1))
        if post is not None and post is not self._post:
            self._post, self._bytes = post, len(str(post))
        return post is not None

    def replay(self, call: str) -> Outcome | None:
        """Return that of the next such call, or None if there is none yet."""
        outcomes = self._post["stretches"].get(self.stretch, {"outcomes": {}})["outcomes"].get(call, ())
        if (index := self._replayed[call]) >= len(outcomes):
            return None
        self._replayed[call], self._members = index + 1, outcomes[index]["members"]
        return outcomes[index]
