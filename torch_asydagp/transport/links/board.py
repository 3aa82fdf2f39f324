"""Each rank's card in the store: signed, and believed only while it is seen to change.

A store outlives a job's attempts, and nothing in it says which attempt wrote what. So a rank that wants to be
heard keeps rewriting its card. `ASYDAGP_SECRET` is the key of the signatures, and gives a job keys of its own.
"""

import hmac
import json
import math
import os
import re
import secrets
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch.distributed as dist

from ...support.checks import has_shape

Card = dict[str, Any]
_LIVE_SECONDS = 3.0
_LONGEST_CARD = 1 << 20
_SHAPE = {"rank": int, "process": str, "tick": int, "stage": str, "digest": str}


class Trace(NamedTuple):
    number: int
    realm: str
    stage: str


class Board:
    """The cards of the ranks' `number`th optimizer. `fields` go on every card that this rank posts."""

    def __init__(self, rank: int, number: int) -> None:
        self.rank, self.number = rank, number
        self._secret = _secret()
        self.realm = _realm()
        self.fields: Card = {"stage": "arriving", "digest": ""}
        self._process, self._tick = secrets.token_hex(8), 0
        self._cards: dict[int, Card] = {}
        self._changed_at: dict[int, float] = {}
        self._watched: dict[int, tuple[float, float]] = {}  # When each card was first read as it is, and last.
        self._posted: set[int] = set()
        self._traces: dict[int, tuple[str, float]] = {}

    def sign(self, text: str) -> str:
        return _sign(self._secret, text)

    def post(self, store: dist.Store, **fields: Any) -> None:
        self._tick += 1
        text = json.dumps({**self.fields, **fields, "rank": self.rank, "process": self._process, "tick": self._tick})
        trace = f"{self.number} {self.realm} {self.fields['stage']} {self._process}{self._tick}"
        store.set(self.key("card", self.rank), f"{self.sign(text)} {text}")
        store.set(f"trace/{self.rank}", trace)

    def key(self, name: str, rank: int) -> str:
        return f"{self.number}/{self.realm}/{name}/{rank}"

    def strays(self, store: dist.Store, ranks: Iterable[int]) -> dict[int, Trace]:
        """Return those of these ranks that are live on another board. This is unsigned, and serves only errors."""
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
        return {rank: trace for rank, trace in found.items() if trace[:2] != (self.number, self.realm)}

    def read(self, store: dist.Store, ranks: Iterable[int]) -> dict[int, Card]:
        """Return these ranks' cards, live or not. One that is forged or malformed is passed over."""
        keys = {rank: self.key("card", rank) for rank in ranks}
        self._posted.update(rank for rank in keys.keys() - self._posted if store.check([keys[rank]]))
        posted, asked_at = sorted(keys.keys() & self._posted), time.monotonic()
        for rank, raw in zip(posted, store.multi_get([keys[rank] for rank in posted]) if posted else [], strict=True):
            if (card := self._open(raw)) is not None and card["rank"] == rank:
                before, self._cards[rank], now = self._cards.get(rank), card, time.monotonic()
                self._watched[rank] = self._watched[rank][0] if card == before else now, asked_at
                if before is None or before["process"] != card["process"]:
                    self._changed_at.pop(rank, None)
                elif card["tick"] > before["tick"]:
                    self._changed_at[rank] = now
        return {rank: self._cards[rank] for rank in posted if rank in self._cards}

    def forget_keys(self) -> None:
        """The store may be a new one, in which reading a key that is not there would wait."""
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

    def _open(self, raw: bytes) -> Card | None:
        signature, _, text = raw[:_LONGEST_CARD].partition(b" ")
        try:
            card: Any = hmac.compare_digest(signature, self.sign(text.decode()).encode()) and json.loads(text)
        except (ValueError, RecursionError):
            return None
        return card if has_shape(card, _SHAPE) else None


def launcher_key(name: str) -> str:
    return f"asydagp-run/{_realm()}/{name}"


def outcome_key(rank: int) -> str:
    """Where a launcher writes that a rank is "running", or is "done" or "failed" for good."""
    return launcher_key(f"outcome/{rank}")


def lost_key() -> str:
    """Where a rank that has finished lists those that were missing."""
    return launcher_key("lost")


def root_of(store: dist.Store) -> dist.Store:
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    return store


def _secret() -> bytes:
    return os.fsencode(os.environ.get("ASYDAGP_SECRET", ""))


def _sign(secret: bytes, text: str) -> str:
    return hmac.new(secret, text.encode(), "sha256").hexdigest()


def _realm() -> str:
    return _sign(_secret(), "realm")[:16]
