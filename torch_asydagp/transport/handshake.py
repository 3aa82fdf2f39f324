"""Before any link exists, the ranks compare their settings through the store."""

import hashlib
import json
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist

from ..support.checks import name_ranks

PROTOCOL = 2
_LINGER_SECONDS = 5.0
_meetings: Counter[tuple[str, int, int]] = Counter()


@dataclass(frozen=True)
class Meeting:
    """One optimizer's corner of the store. `incarnation` counts this rank's starts, from 1."""

    store: dist.Store
    rank: int
    size: int
    incarnation: int

    @classmethod
    def open(cls, group: dist.ProcessGroup) -> "Meeting":
        # Like collectives, optimizers are matched across ranks by the order in which they are made.
        key = group.group_name, group.size(), group.rank()
        _meetings[key] += 1
        store = dist.PrefixStore(f"torch_asydagp/{_meetings[key]}", group.get_group_store())
        return cls(store, group.rank(), group.size(), store.add(f"starts/{group.rank()}", 1))

    def compare(self, settings: dict[str, str], proposal: Any = None, error: Exception | None = None) -> Any:
        """Return rank 0's `proposal`. If a rank has an error or other settings, raise on every rank."""
        settings = {"the protocol version of torch_asydagp": str(PROTOCOL), **settings}
        text = json.dumps(settings)
        digest = hashlib.sha256(text.encode()).hexdigest()
        self.store.set(f"settings/{self.rank}", text)
        card = {"digest": digest, "proposal": proposal, "error": error and f"{type(error).__name__}: {error}"}
        key = f"card/{self.rank}"
        # A restart that went wrong must not replace the card that later restarts are checked against.
        if not self.store.check([key]) or json.loads(self.store.get(key))["error"]:
            self.store.set(key, json.dumps(card))
        patience = self.store.timeout.total_seconds()  # type: ignore[attr-defined]
        try:
            cards = self._cards(_LINGER_SECONDS if error else patience)
        except RuntimeError:
            if error is None:
                raise
            raise error from None
        cards[self.rank] = {**card, "proposal": cards[self.rank]["proposal"]}
        if error is None and (problem := self._problem(cards, settings)):
            error = ValueError(problem)
        if error is not None:
            self._linger()
            raise error
        return cards[0]["proposal"]

    def _cards(self, seconds: float) -> list[dict[str, Any]]:
        keys = [f"card/{rank}" for rank in range(self.size)]
        deadline = time.monotonic() + seconds
        while not self.store.check(keys):
            if time.monotonic() > deadline:
                late = [rank for rank, key in enumerate(keys) if not self.store.check([key])]
                raise RuntimeError(f"{name_ranks(late)} did not make an AsyDAGP within {seconds:g} s")
            time.sleep(0.01)
        return [json.loads(self.store.get(key)) for key in keys]

    def _problem(self, cards: list[dict[str, Any]], own: dict[str, str]) -> str | None:
        for rank, card in enumerate(cards):
            if card["error"]:
                return f"rank {rank} could not make its AsyDAGP. {card['error']}"
        for rank, card in enumerate(cards):
            if card["digest"] != cards[self.rank]["digest"]:
                other = json.loads(self.store.get(f"settings/{rank}"))
                for name in {**own, **other}:
                    if own.get(name) != other.get(name):
                        return (
                            f"the ranks disagree on {name}: rank {self.rank} has {own.get(name, 'none')}, "
                            f"but rank {rank} has {other.get(name, 'none')}"
                        )
                return f"rank {self.rank} and rank {rank} disagree on their settings"
        return None

    def _linger(self) -> None:
        """Stay until all have read the cause: this process may host the store, or its exit end the job."""
        deadline = time.monotonic() + _LINGER_SECONDS
        try:
            self.store.add("informed", 1)
            while self.store.add("informed", 0) < self.size and time.monotonic() < deadline:
                time.sleep(0.01)
        except RuntimeError:
            pass  # The store's host saw the full count and left.
