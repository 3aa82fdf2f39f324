"""A rank's links, kept in line with the roster.

The training thread polls them as it steps. A service thread polls them too, moves the fragments of what is large,
and sends the heartbeats, so a rank that is busy elsewhere keeps its links. Neither ever waits for a peer.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import networkx as nx
from torch import Tensor

from ..kernels.lane import Lane, adopt_thread
from ..support.checks import name_ranks
from .gossip import Gossip
from .links.dialer import Dialer
from .links.faults import Faults
from .links.feeds import Sender
from .links.link import Bounds, Link
from .links.parcel import packed_size
from .links.streams import Format, Inbox, Traffic, inboxes_for
from .links.wire import BULK, CONTROL
from .membership.heartbeat import Heartbeat
from .membership.patience import Patience
from .membership.roster import Phase, Roster
from .membership.view import View
from .rendezvous import Rendezvous
from .state_transfer import Giver
from .upkeep import Upkeep

_SHORTEST_NAP, _EAGER_NAP, _USUAL_NAP = 0.0005, 0.004, 0.02
_FAREWELL_SECONDS, _GROUP_PATIENCE_SECONDS = 1.0, 5.0
_FEW_VALUES = 1 << 16  # A step sends these itself, sooner than another thread could wake.
_PARCEL_MODELS, _LABEL_BYTES_A_RANK = 8, 1 << 16  # Several models may list one frozen tensor.


class Mesh:
    """`graph` is that of the nodes. `model` holds the tensors that a joining peer is given, and `model_bytes` bounds
    those of a whole group. `fact_bytes` is further room for JSON in a sync or the gossip.
    Outside these methods, hold `lock`.

    Attributes:
        complaints: by peer, what was wrong with the last thing from it that cost it its link.
        watchers: the service thread calls them under the lock, some 16 times a second and whenever gossip has come.
    """

    def __init__(
        self,
        rendezvous: Rendezvous,
        graph: nx.DiGraph,
        format_: Format,
        model: Sequence[Tensor],
        *,
        faults: Faults | None,
        patience: Patience,
        model_bytes: int = 0,
        fact_bytes: int = 0,
    ) -> None:
        self.rank, self.format, self.model, self._board = rendezvous.rank, format_, model, rendezvous.board
        self.lock, self._global_ranks = threading.RLock(), rendezvous.global_ranks or range(rendezvous.size)
        self.roster = Roster(
            rendezvous.rank, rendezvous.grouping, rendezvous.incarnation, patience, rendezvous.founders
        )
        self.gossip = Gossip(self.roster)
        self.view = View.of(graph, self.roster.membership(), rendezvous.grouping, self.rank)
        self.links: dict[int, Link] = {}
        self.inboxes: dict[int, Inbox] = {}
        self.traffic = Traffic()
        self.lane = Lane(model[0].device)
        self.lane.follow()
        self.sender = Sender(format_, self.lane, faults)
        self.complaints: dict[int, str] = {}
        self.watchers: list[Callable[[], None]] = []
        self.dialer = Dialer(rendezvous.store, rendezvous.board)
        self._full, self._faults, self._upkeep = graph, faults, Upkeep(graph, self.roster)
        label_bytes = _LABEL_BYTES_A_RANK * (rendezvous.size + 1) + fact_bytes
        parcel_bytes = _PARCEL_MODELS * max(model_bytes, packed_size(model))
        self._bounds = Bounds(format_.largest_fragment, parcel_bytes, label_bytes)
        self._is_small = format_.length <= _FEW_VALUES and self.lane.is_cpu
        self._sequence, self._revision, self._active_at = 0, -1, time.monotonic()
        self.giver = Giver(model, self.roster, self.lane)
        self._failure: BaseException | None = None
        self._held = self._closed = False
        self._whole_at = math.inf  # When this rank's group was last seen whole, if it no longer is.
        self.parting_phase: Phase | None = None
        self._wake = threading.Event()
        self._align_streams()
        self._thread = threading.Thread(target=self._serve, daemon=True, name="asydagp-service")
        self._thread.start()

    def poll(self) -> int:
        """Take in what has arrived, and return the number of fragments."""
        if self._failure is not None:
            raise RuntimeError("the transport's service thread failed") from self._failure
        if self._faults is not None and self._faults.delay:
            self._code()
        with self.lock:
            fragments = sum([link.poll(self._is_free) for link in self.links.values()])
            if fragments or self._revision != self.roster.revision:
                self._active_at = time.monotonic()
            self._spread_news()
            self.gossip.spread(self.links)
            if self._faults is not None and self._faults.delay:
                self._pump()
            return fragments

    def has_work(self) -> bool:
        """Whether `poll` may find an update to take or to send. This look needs no lock."""
        return self._faults is not None or any([link.wire.has_arrived(BULK) for link in self.links.values()])

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Leave alone the model, what the inboxes hold until `release`, and the vectors last published for good."""
        self.sender.withdraw()
        try:
            self._held = True  # Before the lock, so that the service thread stops after one more fragment.
            with self.lock:
                self._wake_if(any(link.has_unsent() for link in self.links.values()))
            with self.giver.lock:
                try:
                    yield
                finally:
                    self.lane.follow()
        finally:
            self.release()

    def release(self) -> None:
        if self._held:
            self.lane.follow()
            self._held = False

    def publish(self, stamp: Sequence[float], parts: Sequence[Tensor]) -> None:
        """Offer an update to each out-neighbour. `parts` must stay as they are until the next `holding`."""
        self._sequence += 1
        self.sender.offer((self._sequence, stamp, parts))
        while self._is_small and self.sender.code(wait=True):
            with self.lock:
                self._pump()
        self._wake_if(self.sender.is_busy())  # It goes on while this thread computes the next gradient.

    def announce(self, field: str, value: int) -> None:
        with self.lock:
            self.roster.announce(field, value)
            if field == "phase" and value == Phase.TRAINING:
                self._board.fields["stage"] = "running"
            self._spread_news()

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Poll until `condition`, called under the lock, holds."""
        quiet_since = time.monotonic()
        while True:
            with self.lock:
                if self.poll() + self._pump():
                    quiet_since = time.monotonic()
                if condition():
                    return
            self.check_group()
            time.sleep(min(self._longest_nap(), 1e-4 + (time.monotonic() - quiet_since) / 20))

    def check_group(self) -> None:
        """Raise once a rank of this one's group has been gone for longer than a false verdict lasts."""
        now, gone = time.monotonic(), self.roster.gone_mates()
        self._whole_at = min(self._whole_at, now) if gone else math.inf
        if now - self._whole_at > _GROUP_PATIENCE_SECONDS:
            raise RuntimeError(f"rank {self.rank} cannot go on without {name_ranks(gone)} of its sync_within group")

    def close(self, phase: Phase) -> None:
        """Say goodbye, wait a moment for the neighbours to hear it, and release everything."""
        self._closed = self._held = True
        self._wake.set()
        self._thread.join()
        self.watchers = []
        missing = {
            rank: each for rank, each in enumerate(self._global_ranks) if rank not in self.view.membership.present
        }
        try:
            self.dialer.want(frozenset())
            self.roster.announce("phase", phase)
            self._say_goodbye()
        finally:
            self.dialer.close(missing if phase == Phase.DONE else None)
            for link in self.links.values():
                link.wire.close()
            self.lane.join()  # The vectors that it reads may now be freed.
            self.links, self.inboxes, self.sender = {}, {}, Sender(self.format, self.lane, None)
            self.traffic.follow({}, {})
            del self.dialer

    def _longest_nap(self) -> float:
        """gloo cannot wake a thread, so a rank has to look. It looks less often the longer nothing has come."""
        return max(_USUAL_NAP, min(self.roster.patience.beat / 4, (time.monotonic() - self._active_at) / 10))

    def _wake_if(self, has_work: bool) -> None:
        if has_work:
            self._wake.set()

    def _is_free(self) -> bool:
        return not self._held

    def _say_goodbye(self) -> None:
        deadline = time.monotonic() + _FAREWELL_SECONDS
        waiting = {}
        for peer, link in self.links.items():
            link.say_goodbye()
            if peer in self.view.membership.active:
                waiting[link] = link.wire.sent(CONTROL)
        while waiting and time.monotonic() < deadline:
            time.sleep(0.002)
            for link, goodbye in list(waiting.items()):
                link.poll(self._is_free)
                link.greet()  # Only a send finds out that the peer has closed.
                if not link.is_open or link.wire.acknowledged[CONTROL] >= goodbye:
                    del waiting[link]

    def _serve(self) -> None:
        beat, nap = self.roster.patience.beat, _SHORTEST_NAP
        tended_at = beaten_at = time.monotonic()
        watched = -1
        try:
            adopt_thread(self.lane.device)
            while not self._closed:
                if self._wake.wait(nap):
                    self._wake.clear()
                while self._move_updates() and time.monotonic() - tended_at < beat / 4 and not self._closed:
                    nap = 0.0
                with self.lock:
                    if self.parting_phase not in (None, self.roster.phase[self.rank]):
                        self.announce("phase", self.parting_phase)  # type: ignore[arg-type]
                    self._replace_links()
                    now = time.monotonic()
                    if now - beaten_at >= beat:
                        beaten_at = now
                        for link in self.links.values():
                            link.greet()
                    if now - tended_at >= beat / 4 or self.roster.phase[self.rank] < Phase.TRAINING:
                        # Time for which this process was frozen says nothing about its peers.
                        self._tend(min(now - tended_at, beat))
                        tended_at, watched = now, -1
                    if watched != self.gossip.revision:
                        for watcher in self.watchers:
                            watcher()
                        watched = self.gossip.revision
                    is_eager = self.sender.is_busy() or any(link.is_busy() for link in self.links.values())
                growth, longest = (2, _EAGER_NAP) if is_eager else (4, self._longest_nap())
                nap = min(max(growth * nap, _SHORTEST_NAP if is_eager else _EAGER_NAP), longest)
        except BaseException as error:
            self._failure = error

    def _move_updates(self) -> bool:
        """Return whether more may follow at once. All that concerns the values of a device is outside the lock."""
        has_coded = self._code()
        pieces = [(link, piece) for link in self.links.values() if (piece := self.giver.answer(link)) is not None]
        with self.lock:
            for link, piece in pieces:
                link.offer(piece)
            moved = self.poll() * (not self._is_small) + self._pump()
        for inbox in self.inboxes.values():
            inbox.decoder.upload(only_batches=True)
        return has_coded or bool(moved)

    def _code(self) -> bool:
        return self.roster.left_behind_by is None and self.sender.code()

    def _pump(self) -> int:
        """Send fragments, to each link in turn, until none has both one to send and room for it."""
        sent, ready = 0, [link for link in self.links.values() if link.has_unsent()]
        while ready := [link for link in ready if link.send_next()]:
            sent += len(ready)
        return sent

    def _spread_news(self) -> None:
        roster = self.roster
        if self._revision != roster.revision:
            before, membership = self.view, roster.membership()
            if membership != before.membership:
                self.view = View.of(self._full, membership, roster.grouping, self.rank)
                self._align_streams()
                if before.membership.active - membership.active and roster.phase[self.rank] < Phase.DONE:
                    roster.renew()  # If this is a partition, the other side's verdicts are then out of date.
                    self._upkeep.suspect_the_unreachable(before, self.view)
            self._revision = roster.revision
        for link in self.links.values():
            link.answer()

    def _replace_links(self) -> None:
        for peer, link in self.links.items():
            if not link.is_open:
                self._drop_link(peer)
                if link.complaint is not None:
                    self.complaints = {**self.complaints, peer: link.complaint}
                elif not link.is_leaving:
                    self.roster.suspect(peer, was_reset=True)
                self._tend(0.0)
        for peer, wire in self.dialer.collect().items():
            self._drop_link(peer)
            self.links = {**self.links, peer: Link(wire, Heartbeat(self.roster, peer), self._bounds)}
            self._align_streams()

    def _drop_link(self, peer: int) -> None:
        if (link := self.links.get(peer)) is not None:
            self.links = {other: each for other, each in self.links.items() if other != peer}
            link.poll(self._is_free)  # A goodbye may have come just before the break.
            link.attach(None, None)
            link.say_goodbye()
            link.wire.close()

    def _align_streams(self) -> None:
        self.inboxes = inboxes_for(self.view.graph, self.rank, self.format, self.lane, self.inboxes)
        self.sender.align(self.view.graph, self.rank, len(self.roster.rows))
        self.traffic.follow(self.inboxes, self.sender.outboxes)
        for peer, link in self.links.items():
            link.attach(self.inboxes.get(peer), self.sender.outboxes.get(peer))

    def _tend(self, seconds: float) -> None:
        self.roster.age(seconds)
        to_call, spare = self._upkeep.tend(self.view, self.links, seconds)
        self.dialer.want(to_call)
        for peer in spare:
            self._drop_link(peer)
        self._spread_news()
