"""The transport over links in memory, in virtual time: the real streams, codecs and counts, with no gloo."""

import contextlib
import heapq
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import networkx as nx
from torch import Tensor

from ..kernels.lane import Lane
from ..support.memory import overwrite
from .gossip import Gossip, Topic
from .interface import Transport
from .links.faults import Faults
from .links.feeds import Sender
from .links.packets import Packet
from .links.streams import Format, Inbox, Traffic, inboxes_for
from .membership.grouping import Grouping
from .membership.patience import Patience
from .membership.roster import Membership, Phase, Roster
from .membership.view import View
from .mesh import Mesh
from .rendezvous import disagreement
from .state_transfer import Giver
from .sync import Message, Party, agree_in_one_process

_STEPS_A_HEARTBEAT = 8  # Heartbeats carry the counts while updates are sparse or lost.


class VirtualLinks:
    """All the links of a job. `delay(src, dst)` is the time that a packet takes; packets keep their order.

    Attributes:
        now: the virtual time, which the caller advances.
        ends: those of the ranks that are there.
    """

    def __init__(self, size: int, delay: Callable[[int, int], float], faults: Faults | None) -> None:
        self.size, self.now, self.faults, self._delay = size, 0.0, faults, delay
        self.ends: dict[int, _End] = {}
        self.grouping = Grouping.consecutive(size)
        self.starts = [0] * size
        self.spare_packets: list[Packet] = []
        self.first_comer: tuple[int, dict[str, str], list[float]] | None = None  # Its rank, settings and proposal.
        self.gathering: _Gathering | None = None
        self._order = itertools.count()
        self._last_due: dict[tuple[int, int], float] = {}
        self._graph = nx.DiGraph()

    def add(self, end: "_End", graph: nx.DiGraph) -> None:
        self.ends[end.rank], self._graph = end, graph
        end.gossip.merge(next(iter(self.ends.values())).gossip.entries())
        if self.now or len(self.ends) == 1:
            self._follow_membership()
        end.align_streams()

    def remove(self, rank: int) -> None:
        """The others notice at once."""
        del self.ends[rank]
        self._follow_membership()

    def post(self, src: int, dst: int, counts: bytes, packet: Packet | None) -> None:
        due = self._last_due[src, dst] = max(self.now + self._delay(src, dst), self._last_due.get((src, dst), 0.0))
        heapq.heappush(self.ends[dst].mail, (due, next(self._order), counts, packet, self.ends[dst].inboxes.get(src)))

    def gather(self) -> "_Gathering":
        """Prepare for an agreement, to which every rank that is there must come, each on a thread of its own."""
        self.gathering = _Gathering(len(self.ends))
        return self.gathering

    def _follow_membership(self) -> None:
        present = frozenset(self.ends if self.now else range(self.size))
        self.view = View.of(self._graph, Membership(present, frozenset(), frozenset(), frozenset()), self.grouping, 0)
        for end in self.ends.values():
            end.align_streams()


class VirtualRendezvous:
    """One rank's way into the job. It stands for a process group, and then for a `Rendezvous`."""

    seed = 0

    def __init__(self, links: VirtualLinks, rank: int) -> None:
        self.links, self.rank, self.size, self.grouping = links, rank, links.size, links.grouping

    @property
    def is_running(self) -> bool:
        return self.links.now > 0

    def expect(self, needed: int) -> None:
        """No stranger can come."""

    def compare(self, settings: dict[str, str], proposal: list[float], needed: int) -> list[float]:
        if self.rank in self.links.ends:
            raise RuntimeError(f"rank {self.rank} of this cluster has its AsyDAGP already")
        rank, theirs, proposal = self.links.first_comer = self.links.first_comer or (self.rank, settings, proposal)
        if theirs != settings:
            raise ValueError(disagreement(self.rank, settings, rank, theirs))
        return proposal

    def fail(self, error: Exception) -> None:
        """No other rank waits to be told."""


