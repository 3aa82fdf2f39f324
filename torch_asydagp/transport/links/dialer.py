"""Making wires, in the background: the only use of the store after the start.

A rank that lacks links keeps rewriting its card, and reads those of the peers it wants. When two live cards want
each other, the lower rank opens a call, the higher answers, and gloo's addresses travel on the cards. gloo itself
never sees the real store, where its waits could not be cancelled. So do the public keys from which the link gets keys
of its own. Anyone can reach gloo's port, so each end first shows that it has those.
"""

import contextlib
import os
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ...support.checks import has_shape
from ...support.sockets import is_listening
from .board import LOST, Board, Card, root_of
from .keys import Cipher, Key, KeyPair, key_of, secret
from .wire import CONNECT_SECONDS, Wire

_QUICKEST_POLL, _SLOWEST_POLL, _STORE_RETRY_SECONDS = 0.005, 0.2, 1.0
_DIALLING = {"wants": [int], "calling": [int], "calls": {str: {"token": str, "entries": {str: str}}}}


class _Call(dist.Store):
    """One attempt at a wire, and the store that gloo sees while it connects."""

    def __init__(self, token: str, side: int, key: Key, on_end: Callable[[Wire | str], None]) -> None:
        super().__init__()
        self.token, self._key, self._pair = token, key, KeyPair()
        self.own = {f"public {side}": self._pair.public}
        self.theirs: dict[str, str] = {}
        self.cancelled = False
        self.thread = threading.Thread(target=self._connect, args=(side, on_end), daemon=True, name="asydagp-call")
        self.thread.start()

    def _connect(self, side: int, on_end: Callable[[Wire | str], None]) -> None:
        # gloo's I/O thread inherits this. It then no longer preempts a sender that holds a connection's
        # lock, on which it would spin for a whole time slice.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        wire = None
        try:
            shared = self._pair.shared_with(self.get(f"public {1 - side}").hex(), self._key)
            wire = Wire(self, side, Cipher(shared, side))
            wire.confirm_keys()
        except (RuntimeError, ValueError, OSError) as error:  # The dialer tries again.
            if wire is not None:
                wire.close()
            if not self.cancelled:
                on_end(str(error).strip().partition("\n")[0])
        else:
            on_end(wire)

    def set(self, key: str, value: Any) -> None:
        self.own = {**self.own, key: bytes(value).hex()}

    def get(self, key: str) -> bytes:
        deadline = time.monotonic() + 2 * CONNECT_SECONDS
        while (value := self.own.get(key, self.theirs.get(key))) is None:
            if self.cancelled or time.monotonic() > deadline:
                raise RuntimeError("the peer did not answer")
            time.sleep(_QUICKEST_POLL)
        return bytes.fromhex(value)

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        for key in keys:
            self.get(key)


