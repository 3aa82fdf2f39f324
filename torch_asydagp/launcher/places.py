"""A host's place in the job: a lease in the store, which another host may take once it has run out."""

import contextlib
import itertools
import queue
import secrets
import threading
import time
from collections.abc import Iterable, Sequence

import torch.distributed as dist

from ..transport import launcher_key, lost_key, outcome_key

_RENEW_SECONDS, _LEASE_SECONDS = 0.5, 4.0
_FREE = b"free"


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
        if (first := store.compare_set(launcher_key("shape"), "", shape).decode(errors="replace")) != shape:
            raise RuntimeError(
                f"this store serves a job with {first}, but this host has {shape}. Hosts of unlike sizes all list "
                "every host's, as in --nproc-per-node 8,4"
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
                if self._store.compare_set(self._key(place), lease.decode(), self._token) == self._token.encode():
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

    def _key(self, place: int) -> str:
        return launcher_key(f"place/{place}")

    def _vacant(self, places: Iterable[int]) -> dict[int, bytes]:
        """Return the leases that were never taken, were given back, or have run out."""
        now, vacant = time.monotonic(), {}
        for place in places:
            lease = self._store.get(self._key(place)) if self._store.check([self._key(place)]) else b""
            if lease != self._seen.get(place, (None,))[0]:
                self._seen[place] = lease, now
            if lease in (b"", _FREE) or now - self._seen[place][1] > _LEASE_SECONDS:
                vacant[place] = lease
        return vacant

    def _find_left_over(self) -> set[int]:
        def read(key: str) -> bytes:
            return self._store.get(key) if self._store.check([key]) else b""

        if not (ranks := self.stopped | {int(word) for word in read(lost_key()).split() if word.isdigit()}):
            return set()
        outcomes = {read(outcome_key(rank)) for rank in self._ranks - ranks}
        return ranks if b"done" in outcomes and b"running" not in outcomes else set()

    def _renew(self) -> None:
        others = [place for place in range(self._count) if place != self._place]
        with contextlib.suppress(RuntimeError):  # The store is gone, and the ranks go on without it.
            for tick in itertools.count():
                self._store.set(self._key(self._place), f"{self._token} {tick}")
                self.others = len(others) - len(self._vacant(others))
                self.left_over = self._find_left_over()
                with contextlib.suppress(queue.Empty):
                    if (news := self._outcomes.get(timeout=_RENEW_SECONDS)) is None:
                        self._store.set(self._key(self._place), _FREE.decode())
                        self._store.check([self._key(self._place)])  # A set is not answered, so it may not be in yet.
                        return
                    self._store.set(outcome_key(news[0]), news[1])