class VirtualTransport(Transport):
    """Virtual time stands still within a call, so nothing here can wait for another rank's step."""

    def __init__(
        self,
        rendezvous: VirtualRendezvous,
        graph: nx.DiGraph,
        format_: Format,
        model: Sequence[Tensor],
        *,
        faults: Faults | None,
        patience: Patience,
        **bounds: int,
    ) -> None:
        if faults is not None:
            raise ValueError("a simulated rank takes no faults: give the Network a drop or a delay")
        self.rank, self.size, self.lost_after = rendezvous.rank, rendezvous.size, patience.lost_after
        self._links, self._graph, self.grouping = rendezvous.links, graph, rendezvous.grouping
        self._end = _End(rendezvous.links, rendezvous.rank, format_, model, patience)
        self._mesh = cast(Mesh, self._end)

    def _link_up(self, share_model: bool) -> bool:
        links, is_running = self._links, self._links.now > 0
        if links.ends and (share_model or is_running):
            giver = next(iter(links.ends.values()))
            for own, given in zip(self._end.model, giver.model, strict=True):
                overwrite(own, given)
            self.raise_tally(giver.roster.tally.counts)
        links.add(self._end, self._graph)
        return is_running

    def poll(self) -> None:
        """Every step begins here. `receive` takes in what has arrived."""
        if self._links.ends.get(self.rank) is not self._end:
            raise RuntimeError(f"rank {self.rank} was lost; a new AsyDAGP brings it back")
        if not self._links.now:
            raise RuntimeError("a simulated rank steps only in its turn of Cluster.turns()")

    def catch_up(self, node: int) -> bool:
        for own, given in zip(self._end.model, self._links.ends[node].model, strict=True):
            overwrite(own, given)
        self._end.sender.restart()
        return True

    def news(self) -> dict[int, tuple[bool, float]]:
        return {}

    def was_reset(self, rank: int) -> bool:
        return True

    def is_missed(self, rank: int) -> bool:
        return True

    def post(self, topic: Topic, value: Any, *, urgent: bool = True) -> None:
        """A post takes no time."""
        entry = self._end.gossip.post(topic.name, value, urgent=urgent)
        for end in self._links.ends.values():
            end.gossip.merge([entry])

    def come_to_agree(self, *, for_good: bool) -> None:
        if self._links.gathering is None:
            raise RuntimeError("simulated ranks finish together: use Cluster.finish()")

    def all_have_come(self) -> bool:
        return True

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """Only an agreement calls this, and all have come to it."""

    def agree(self, party: Party, on_idle: Callable[[], None]) -> Message:
        assert self._links.gathering is not None
        return self._links.gathering.agree(self.rank, party)

    def close(self, phase: Phase) -> None:
        """There is nothing to release."""


class _Gathering:
    def __init__(self, size: int) -> None:
        self._parties: dict[int, Party] = {}
        self._barrier = threading.Barrier(size, self._decide)
        self.abort = self._barrier.abort

    def agree(self, rank: int, party: Party) -> Message:
        self._parties[rank] = party
        self._barrier.wait()
        return self._verdict

    def _decide(self) -> None:
        self._verdict = agree_in_one_process(self._parties)


class _End:
    """What `Transport` needs of a `Mesh` in order to step."""

    lock = contextlib.nullcontext()

    def __init__(
        self, links: VirtualLinks, rank: int, format_: Format, model: Sequence[Tensor], patience: Patience
    ) -> None:
        self._links, self.rank, self.format, self.model = links, rank, format_, model
        links.starts[rank] += 1
        self.roster = Roster(rank, links.grouping, links.starts[rank], patience, range(links.size))
        self.roster.phase[:] = Phase.TRAINING
        self.gossip, self.watchers = Gossip(self.roster), list[Any]()
        self.inboxes: dict[int, Inbox] = {}
        self.traffic = Traffic()
        self.lane = Lane(model[0].device)
        self.giver = Giver(model, self.roster, self.lane)
        self.sender = Sender(format_, self.lane, links.faults)
        self.complaints: dict[int, str] = {}
        self.mail: list[tuple[float, int, bytes, Packet | None, Inbox | None]] = []
        self._sequence = 0

    def align_streams(self) -> None:
        links = self._links
        self.view, graph = links.view, links.view.graph
        self.inboxes = inboxes_for(graph, self.rank, self.format, self.lane, self.inboxes)
        self.sender.align(graph, self.rank, links.size)
        self.traffic.follow(self.inboxes, self.sender.outboxes)
        for streams in (self.inboxes, self.sender.outboxes):
            for stream in streams.values():
                if not stream.epoch:
                    stream.begin(1)

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        while self.mail and self.mail[0][0] <= self._links.now:
            _, _, counts, packet, inbox = heapq.heappop(self.mail)
            self.roster.tally.read(memoryview(counts))
            if packet is not None and inbox is not None:
                inbox.absorb(packet.raw[: packet.size], 0)
                self._links.spare_packets.append(packet)
        yield
        self.release()
        for peer, inbox in self.inboxes.items():
            if not inbox.epoch and peer in self._links.ends:  # Asking for a new one takes no time.
                outbox = self._links.ends[peer].sender.outboxes[self.rank]
                for stream in (inbox, outbox):
                    stream.begin(outbox.epoch + 1)

    def release(self) -> None:
        self.lane.follow()

    def publish(self, stamp: Sequence[float], parts: Sequence[Tensor]) -> None:
        links, tally, sender = self._links, self.roster.tally, self.sender
        self._sequence += 1
        sender.offer((self._sequence, stamp, parts))
        while sender.is_busy() | sender.code():
            for peer, outbox in sender.outboxes.items():
                while outbox.is_due():
                    packet = links.spare_packets.pop() if links.spare_packets else Packet(self.format.largest_fragment)
                    packet.size = outbox.write(packet.raw, 0, packet.capacity)
                    links.post(self.rank, peer, tally.write(self._sequence + peer), packet)
        sender.withdraw()
        beats, steps_since = divmod(self._sequence, _STEPS_A_HEARTBEAT)
        for peer in () if steps_since else self.view.control[self.rank]:
            links.post(self.rank, peer, tally.write(beats + peer), None)
