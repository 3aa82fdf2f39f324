"""One versioned map by rank: what each has last posted on each topic.

A rank writes only its own entries, and the higher version wins. Changes flood the links, whatever updates are lost.
A reader may miss versions, but it gets each rank's entries in the order in which they were posted.
"""

import itertools
import time
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..support.checks import has_shape
from .links.link import Link
from .links.parcel import Parcel
from .membership.roster import Roster

_ENTRY = {"rank": int, "topic": str, "start": int, "version": int, "urgent": bool}
_LAZY_SECONDS, _LAZY_BYTES_A_SECOND = 0.05, 20_000  # On each link.
_shapes: dict[str, Any] = {}
Entry = Mapping[str, Any]


@dataclass(frozen=True)
class Topic:
    """A key of the map. Its values are JSON data, and a peer that sends one of another `shape` loses its link."""

    name: str
    shape: Any

    def __post_init__(self) -> None:
        _shapes[self.name] = self.shape


@dataclass
class _Backlog:
    """What one link has yet to carry, by topic and rank."""

    keys: set[tuple[str, int]] = field(default_factory=set)
    is_urgent: bool = True
    due: float = 0.0


class Gossip:
    """One rank's copy of the map. All but `read` need the mesh's lock.

    Attributes:
        revision: it grows with every change.
    """

    def __init__(self, roster: Roster) -> None:
        self._roster, self._versions, self.revision = roster, itertools.count(), 0
        self._start = roster.own_start
        self._entries: dict[str, dict[int, Entry]] = {}  # A change makes new dicts, so reading needs no lock.
        self._backlogs: weakref.WeakKeyDictionary[Link, _Backlog] = weakref.WeakKeyDictionary()

    def post(self, topic: str, value: Any, *, urgent: bool) -> Entry:
        entry = {"rank": self._roster.rank, "topic": topic, "start": self._start, "version": next(self._versions)}
        self._keep(entry := {**entry, "urgent": urgent, "value": value})
        return entry

    def read(self, topic: str) -> dict[int, Any]:
        """Return each rank's value, but none from before its last restart."""
        if not (entries := self._entries.get(topic, {}).items()):
            return {}
        starts, own = self._roster.incarnations(), self._roster.rank
        return {rank: entry["value"] for rank, entry in entries if entry["start"] >= starts[rank] or rank == own}

    def entries(self) -> list[Entry]:
        return [entry for by_rank in self._entries.values() for entry in by_rank.values()]

    def merge(self, entries: Iterable[Any], source: Link | None = None) -> None:
        """Take in a peer's, or raise ValueError."""
        for entry in entries:
            is_addressed = has_shape(entry, _ENTRY) and entry["rank"] < len(self._roster.rows)
            if not (is_addressed and entry["topic"] in _shapes):
                raise ValueError("an entry of the gossip is of no known rank or topic")
            held = self._entries.get(entry["topic"], {}).get(entry["rank"])
            if entry["rank"] != self._roster.rank and (held is None or _age(entry) > _age(held)):
                if not has_shape(entry.get("value"), _shapes[entry["topic"]]):
                    raise ValueError(f"a rank's {entry['topic']} in the gossip is not of this job's form")
                self._keep({name: entry[name] for name in (*_ENTRY, "value")}, source)

    def spread(self, links: Mapping[int, Link]) -> None:
        for link in links.values():
            try:
                while link.gossip:
                    self.merge(link.gossip.popleft().label["entries"], link)
            except ValueError as error:
                link.complaint = str(error)
        self._follow_own_start()
        now = time.monotonic()
        for link in links.values():
            if (backlog := self._backlogs.get(link)) is None:
                backlog = self._backlogs[link] = _Backlog({(each["topic"], each["rank"]) for each in self.entries()})
            if backlog.keys and (backlog.is_urgent or now >= backlog.due) and not link.is_sending("gossip"):
                entries = [self._entries[topic][rank] for topic, rank in backlog.keys]
                link.offer(parcel := Parcel.pack({"kind": "gossip", "entries": entries}))
                pause = max(_LAZY_SECONDS, min(1.0, len(parcel.raw) / _LAZY_BYTES_A_SECOND))
                self._backlogs[link] = _Backlog(is_urgent=False, due=now + pause)

    def _follow_own_start(self) -> None:
        """A rank whose count of starts went with its store learns the true one from its peers."""
        if self._start != (start := self._roster.own_start):
            self._start = start
            for entry in self.entries():
                if entry["rank"] == self._roster.rank:
                    self.post(entry["topic"], entry["value"], urgent=True)

    def _keep(self, entry: Entry, source: Link | None = None) -> None:
        topic, rank = entry["topic"], entry["rank"]
        self._entries = {**self._entries, topic: {**self._entries.get(topic, {}), rank: entry}}
        self.revision += 1
        for link, backlog in self._backlogs.items():
            if link is not source:
                backlog.keys.add((topic, rank))
                backlog.is_urgent |= entry["urgent"]


def _age(entry: Entry) -> tuple[int, int]:
    return entry["start"], entry["version"]