class Dialer:
    """`failures` holds gloo's reason for each peer whose last call failed."""

    def __init__(self, store: dist.Store, board: Board) -> None:
        self._origin = store  # On the rank that hosts the store, this keeps it up.
        self._store: dist.Store | None = self._connect()
        self._board, self._rank = board, board.rank
        self._wanted: frozenset[int] = frozenset()
        self._calls: dict[int, _Call] = {}
        self._retired: list[_Call] = []
        self._made: dict[int, Wire] = {}
        self.failures: dict[int, str] = {}
        self._missing: Mapping[int, int] | None = None
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, daemon=True, name="asydagp-dialer")
        self._thread.start()

    def want(self, peers: frozenset[int]) -> None:
        if peers != self._wanted:
            self._wanted = peers
            self._wake.set()

    def collect(self) -> dict[int, Wire]:
        with self._lock:
            made, self._made = self._made, {}
            self._wanted -= made.keys()
        return made

    def close(self, missing: Mapping[int, int] | None = None) -> None:
        """If the job is done, tell those `missing` when they come, and their launchers, by their global ranks."""
        self._missing, self._closed = missing, True
        self._wake.set()
        self._thread.join(1.0)  # It can be stuck on a store whose host is cut off.
        if self._thread.is_alive() and _answers(self._origin):  # Only slow. Left in a call at exit, it would abort.
            self._thread.join(2 * CONNECT_SECONDS)
        calls = [*self._calls.values(), *self._retired]
        for call in calls:
            call.cancelled = True
        for call in calls:
            call.thread.join()
        for wire in self.collect().values():
            wire.close()

    def _connect(self) -> dist.Store:
        """Open a connection of our own, so that neither we nor the user wait behind the other."""
        store = self._origin.clone()
        store.set_timeout(timedelta(seconds=CONNECT_SECONDS))
        return store

    def _run(self) -> None:
        pause = _QUICKEST_POLL
        while not self._closed:
            busy = bool(self._wanted or self._calling())
            try:
                if self._store is None and _answers(self._origin):
                    self._store = self._connect()
                if self._store is not None:
                    self._exchange(self._store)
            except RuntimeError:
                self._store = None
                self._board.forget_slots()
            pause = min(pause * 1.2, _SLOWEST_POLL) if self._store is not None else _STORE_RETRY_SECONDS
            if self._wake.wait(pause if busy else None):
                self._wake.clear()
                pause = _QUICKEST_POLL
        if self._missing is not None and self._store is not None:
            with contextlib.suppress(RuntimeError):
                if self._missing:
                    self._board.post(self._store, stage="done", without=sorted(self._missing))
                key_of(secret()).put(root_of(self._store), LOST, " ".join(map(str, self._missing.values())))

    def _calling(self) -> set[int]:
        return {peer for peer, call in self._calls.items() if call.thread.is_alive()}

    def _exchange(self, store: dist.Store) -> None:
        calls = {str(peer): {"token": call.token, "entries": call.own} for peer, call in self._calls.items()}
        self._board.post(store, wants=sorted(self._wanted), calling=sorted(self._calling()), calls=calls)
        self._retired = [call for call in self._retired if call.thread.is_alive()]
        looked_at = time.monotonic()
        for peer, card in self._board.read(store, self._wanted | self._calling()).items():
            is_of_this_job = all(card.get(name) == self._board.fields[name] for name in ("digest", "proposal"))
            if not self._closed and is_of_this_job and has_shape(card, _DIALLING):
                self._consider(peer, card, self._board.is_live(peer, time.monotonic() - looked_at + 1e-3))

    def _consider(self, peer: int, card: Card, is_live: bool) -> None:
        theirs = card["calls"].get(str(self._rank), {"token": "", "entries": {}})
        token, call = theirs["token"], self._calls.get(peer)
        calling = call is not None and call.thread.is_alive()
        with self._lock:
            needed = peer in self._wanted and peer not in self._made and not self._closed
        if is_live and needed and self._rank in card["wants"]:
            # A peer that has been restarted may have answered this call in its last life.
            if self._rank < peer and (not calling or (call is not None and call.theirs and call.token != token)):
                call = self._start(peer, secrets.token_hex(8))
            elif self._rank > peer and self._rank in card["calling"] and (call is None or call.token != token):
                call = self._start(peer, token)
        if call is not None and call.token == token:
            call.theirs = theirs["entries"]

    def _start(self, peer: int, token: str) -> _Call:
        def on_end(outcome: Wire | str) -> None:
            if isinstance(outcome, str):
                self.failures = {**self.failures, peer: outcome}
                return
            with self._lock:
                replaced, self._made[peer] = self._made.get(peer), outcome
                self.failures = {other: reason for other, reason in self.failures.items() if other != peer}
            if replaced is not None:
                replaced.close()

        if (previous := self._calls.get(peer)) is not None:
            previous.cancelled = True
            self._retired.append(previous)
        self._calls[peer] = _Call(token, int(self._rank > peer), self._board.key, on_end)
        self._wake.set()
        return self._calls[peer]


def _answers(store: dist.Store) -> bool:
    store = root_of(store)
    return not isinstance(store, dist.TCPStore) or is_listening(store.host, store.port, _STORE_RETRY_SECONDS)
