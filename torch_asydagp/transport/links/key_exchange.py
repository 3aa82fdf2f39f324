"""How ranks that start together get a key, when they have no secret. They use cards that anyone can read.

1. Each rank shows a public key that it has just made.
2. Rank 0 draws the job's key, and seals it for each of those. It draws another whenever one of them changes.
3. Each rank shows that it holds the key. Once all do, rank 0 shows that too, and nobody else ever gets it.

So to listen gains nothing, and nor does coming later. But nothing tells a rank from a stranger who poses as it during
these steps. That takes a secret.
"""

import contextlib
import secrets
from collections.abc import Mapping
from typing import Any

from ...support.checks import has_shape
from .keys import KEY_BYTES, Key, KeyPair, key_of


class KeyExchange:
    """`fields` go on this rank's card. Those of earlier attempts do no harm, since they answer other public keys."""

    def __init__(self, rank: int, size: int) -> None:
        self._rank, self._size, self._pair = rank, size, KeyPair()
        self.fields: dict[str, Any] = {"public": self._pair.public}
        self._key: Key | None = None
        self._answered: object = None

    def advance(self, cards: Mapping[int, Mapping[str, Any]]) -> Key | None:
        """Return the key once it is final."""
        cards = {rank: card for rank, card in cards.items() if has_shape(card, {"public": str})}
        with contextlib.suppress(ValueError):  # A card is unsound.
            if self._rank and 0 in cards and has_shape(cards[0], {"grants": {str: str}}):
                return self._follow(cards[0])
            if not self._rank and len(cards) == self._size - 1:
                return self._lead(cards)
        return None

    def _lead(self, cards: Mapping[int, Mapping[str, Any]]) -> Key | None:
        if self._answered != (publics := {rank: card["public"] for rank, card in cards.items()}):
            key = Key(secrets.token_bytes(KEY_BYTES))
            grants = {str(rank): self._between(public).seal("grant", key.raw.hex()) for rank, public in publics.items()}
            self._key, self._answered, self.fields["grants"] = key, publics, grants
        return self._show() if all(self._is_held(rank, card) for rank, card in cards.items()) else None

    def _follow(self, leader: Mapping[str, Any]) -> Key | None:
        if self._answered != (grant := leader["grants"].get(str(self._rank), "")):
            self._answered, raw = grant, self._between(leader["public"]).open("grant", grant)
            self._key = Key(bytes.fromhex(raw)) if raw else None
            self._show()
        return self._key if self._is_held(0, leader) else None

    def _between(self, public: str) -> Key:
        return Key(self._pair.shared_with(public, key_of("")))

    def _show(self) -> Key | None:
        self.fields["holds"] = "" if self._key is None else self._key.slot(f"holds {self._rank}")
        return self._key

    def _is_held(self, rank: int, card: Mapping[str, Any]) -> bool:
        return self._key is not None and card.get("holds") == self._key.slot(f"holds {rank}")
