"""The transport as the rest of the package sees it: no lock, inbox or roster row shows."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np
from torch import Tensor

from .agreement import Agreement, Lead, Message, all_have_come, come
from .handshake import Meeting
from .joining import ModelRequest, join
from .links.faults import Faults
from .links.streams import Format
from .membership.roster import TALLIES, Phase, Topic
from .membership.view import View
from .mesh import Mesh


class Held(NamedTuple):
    """What a rank holds from one in-neighbour."""

    parts: Sequence[Tensor]
    stamp: list[float] | None  # None before any update.
    is_new: bool  # Whether an update has come since the last `receive`.
    was_corrupt: bool  # Whether one has ever been discarded.


class Transport:
    """One rank's end. `model` holds the tensors that a joining peer is given.

    Only `join`, `wait_until`, `agree` and `close` wait for other ranks.
    """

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
        self.rank, self.size, self.lost_after = meeting.rank, meeting.size, lost_after
        self._stamp_length = format_.stamp_length
        # Updates carry the tally too, since they come far more often than control frames.
        format_ = replace(format_, stamp_length=format_.stamp_length + TALLIES * meeting.size)
        self._mesh = Mesh(meeting, graph, format_, model, faults=faults, lost_after=lost_after)
        self._request: ModelRequest | None = None

    def join(self, *, share_model: bool) -> bool:
        """Wait for the links and fill `model`. Return whether the job was running already."""
        return join(self._mesh, share_model=share_model)

    def come_to_agree(self, *, for_good: bool) -> None:
        """Say that this rank is about to call `agree`, and with `for_good` that it will take no more steps."""
        if for_good:
            self._mesh.announce("phase", Phase.FINISHING)
        come(self._mesh)

    def all_have_come(self) -> bool:
        with self._mesh.lock:
            return all_have_come(self._mesh)

    def agree(
        self,
        like: Sequence[Tensor],
        lead: Callable[[], Lead],
        answer: Callable[[Message], Message],
        on_idle: Callable[[], None],
    ) -> Message:
        """Once all live ranks have come, let one of them `lead`, and return its verdict."""
        return Agreement(self._mesh, like, lead, answer).run(on_idle)

    def close(self, phase: Phase) -> None:
        self._mesh.close(phase)

    # Updates

    def poll(self) -> None:
        """Take in all that has arrived."""
        self._mesh.poll()

    def count_news(self, senders: Collection[int]) -> int:
        """Return how many updates have come since the last `receive`. It is cheap enough to call in a spin."""
        if self._mesh.has_work():
            self._mesh.poll()
        return sum(inbox.unread for peer, inbox in self._mesh.inboxes.items() if peer in senders)

    @contextlib.contextmanager
    def receive(self, senders: Sequence[int], stand_in: Callable[[], Sequence[Tensor]]) -> Iterator[list[Held]]:
        """Show what is held from each sender. Within the block it stands still, and what was sent may change.

        A sender not heard yet is held at `stand_in()`.
        """
        try:
            self._mesh.hold()
            with self._mesh.lock:
                held = [self._read(peer, stand_in) for peer in senders]
            yield held
        finally:
            self._mesh.release()

    def send(self, stamp: Sequence[float], parts: Sequence[Tensor]) -> None:
        """Offer an update to each out-neighbour. `parts` must stay as they are until the next `receive`."""
        self._mesh.publish([*stamp, *self._mesh.roster.tally.ravel().tolist()], parts)

    def traffic(self) -> dict[str, tuple[int, int]]:
        """Return the updates and bytes so far, by "from_R" and "to_R"."""
        mesh = self._mesh
        with mesh.lock:
            return {
                f"{way}_{peer}": (stream.messages, stream.messages * mesh.format.packet_bytes)
                for way, streams in (("from", mesh.inboxes), ("to", mesh.outboxes))
                for peer, stream in streams.items()
            }

    # The other ranks

    @property
    def view(self) -> View:
        """Who is there. A change of membership makes a new one."""
        return self._mesh.view

    def phases(self) -> list[int]:
        """Return each rank's `Phase`, as last heard."""
        with self._mesh.lock:
            return self._mesh.roster.phase.tolist()

    def retire(self) -> None:
        """Leave the graph of updates, so that the others go on among themselves. It holds for good."""
        self._mesh.announce("retired", 1)

    def tally(self) -> list[list[int]]:
        """Return rows of counts, one for each rank, as far as this one knows. They spread, and never fall."""
        return self._mesh.roster.tally.tolist()

    def count(self, row: int) -> None:
        """Add one to this rank's own count."""
        with self._mesh.lock:
            self._mesh.roster.tally[row, self.rank] += 1

    def raise_tally(self, counts: Sequence[Sequence[int]]) -> None:
        with self._mesh.lock:
            self._mesh.roster.raise_tally(np.array(counts))

    def tell(self, topic: Topic, value: int) -> None:
        """Let every rank know this one's value, whatever updates are lost. Values arrive in the order told."""
        self._mesh.announce(topic, value)

    def told(self, *topics: Topic) -> list[list[int]]:
        """Return every rank's last known value on each topic, all as of one moment."""
        with self._mesh.lock:
            return [self._mesh.roster.rows[topic].tolist() for topic in topics]

    def wait_until(self, condition: Callable[[], bool]) -> None:
        """For the start and the end, not for steps."""
        self._mesh.wait_until(condition)

    @property
    def is_behind(self) -> bool:
        """Whether the others went on without this rank, so that its model is out of date."""
        return self._mesh.roster.left_behind_by is not None

    def catch_up(self) -> Sequence[Tensor] | None:
        """Ask for the model of the ranks that went on, and return it once it has come."""
        mesh = self._mesh
        with mesh.lock:
            if (peer := mesh.roster.left_behind_by) is None:
                return None
            self._request = self._request or ModelRequest(mesh)
            model = self._request.poll([peer])
            if model is not None or peer not in mesh.view.membership.present:
                mesh.roster.left_behind_by = self._request = None
        return None if model is None else model.tensors(mesh.model)

    def _read(self, peer: int, stand_in: Callable[[], Sequence[Tensor]]) -> Held:
        if (inbox := self._mesh.inboxes.get(peer)) is None:  # The graph has changed this very moment.
            return Held([part.clone() for part in stand_in()], None, False, False)
        if not inbox.filled:
            for part, value in zip(inbox.parts, stand_in(), strict=True):
                part.copy_(value)
            inbox.filled = True
        is_new, inbox.unread = inbox.unread > 0, 0
        if inbox.stamp is None:
            return Held(inbox.parts, None, is_new, inbox.rejected > 0)
        if is_new:
            self._mesh.roster.raise_tally(inbox.stamp[self._stamp_length :])
        return Held(inbox.parts, inbox.stamp[: self._stamp_length].tolist(), is_new, inbox.rejected > 0)
