"""Making wires, in the background: the only use of the store after the start.

A rank that lacks links keeps rewriting a beacon in the store, and reads those of the peers it wants. When
two live beacons want each other, the lower rank opens a call, the higher answers, and gloo's addresses
travel in the beacons. gloo itself never sees the real store, where its waits could not be cancelled.
"""

import contextlib
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from .wire import CONNECT_SECONDS, Wire

_QUICKEST_POLL, _SLOWEST_POLL, _STORE_RETRY_SECONDS = 0.005, 0.2, 1.0


class _Call(dist.Store):
    """One attempt at a wire, and the store that gloo sees while it connects."""

    def __init__(self, token: str, side: int, on_wire: Callable[[Wire], None]) -> None:
        super().__init__()
        self.token = token
        self.own: dict[str, str] = {}
        self.theirs: dict[str, str] = {}
        self.cancelled = False
        self.thread = threading.Thread(target=self._connect, args=(side, on_wire), daemon=True, name="asydagp-call")
        self.thread.start()

    def _connect(self, side: int, on_wire: Callable[[Wire], None]) -> None:
        # gloo's I/O thread inherits this. It then no longer preempts a sender that holds a connection's
        # lock, on which it would spin for a whole time slice.
        with contextlib.suppress(AttributeError, OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        with contextlib.suppress(RuntimeError):  # The dialer tries again.
            on_wire(Wire(self, side))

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
    def __init__(self, store: dist.Store, rank: int) -> None:
        self._origin = store  # On the rank that hosts the store, this keeps it up.
        self._store: dist.Store | None = self._connect()
        self._rank = rank
        self._wanted: frozenset[int] = frozenset()
        self._calls: dict[int, _Call] = {}
        self._retired: list[_Call] = []
        self._made: dict[int, Wire] = {}
        self._ticks: dict[int, str] = {}
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, daemon=True, name="asydagp-dialer")
        self._thread.start()

    def threads(self) -> list[threading.Thread]:
        return [self._thread, *(call.thread for call in (*self._calls.values(), *self._retired))]

    def want(self, peers: frozenset[int]) -> None:
        if peers != self._wanted:
            self._wanted = peers
            self._wake.set()

    def collect(self) -> dict[int, Wire]:
        with self._lock:
            made, self._made = self._made, {}
            self._wanted -= made.keys()
        return made

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join(1.0)  # It can be stuck on a store whose host is cut off.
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
            pause = min(pause * 1.2, _SLOWEST_POLL) if self._store is not None else _STORE_RETRY_SECONDS
            if self._wake.wait(pause if busy else None):
                self._wake.clear()
                pause = _QUICKEST_POLL

    def _calling(self) -> set[int]:
        return {peer for peer, call in self._calls.items() if call.thread.is_alive()}

    def _exchange(self, store: dist.Store) -> None:
        calls = {str(peer): [call.token, call.own] for peer, call in self._calls.items()}
        beacon = {"wants": sorted(self._wanted), "calling": sorted(self._calling()), "calls": calls}
        store.set(f"beacon/{self._rank}", json.dumps({"tick": secrets.token_hex(4), **beacon}))
        self._retired = [call for call in self._retired if call.thread.is_alive()]
        for peer in self._wanted | self._calling():
            if not self._closed and store.check([f"beacon/{peer}"]):
                self._consider(peer, json.loads(store.get(f"beacon/{peer}")))

    def _consider(self, peer: int, beacon: dict[str, Any]) -> None:
        alive = self._ticks.get(peer, beacon["tick"]) != beacon["tick"]
        self._ticks[peer] = beacon["tick"]
        token, entries = beacon["calls"].get(str(self._rank), (None, {}))
        call = self._calls.get(peer)
        calling = call is not None and call.thread.is_alive()
        with self._lock:
            needed = peer in self._wanted and peer not in self._made and not self._closed
        if alive and needed and self._rank in beacon["wants"]:
            if self._rank < peer and not calling:
                call = self._start(peer, secrets.token_hex(8))
            elif self._rank > peer and self._rank in beacon["calling"] and (call is None or call.token != token):
                call = self._start(peer, token)
        if call is not None and call.token == token:
            call.theirs = entries

    def _start(self, peer: int, token: str) -> _Call:
        def on_wire(wire: Wire) -> None:
            with self._lock:
                replaced, self._made[peer] = self._made.get(peer), wire
            if replaced is not None:
                replaced.close()

        if (previous := self._calls.get(peer)) is not None:
            previous.cancelled = True
            self._retired.append(previous)
        self._calls[peer] = _Call(token, int(self._rank > peer), on_wire)
        self._wake.set()
        return self._calls[peer]


def _answers(store: dist.Store) -> bool:
    """Probe quietly: torch's own client would retry a dead store for minutes, and log each time."""
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    try:
        if isinstance(store, dist.TCPStore):
            socket.create_connection((store.host, store.port), _STORE_RETRY_SECONDS).close()
    except OSError:
        return False
    return True
