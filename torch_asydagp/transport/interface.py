"""The transport as the rest of the package sees it: no inbox, link or roster row shows."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import networkx as nx
from torch import Tensor

from ..support.memory import fingerprint
from .gossip import Topic
from .joining import Joining
from .links.faults import Faults
from .links.streams import Format, Inbox
from .membership.patience import Patience
from .membership.roster import Phase
from .membership.view import View
from .mesh import Mesh
from .rendezvous import Rendezvous
from .state_transfer import Taker
from .sync import Message, Party, Sync, all_have_come, come

_STAND_IN_VALUES = 1 << 20


_Answer = TypeVar("_Answer")
StandIn = Callable[[int, slice], Sequence[Tensor]]


class Held(NamedTuple):
    """What a rank holds from one in-neighbour."""

    parts: Sequence[Tensor]
    stamp: Sequence[float] | None  # None before any update.
    fresh: Sequence[slice]  # What has come since the last `receive`.
    period: float = 1.0  # The sender's steps for each whole update.
    was_corrupt: bool = False  # Whether one has ever been discarded.
    is_whole: bool = False  # Whether all of one has come.


class Transport:
    """One rank's end. The arguments are those of `Mesh`.

    Only `join`, `catch_up`, `wait_until`, `wait_for`, `agree` and `close` wait for other ranks.
    """

    _start: int | None = None  # Until the first `receive`, the fingerprint of the x that the streams start from.

    def __init__(
        self,
        rendezvous: Rendezvous,
        graph: nx.DiGraph,
        format_: Format,
        model: Sequence[Tensor],
        *,
        faults: Faults | None,
        patience: Patience,
        **bounds: int,
    ) -> None:
        self.rank, self.size, self.lost_after = rendezvous.rank, rendezvous.size, patience.lost_after
        self._rendezvous, self.grouping = rendezvous, rendezvous.grouping
        self._mesh = Mesh(rendezvous, graph, format_, model, faults=faults, patience=patience, **bounds)

    def join(self, *, share_model: bool) -> bool:
        """Wait for the links and fill `model`. Return whether the job was running already."""
        if not (is_running := self._link_up(share_model)) and share_model and self._mesh.format.bits:
            with self._mesh.holding():
                self._mesh.lane.follow()
                for inbox in self._mesh.inboxes.values():
                    inbox.start_from(self._mesh.model[0])
                self._start = fingerprint(self._mesh.model[:1])
        return is_running

    def come_to_agree(self, *, for_good: bool) -> None:
        """Say that this rank is about to call `agree`, and with `for_good` that it will take no more steps."""
        if for_good:
            self._mesh.announce("phase", Phase.FINISHING)
        come(self._mesh)

    def all_have_come(self) -> bool:
        with self._mesh.lock:
            return all_have_come(self._mesh)

    def ranks_agreeing(self) -> list[int]:
        """Return the live ranks that have come to an agreement whose verdict this one lacks."""
        with self._mesh.lock:
            rows = self._mesh.roster.rows
            return sorted(
                self.view.membership.active.intersection(
                    (rows["agreeing"] > rows["agreed"].max()).nonzero()[0].tolist()
                )
            )

    def agree(self, party: Party, on_idle: Callable[[], None]) -> Message:
        """Once all live ranks have come, let one of them lead, and return its verdict."""
        return Sync(self._mesh, party).run(on_idle)

    def close(self, phase: Phase) -> None:
        self._mesh.close(phase)

    def close_soon(self, phase: Phase) -> None:
        """Have the service thread tell the others. Unlike `close`, this is safe in a signal handler."""
        self._mesh.parting_phase = phase

    # Updates

    def poll(self) -> None:
        """Take in all that has arrived."""
        self._mesh.poll()

    def news(self) -> dict[int, tuple[bool, float]]:
        """Return whether each sender's update has come since the last `receive`, and its period. It suits a spin."""
        if self._mesh.has_work():
            self._mesh.poll()
        return {peer: (inbox.fresh[1] > 0, inbox.period) for peer, inbox in self._mesh.inboxes.items()}

    @contextlib.contextmanager
    def receive(
        self, senders: Sequence[int], stand_in: StandIn, is_outdated: Callable[[Sequence[float]], bool]
    ) -> Iterator[list[Held]]:
        """Show what is held from each sender. Within the block it stands still, and what was sent may change.

        A sender not heard yet is held at what `stand_in` gives for it and each stretch. So is one whose last stamp
        `is_outdated`.
        """
        with self._mesh.holding():
            if self._start is not None:
                self._leave_start()
            inboxes = [self._mesh.inboxes.get(peer) for peer in senders]
            for inbox in inboxes:
                if inbox is not None and inbox.stamp is not None and is_outdated(inbox.stamp):
                    with self._mesh.lock:
                        inbox.forget()
            parts = [None if inbox is None else inbox.decoder.read() for inbox in inboxes]
            self._mesh.lane.join()
            yield [self._read(*each, stand_in) for each in zip(senders, inboxes, parts, strict=True)]

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Within the block `model` and what was sent may change, outside a step. They are then sent as they are."""
        mesh = self._mesh
        with mesh.sender.lock, mesh.giver.lock:
            mesh.lane.join()
            yield
            mesh.lane.follow()

    def stop_reading(self) -> None:
        """Within `receive`, say that what it showed may change again."""
        self._mesh.release()

    def send(self, stamp: Sequence[float], parts: Sequence[Tensor]) -> None:
        """Offer an update to each out-neighbour. `parts` must stay as they are until the next `receive`."""
        self._mesh.publish(stamp, parts)

    def traffic(self) -> dict[str, tuple[int, int]]:
        """Return the updates and bytes so far, by "from_R" and "to_R"."""
        with self._mesh.lock:
            return self._mesh.traffic.totals()

    @property
    def complaints(self) -> dict[int, str]:
        """By peer, what was malformed in something from it. Any change makes a new dict."""
        return self._mesh.complaints

    # The other ranks

    @property
    def view(self) -> View:
        """Who is there. A change of membership makes a new one."""
        return self._mesh.view

    @property
    def revision(self) -> int:
        """It changes whenever a rank's phase or the membership does."""
        return self._mesh.roster.revision

    def was_reset(self, rank: int) -> bool:
        """Whether this rank is missed because its connections broke, and not for its silence."""
        return self._mesh.roster.was_reset(rank)

    def is_missed(self, rank: int) -> bool:
        """Whether this rank itself is, and not only another of its group."""
        return self._mesh.roster.is_missed(rank)

    def check_group(self) -> None:
        """Raise if a rank of this one's group is gone."""
        self._mesh.check_group()

    def phases(self) -> list[int]:
        """Return each rank's `Phase`, as last heard."""
        with self._mesh.lock:
            return self._mesh.roster.phase.tolist()

    def incarnations(self) -> list[int]:
        """Return each rank's starts."""
        return self._mesh.roster.incarnations()

    def retire(self) -> None:
        """Leave the graph of updates, so that the others go on among themselves. It holds for good."""
        self._mesh.announce("retired", 1)

    def set_spare(self, is_spare: bool) -> None:
        """Say whether the others can do this rank's work. If not, its last update holds the model while it is away."""
        if self._mesh.roster.rows["spare"][self.rank] != is_spare:
            self._mesh.announce("spare", is_spare)

    def tally(self) -> list[list[int]]:
        """Return rows of counts, one for each rank, as far as this one knows. They spread, and never fall."""
        return [list(row) for row in self._mesh.roster.tally.counts]

    def total(self, row: int) -> int:
        return self._mesh.roster.tally.totals[row]

    def count(self, row: int) -> None:
        """Add one to this rank's own count."""
        with self._mesh.lock:
            self._mesh.roster.tally.count(row, self.rank)

    def raise_tally(self, counts: Sequence[Sequence[int]]) -> None:
        """Rows that are left out stay as they are."""
        with self._mesh.lock:
            self._mesh.roster.tally.raise_to(counts)

    def post(self, topic: Topic, value: Any, *, urgent: bool = True) -> None:
        """Let every rank know this one's value. One that is not `urgent` goes a moment later, and suits every step."""
        with self._mesh.lock:
            self._mesh.gossip.post(topic.name, value, urgent=urgent)
            if urgent:
                self._mesh.gossip.spread(self._mesh.links)

    def posts(self, topic: Topic) -> dict[int, Any]:
        """Return the last known value of each rank that has one, whether it is live or not."""
        return self._mesh.gossip.read(topic.name)

    def live_posts(self, topic: Topic) -> dict[int, Any]:
        """Return those of the other ranks that are there and have not finished training."""
        live, phases = self.view.membership.active - {self.rank}, self._mesh.roster.phase
        return {
            rank: post for rank, post in self.posts(topic).items() if rank in live and phases[rank] <= Phase.TRAINING
        }

    def watch(self, watcher: Callable[[], None]) -> None:
        """Have the service thread call it often, within `locked`. It may post what this thread is too busy to."""
        with self._mesh.lock:
            self._mesh.watchers.append(watcher)

    def locked(self) -> contextlib.AbstractContextManager[Any]:
        """Within the block no watcher runs, and no gossip comes. Heartbeats stop too, so keep it short."""
        return self._mesh.lock

    def wait_until(self, condition: Callable[[], bool]) -> None:
        self._mesh.wait_until(condition)

    def wait_for(self, decide: Callable[[], _Answer | None], seconds: float = math.inf) -> _Answer | None:
        """Like `wait_until`, but return the first answer that is not None, or None once the time is up."""
        deadline, answers = time.monotonic() + seconds, list[_Answer | None]([None])

        def is_over() -> bool:
            answers[0] = decide()
            return answers[0] is not None or time.monotonic() > deadline

        self.wait_until(is_over)
        return answers[0]

    @property
    def is_behind(self) -> bool:
        """Whether the others went on without this rank, so that its model is out of date."""
        return self._mesh.roster.left_behind_by is not None

    @property
    def node_ahead(self) -> int | None:
        """The node from which this rank learnt that it is behind."""
        return None if (peer := self._mesh.roster.left_behind_by) is None else self.grouping.node[peer]

    @property
    def met_longer_job(self) -> bool:
        """Whether this rank's job started apart from another, and has had to take that one's model."""
        return self._mesh.roster.met_longer_job

    def tell_trained(self, steps: int) -> None:
        """Say how many steps the model has had. Of two jobs that meet, the one with fewer is behind."""
        with self._mesh.lock:
            self._mesh.roster.announce_trained(steps)

    def catch_up(self, node: int) -> bool:
        """Fill `model` from a node that went on. Return False, with x spoilt, if it cannot be reached."""
        mesh, taker = self._mesh, Taker(self._mesh.model, self._mesh.roster)
        if (peer := self.grouping.counterparts(self.rank).get(node)) == self.rank:  # Its own group brought the news.
            peer = next(iter(self.view.graph.pred[self.rank]), None)
        with mesh.lock:
            if peer != mesh.roster.left_behind_by:
                mesh.roster.left_behind_by = peer
        mesh.sender.withdraw()
        while peer is not None and not taker.is_whole:
            mesh.wait_until(lambda: taker.poll(mesh.links, [peer]) or not taker.has_giver)
            if not taker.has_giver:
                break
            with self.changing():
                taker.store()
        with mesh.lock:
            if taker.is_whole or peer not in mesh.view.membership.active:
                mesh.roster.left_behind_by = None
                for inbox in mesh.inboxes.values():  # What they hold unread is as old as this rank's model was.
                    inbox.begin(0)
                mesh.sender.restart()
        return taker.is_whole

    def _link_up(self, share_model: bool) -> bool:
        return Joining(self._mesh, self._rendezvous, share_model=share_model).run()

    def _leave_start(self) -> None:
        """The script may have loaded another model since the start."""
        mesh, start, self._start = self._mesh, self._start, None
        if fingerprint(mesh.model[:1]) == start:
            mesh.sender.start_from(mesh.model[0])
            return
        with mesh.lock:
            for inbox in mesh.inboxes.values():
                inbox.forget()

    def _read(self, peer: int, inbox: Inbox | None, parts: Sequence[Tensor] | None, stand_in: StandIn) -> Held:
        if inbox is None or parts is None:  # The graph has changed this very moment.
            return Held([part.clone() for part in stand_in(peer, slice(None))], None, [])
        length = self._mesh.format.length
        for start in range(inbox.filled, length, _STAND_IN_VALUES):
            where = slice(start, start + _STAND_IN_VALUES)
            for part, value in zip(parts, stand_in(peer, where), strict=True):
                part[where] = value
        (start, count), inbox.fresh, inbox.unread, inbox.filled = inbox.fresh, (0, 0), 0, length
        start *= count < length
        fresh = [slice(start, min(length, start + count)), slice(0, start + count - length)]
        return Held(
            parts,
            inbox.stamp,
            [each for each in fresh if each.stop > each.start],
            inbox.period,
            inbox.rejected > 0,
            inbox.messages > 0,
        )
