"""Each rank's card in the store: encrypted, and believed only while it is seen to change.

A store outlives a job's attempts, and nothing in it says which attempt wrote what. So a rank that wants to be
heard keeps rewriting its card. Beside that it leaves a trace in clear, by which a rank with the wrong key learns so.
"""

import json
import math
import re
import secrets
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch.distributed as dist

from ...support.checks import has_shape
from .key_exchange import KeyExchange
from .keys import Key, key_of, secret

Card = dict[str, Any]
KEYLESS = "keyless"  # A trace's stage during the key exchange.
LOST = "lost"  # The launchers' entry in which a rank that has finished lists those that were missing.
_LIVE_SECONDS = 3.0
_LONGEST_CARD = 1 << 21
_SHAPE = {"rank": int, "process": str, "tick": int, "stage": str, "digest": str}


class Trace(NamedTuple):
    number: int
    realm: str  # The fingerprint of the secret's key.
    stage: str


class Board:
    """The cards of the ranks' `number`th optimizer. `fields` go on every card that this rank posts.

    Attributes:
        key: the job's, or while there is an `exchange` one that all know. The cards then have its fields instead.
    """

    def __init__(self, rank: int, size: int, number: int, key: Key | None = None) -> None:
        self.rank, self.number, self.key = rank, number, key or key_of(secret())
        self.realm = key_of(secret()).fingerprint
        self.exchange = None if key or secret() else KeyExchange(rank, size)
        self.fields: Card = {"stage": "arriving", "digest": ""}
        self._process, self._tick = secrets.token_hex(8), 0
        self._cards: dict[int, Card] = {}
        self._changed_at: dict[int, float] = {}
        self._watched: dict[int, tuple[float, float]] = {}  # When each card was first read as it is, and last.
        self._posted: set[int] = set()
        self._traces: dict[int, tuple[str, float]] = {}

    def post(self, store: dist.Store, **fields: Any) -> None:
        self._tick += 1
        card, stage = {**self.fields, **fields}, self.fields["stage"]
        if self.exchange is not None:
            card, stage = {"stage": "arriving", "digest": "", **self.exchange.fields}, KEYLESS
        card.update(rank=self.rank, process=self._process, tick=self._tick)
        self.key.put(store, self.name("card", self.rank), json.dumps(card))
        store.set(f"trace/{self.rank}", f"{self.number} {self.realm} {stage} {self._process}{self._tick}")

    def name(self, kind: str, rank: int) -> str:
        return f"{self.number}/{kind}/{rank}"

    def traces(self, store: dist.Store, ranks: Iterable[int]) -> dict[int, Trace]:
        """Return those of these ranks that are live on any board. Anyone can forge one, so they serve only errors."""
        now, found = time.monotonic(), {}
        for rank in ranks:
            if store.check([f"trace/{rank}"]):
                raw = store.get(f"trace/{rank}")[:200].decode(errors="replace")
                before, changed_at = self._traces.get(rank, (raw, -math.inf))
                self._traces[rank] = raw, (changed_at := changed_at if raw == before else now)
                if now - changed_at < _LIVE_SECONDS and (
                    match := re.fullmatch(r"(\d+) (\w+) (\w+) \w+", raw, re.ASCII)
                ):
                    found[rank] = Trace(int(match[1]), match[2], match[3])
        return found

    def read(self, store: dist.Store, ranks: Iterable[int]) -> dict[int, Card]:
        """Return these ranks' cards, live or not. One that is forged or malformed is passed over."""
        slots = {rank: self.key.slot(self.name("card", rank)) for rank in ranks}
        unseen = slots.keys() - self._posted
        has_all = len(unseen) > 1 and store.check([slots[rank] for rank in unseen])  # Each check is a round trip.
        self._posted.update(rank for rank in unseen if has_all or store.check([slots[rank]]))
        posted, asked_at = sorted(slots.keys() & self._posted), time.monotonic()
        for rank, raw in zip(posted, store.multi_get([slots[rank] for rank in posted]) if posted else [], strict=True):
            if (card := self._open(rank, raw)) is not None:
                before, self._cards[rank], now = self._cards.get(rank), card, time.monotonic()
                self._watched[rank] = self._watched[rank][0] if card == before else now, asked_at
                if before is None or before["process"] != card["process"]:
                    self._changed_at.pop(rank, None)
                elif card["tick"] > before["tick"]:
                    self._changed_at[rank] = now
        if self.exchange is not None and (key := self.exchange.advance(self._cards)) is not None:
            self.post(store)
            self.key, self.exchange = key, None
            self._cards, self._changed_at, self._watched, self._posted = {}, {}, {}, set()
        return {rank: self._cards[rank] for rank in posted if rank in self._cards}

    def forget_slots(self) -> None:
        """The store may be a new one, in which reading an entry that is not there would wait."""
        self._posted = set()

    def is_live(self, rank: int, within: float = _LIVE_SECONDS) -> bool:
        return time.monotonic() - self._changed_at.get(rank, -math.inf) <= within

    def undecided(self) -> dict[int, Card]:
        """Return the cards that are not known to be live, nor yet to have stood still for as long as a dead one."""
        return {
            rank: self._cards[rank]
            for rank, (first, last) in self._watched.items()
            if not self.is_live(rank) and last - first <= _LIVE_SECONDS
        }

    def _open(self, rank: int, raw: bytes) -> Card | None:
        try:
            card: Card = json.loads(self.key.open(self.name("card", rank), raw[:_LONGEST_CARD]))
        except (ValueError, RecursionError):
            return None
        return card if has_shape(card, _SHAPE) and card["rank"] == rank else None


def outcome_of(rank: int) -> str:
    """Return the launchers' entry that says that a rank is "running", or is "done" or "failed" for good."""
    return f"outcome/{rank}"


def root_of(store: dist.Store) -> dist.Store:
    """The launchers' entries are there, under the secret's key."""
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store
