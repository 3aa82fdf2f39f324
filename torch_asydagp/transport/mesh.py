"""A rank's links, kept in line with the roster.

The training thread polls them as it steps. A service thread polls them too and sends the heartbeats, so a
rank that is busy elsewhere keeps its links. Neither ever waits for a peer.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Sequence

import networkx as nx
from torch import Tensor

from .handshake import Meeting
from .links.dialer import Dialer
from .links.faults import Faults
from .links.link import Link
from .links.parcel import Parcel
from .links.streams import Format, Inbox, Outbox
from .links.wire import CONTROL
from .membership.roster import Phase, Roster
from .membership.view import View, repaired

_TICK_SECONDS, _EAGER_TICK_SECONDS = 0.02, 0.004
_LONGEST_BEAT = 0.25
_FAREWELL_SECONDS = 1.0


class Mesh:
    """`model` holds the tensors that a joining peer is given. Outside these methods, hold `lock`."""

    def __init__(
        self,
        meeting: Meeting,
        graph: nx.DiGraph,
        format_: Format,
        model: Sequence[Tensor],
        *,
        faults: Faults | None,
        lost_after: float,
    ) -> None:
        self.rank, self.format, self.model = meeting.rank, format_, model
        self.lock = threading.RLock()
        self.roster = Roster(meeting.rank, meeting.size, meeting.incarnation, lost_after)
        self.view = View.of(graph, self.roster.membership())
        self.links: dict[int, Link] = {}
        self.inboxes: dict[int, Inbox] = {}
        self.outboxes: dict[int, Outbox] = {}
        self.dialer = Dialer(meeting.store, meeting.rank)
        self._full, self._faults = graph, faults
        self._around = functools.lru_cache(4)(functools.partial(repaired, graph))
        self._sequence = 0
        self._down_for: dict[int, float] = {}
        self._spare_for: dict[int, float] = {}
        self._cut: set[int] = set()
        self._beat = min(_LONGEST_BEAT, lost_after / 10)
        self._last_beat = time.monotonic()
        self._failure: BaseException | None = None
        self._vectors = threading.RLock()  # Taken before `lock`, never after.
        self._held = self._closed = False
        self._wake = threading.Event()
        self._align_streams()
        self._thread = threading.Thread(target=self._serve, daemon=True, name="asydagp-service")
        self._thread.start()

    def poll(self) -> None:
        if self._failure is not None:
            raise RuntimeError("the transport's service thread failed") from self._failure
        with self.lock:
            if not self._held:
                for inbox in self.inboxes.values():
                    inbox.poll()
            for link in self.links.values():
                link.poll()
            if self._faults is not None:
                for outbox in self.outboxes.values():
                    outbox.poll()
            if self.roster.has_news:
                self._spread_news()

    def has_work(self) -> bool:
        """Whether `poll` may find an update to take or to send. This look needs no lock."""
        return self._faults is not None or any(inbox.has_mail() for inbox in self.inboxes.values())

    def hold(self) -> None:
        """Until `release`, leave alone what the inboxes hold, and the vectors last published."""
        self._vectors.acquire()
        with self.lock:
            self._held = True
            for outbox in self.outboxes.values():
                outbox.flush()
                outbox.unsent = None

    def release(self) -> None:
        self._held = False
        with contextlib.suppress(RuntimeError):  # Ctrl-C may have come before the lock did.
            self._vectors.release()

    def publish(self, stamp: Sequence[float], parts: Sequence[Tensor]) -> None:
        """Send an update to each out-neighbour. `parts` must stay as they are until the next `hold`."""
        large = self.format.window == 1
        with self._vectors, self.lock:
            self._sequence += 1
            for peer in self.view.graph.succ[self.rank]:
                self.outboxes[peer].offer((self._sequence, stamp, parts))
                if not large:
                    self.outboxes[peer].flush()
        if large:  # The service thread copies and writes it, while this one computes the next gradient.
            self._wake.set()

    def announce(self, field: str, value: int) -> None:
        with self.lock:
            self.roster.announce(field, value)
            self._spread_news()

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Poll until `condition`, called under the lock, holds. For the start and the end, not for steps."""
        started = time.monotonic()
        while True:
            with self.lock:
                self.poll()
                if condition():
                    return
            time.sleep(min(_TICK_SECONDS, 1e-4 + (time.monotonic() - started) / 20))

    def neighbors(self) -> set[int]:
        """The present ranks that this one needs links to."""
        graph = self.view.graph
        adjacent = {*graph.pred[self.rank], *graph.succ[self.rank], *self.view.control[self.rank]}
        return adjacent & self.view.membership.present

    def close(self, phase: Phase) -> None:
        """Say goodbye, wait a moment for the neighbours to hear it, and release everything."""
        self._closed = True
        self._wake.set()
        if threading.current_thread() in (self._thread, *self.dialer.threads()):
            # The garbage collector called from one of the threads that have to be joined.
            threading.Thread(target=self.close, args=(phase,), daemon=False).start()
            return
        self._thread.join()
        try:
            self.dialer.want(frozenset())
            self.roster.announce("phase", phase)
            self._say_goodbye()
        finally:
            self.dialer.close()
            for link in self.links.values():
                link.wire.close()
            self.links, self.inboxes, self.outboxes = {}, {}, {}
            del self.dialer

    def _say_goodbye(self) -> None:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        waiting = {}
        for peer, link in self.links.items():
            link.greet(insist=True)
            if peer in self.view.membership.present:
                waiting[link] = link.wire.sent(CONTROL)
        while waiting and time.monotonic() < deadline:
            time.sleep(0.002)
            for link, goodbye in list(waiting.items()):
                link.poll()
                link.greet()  # Only a send finds out that the peer has closed.
                if link.wire.broken or link.wire.sent(CONTROL) - link.wire.in_flight(CONTROL) >= goodbye:
                    del waiting[link]

    def _serve(self) -> None:
        last = time.monotonic()
        try:
            while not self._closed:
                # An update that waits for an acknowledgement should not age by a whole tick.
                is_waiting = any(outbox.unsent for outbox in self.outboxes.values())
                self._wake.wait(_EAGER_TICK_SECONDS if is_waiting else _TICK_SECONDS)
                self._wake.clear()
                self.poll()
                self._flush()
                with self.lock:
                    self._install_links()
                    self._serve_models()
                    now = time.monotonic()
                    if now - self._last_beat >= self._beat or self.roster.phase[self.rank] < Phase.TRAINING:
                        # Time for which this process was frozen says nothing about its peers.
                        self._maintain(min(now - last, 2 * self._beat))
                        last = now
        except BaseException as error:
            self._failure = error

    def _flush(self) -> None:
        if self._vectors.acquire(blocking=False):
            try:
                for outbox in self.outboxes.values():
                    outbox.flush()
            finally:
                self._vectors.release()

    def _spread_news(self) -> None:
        self.roster.has_news = False
        before, membership = self.view.membership, self.roster.membership()
        if membership != before:
            self.view = View.of(self._full, membership)
            self._align_streams()
            # Until a returning peer has read that it was given up, it sends parameters that are long out of date.
            for peer in (membership.present - before.present) & self.inboxes.keys():
                self.inboxes[peer].disregard(2 * self._beat)
        for peer, link in self.links.items():
            # A frozen peer is to learn, when it wakes, that it was given up.
            link.greet(insist=peer in before.present and peer not in membership.present)

    def _install_links(self) -> None:
        for peer, wire in self.dialer.collect().items():
            self._drop_link(peer)
            self.links[peer] = Link(wire, self.roster, peer)
            self._align_streams()

    def _drop_link(self, peer: int) -> None:
        if (link := self.links.pop(peer, None)) is not None:
            link.poll()  # A goodbye may have come just before the break.
            link.wire.close()

    def _align_streams(self) -> None:
        senders, receivers = self.view.graph.pred[self.rank], self.view.graph.succ[self.rank]
        # A stream lasts as long as its wire does: gloo cannot take back a posted packet.
        self.inboxes = {
            peer: self.inboxes.get(peer) or Inbox(self.format)
            for peer in {*senders, *(self.inboxes.keys() & self.links.keys())}
        }
        self.outboxes = {
            peer: self.outboxes.get(peer) or Outbox(self.format, self._faults, self.rank, peer)
            for peer in {*receivers, *(self.outboxes.keys() & self.links.keys())}
        }
        for peer, inbox in self.inboxes.items():
            inbox.filled &= peer in senders
        for peer, link in self.links.items():
            for stream in (self.inboxes.get(peer), self.outboxes.get(peer)):
                if stream is not None:
                    stream.attach(link.wire)

    def _serve_models(self) -> None:
        for link in self.links.values():
            if link.parcels.pop("send model", None) is not None:
                running = bool(self.roster.phase[self.rank] >= Phase.TRAINING)
                link.offer(Parcel.pack({"kind": "model", "running": running}, self.model))

    def _maintain(self, seconds: float) -> None:
        """Send heartbeats, age every silence, and ask for the links that are missing."""
        roster = self.roster
        roster.age(seconds)
        if time.monotonic() - self._last_beat >= self._beat:
            self._last_beat = time.monotonic()
            for link in self.links.values():
                link.greet()
        for peer, link in list(self.links.items()):
            link.silence += seconds
            if link.wire.broken:
                self._drop_link(peer)
                self._align_streams()
        # A silent link stays open until it is replaced: a thawed peer picks it up with no store.
        working = {peer for peer, link in self.links.items() if link.silence < roster.lost_after / 2}
        trusted = roster.trusted()
        around = self._around(trusted, self.view.membership.cut)
        wanted = {*self.neighbors(), *nx.all_neighbors(self._full, self.rank), *nx.all_neighbors(around, self.rank)}
        if self.rank == min(trusted):
            wanted |= self._full.nodes - trusted  # Each side's lowest rank looks for the other sides.
        self.dialer.want(frozenset(wanted - working))

        self._down_for = _aged(self._down_for, (wanted & trusted) - working, seconds)
        cut = {peer for peer, down in self._down_for.items() if down > roster.lost_after}
        cut |= (self._cut & trusted) - working
        if cut != self._cut:
            self._cut = cut
            roster.announce_cut(cut)

        spare = self.links.keys() - wanted if wanted & trusted <= working else set()
        self._spare_for = _aged(self._spare_for, spare, seconds)
        for peer in [peer for peer, idle in self._spare_for.items() if idle > roster.lost_after]:
            self._drop_link(peer)
            self._align_streams()


def _aged(ages: dict[int, float], peers: set[int], seconds: float) -> dict[int, float]:
    return {peer: ages.get(peer, 0.0) + seconds for peer in peers}
