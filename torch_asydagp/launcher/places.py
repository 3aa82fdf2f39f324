"""A host's place in the job: a lease in the store, which another host may take once it has run out."""

import contextlib
import itertools
import queue
import secrets
import threading
import time
from collections.abc import Iterable, Sequence

import torch.distributed as dist

from ..transport import LOST, SECRET, key_of, outcome_of, secret

_RENEW_SECONDS, _LEASE_SECONDS = 0.5, 4.0
_FREE = "free"
_SHAPE = "asydagp-run"  # Any job looks for this entry, so that a store serves only one.


class Places:
    """Once `take` has returned, only a thread touches the store, whose host may be lost.

    Attributes:
        others: how many other hosts hold a place, as last seen.
        stopped: this host's ranks that are, as the launcher last saw.
        left_over: those, and the ranks that the job has finished without, once all the others have ended.
    """

    def __init__(self, store: dist.Store, sizes: Sequence[int], shape: str) -> None:
        self._store, self._count, self._ranks = store, len(sizes), set(range(sum(sizes)))
        self.stopped, self.left_over = set[int](), set[int]()
        self._key = key = key_of(secret())
        if not (first := key.open(_SHAPE, store.compare_set(_SHAPE, "", key.seal(_SHAPE, shape)))):
            raise RuntimeError(
                f"this store serves another job, or one with another {SECRET}. Give each job a port of its own, and "
                "all of its hosts one secret"
            )
        if first != shape:
            raise RuntimeError(
                f"this store serves a job with {first}, but this host has {shape}. Hosts of unlike sizes all list "
                "every host's, as in --nproc-per-node 8,4. Hosts with unlike commands give one --rdzv-id"
            )
        self._token, self._place = secrets.token_hex(8), -1
        self._seen: dict[int, tuple[bytes, float]] = {}
        self._outcomes: queue.SimpleQueue[tuple[int, str] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._renew, daemon=True)
        self.others = self._count - 1

    def take(self, wanted: int | None) -> int:
        places = range(self._count) if wanted is None else [wanted]
        deadline = time.monotonic() + 2 * _LEASE_SECONDS
        while time.monotonic() < deadline:
            for place, lease in self._vacant(places).items():
                own = self._key.seal(_lease_of(place), self._token)
                if self._store.compare_set(self._key.slot(_lease_of(place)), lease, own) == own.encode():  # type: ignore[arg-type]
                    self._place = place
                    self._thread.start()
                    return place
            time.sleep(_RENEW_SECONDS / 2)
        raise RuntimeError(
            f"all {self._count} hosts are there already" if wanted is None else f"another host has --node-rank {wanted}"
        )

    def report(self, rank: int, outcome: str) -> None:
        """Let ranks that wait for this one know that it is "running", "done" or "failed" for good."""
        self._outcomes.put((rank, outcome))

    def leave(self) -> None:
        self._outcomes.put(None)
        self._thread.join(_LEASE_SECONDS)

    def _vacant(self, places: Iterable[int]) -> dict[int, bytes]:
        """Return the leases that were never taken, were given back, or have run out."""
        now, vacant = time.monotonic(), {}
        for place in places:
            slot = self._key.slot(_lease_of(place))
            lease = self._store.get(slot) if self._store.check([slot]) else b""
            if lease != self._seen.get(place, (None,))[0]:
                self._seen[place] = lease, now
            is_free = not lease or self._key.open(_lease_of(place), lease) == _FREE
            if is_free or now - self._seen[place][1] > _LEASE_SECONDS:
                vacant[place] = lease
        return vacant

    def _find_left_over(self) -> set[int]:
        if not (ranks := self.stopped | set(map(int, self._key.get(self._store, LOST).split()))):
            return set()
        outcomes = {self._key.get(self._store, outcome_of(rank)) for rank in self._ranks - ranks}
        return ranks if "done" in outcomes and "running" not in outcomes else set()

    def _renew(self) -> None:
        others, lease = [place for place in range(self._count) if place != self._place], _lease_of(self._place)
        with contextlib.suppress(RuntimeError):  # The store is gone, and the ranks go on without it.
            for tick in itertools.count():
                self._key.put(self._store, lease, f"{self._token} {tick}")
                self.others = len(others) - len(self._vacant(others))
                self.left_over = self._find_left_over()
                with contextlib.suppress(queue.Empty):
                    if (news := self._outcomes.get(timeout=_RENEW_SECONDS)) is None:
                        self._key.put(self._store, lease, _FREE)
                        self._key.get(self._store, lease)  # A set is not answered, so it may not be in yet.
                        return
                    self._key.put(self._store, outcome_of(news[0]), news[1])


def _lease_of(place: int) -> str:
    return f"place/{place}"
