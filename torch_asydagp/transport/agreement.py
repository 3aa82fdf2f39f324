"""Reaching one answer over the links that exist, whoever is lost on the way.

The lowest present rank leads. It sends questions down a spanning tree, the ranks' answers add up on the
way back, and its verdict floods the graph. Every message names the view that it belongs to, and a change
of view starts the questions again, so no step needs the store or any particular rank.
"""

import itertools
import secrets
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import networkx as nx
from torch import Tensor

from .links.parcel import Parcel
from .membership.roster import Phase
from .mesh import Mesh

_FLOOD_AFTER_SECONDS = 0.5


class Message(NamedTuple):
    """`facts` is JSON data. In the sum of the answers it maps each rank, as a string, to that rank's."""

    facts: dict[str, Any]
    tensors: Sequence[Tensor]


Lead = Generator[Message, Message, Message]  # Yields questions, is sent their answers, returns the verdict.


class Agreement:
    """Every message carries tensors like the first few of `like`. Agreements are matched by their number."""

    def __init__(
        self, mesh: Mesh, like: Sequence[Tensor], lead: Callable[[], Lead], answer: Callable[[Message], Message]
    ) -> None:
        self._mesh, self._like, self._start_lead, self._answer = mesh, like, lead, answer
        self._view = ""
        self._parent: int | None = None
        self._children: list[int] = []
        self._lead: Lead | None = None
        self._question: Parcel | None = None
        self._reply: Parcel | None = None
        self._verdict: Parcel | None = None

    def run(self, on_idle: Callable[[], None]) -> Message:
        """Return the verdict, once every rank that it names holds it or is lost."""
        while self._verdict is None:
            self._mesh.wait_until(lambda: self._has_work(on_idle))
            if self._verdict is None:
                self._work()  # Outside the lock, so that a slow answer does not stop the heartbeats.
        self._mesh.announce("agreed", self._number)
        if self._mesh.roster.phase[self._mesh.rank] == Phase.FINISHING:
            self._mesh.announce("phase", Phase.DONE)
        flood_at = time.monotonic() + _FLOOD_AFTER_SECONDS
        self._mesh.wait_until(lambda: self._spread(time.monotonic() > flood_at))
        with self._mesh.lock:
            for link, kind in itertools.product(self._mesh.links.values(), ("question", "reply", "verdict")):
                link.parcels.pop(kind, None)
        return self._open(self._verdict)

    @property
    def _number(self) -> int:
        return int(self._mesh.roster.rows["agreeing"][self._mesh.rank])

    def _has_work(self, on_idle: Callable[[], None]) -> bool:
        links = self._mesh.links
        for link in links.values():
            if "verdict" in link.parcels and link.parcels["verdict"].label["number"] == self._number:
                self._verdict = link.parcels["verdict"]
                return True
        on_idle()
        if (latest := self._mesh.roster.rows["agreeing"].max()) > self._number:
            self._mesh.announce("agreeing", latest)  # The others gave this rank up, and have come to the next.
        self._follow_view()
        if self._parent is None:
            if self._lead is None:
                return all_have_come(self._mesh)
        elif self._parent in links:
            question = links[self._parent].parcels.get("question")
            if question is not None and question is not self._question and question.label["view"] == self._view:
                self._question, self._reply = question, None
            if self._reply is not None:
                links[self._parent].offer(self._reply)
        if self._question is None or self._reply is not None:
            return False
        for child in links.keys() & self._children:
            links[child].offer(self._question)
        return len(self._replies()) == len(self._children)

    def _follow_view(self) -> None:
        view, rank = self._mesh.view, self._mesh.rank
        starts = self._mesh.roster.incarnations()
        key = f"{self._number} {view.id} {sum(starts[member] for member in view.control)}"
        if key != self._view:
            parents = dict(nx.bfs_predecessors(view.control, min(view.control), sort_neighbors=sorted))
            self._view, self._parent = key, parents.get(rank)
            self._children = [child for child, parent in parents.items() if parent == rank]
            self._lead = self._question = self._reply = None

    def _replies(self) -> list[Parcel]:
        assert self._question is not None
        links = self._mesh.links
        found = (links[child].parcels.get("reply") for child in self._children if child in links)
        return [reply for reply in found if reply is not None and reply.label["id"] == self._question.label["id"]]

    def _work(self) -> None:
        if self._question is None:
            self._lead = self._start_lead()
            self._ask(next(self._lead))
            return
        with self._mesh.lock:
            replies = self._replies()
        if len(replies) < len(self._children):
            return
        own = self._answer(self._open(self._question))
        total = Message({str(self._mesh.rank): own.facts}, own.tensors)
        for reply in map(self._open, replies):
            total.facts.update(reply.facts)
            for into, part in zip(total.tensors, reply.tensors, strict=True):
                into += part.to(into.device)
        if self._lead is None:
            self._reply = _pack("reply", total, id=self._question.label["id"])
            return
        try:
            self._ask(self._lead.send(total))
        except StopIteration as end:
            self._verdict = _pack("verdict", end.value, ranks=list(map(int, total.facts)), number=self._number)

    def _ask(self, question: Message) -> None:
        self._question = _pack("question", question, id=secrets.token_hex(8), view=self._view)

    def _spread(self, flood: bool) -> bool:
        """Pass the verdict down the tree, and to every neighbour if that has not been enough."""
        assert self._verdict is not None
        mesh = self._mesh
        members = mesh.view.membership.present.intersection(self._verdict.label["ranks"])
        rows = mesh.roster.rows
        lacking = {rank for rank in members if rows["agreed"][rank] < rows["agreeing"][rank] == self._number}
        for peer in lacking & mesh.links.keys():
            if flood or peer in self._children:
                mesh.links[peer].offer(self._verdict)
        return not lacking

    def _open(self, parcel: Parcel) -> Message:
        return Message(parcel.label["facts"], parcel.tensors(self._like[: parcel.label["count"]]))


def come(mesh: Mesh) -> None:
    """Tell the others that this rank is ready for the next agreement."""
    with mesh.lock:
        mesh.announce("agreeing", mesh.roster.rows["agreed"].max() + 1)


def all_have_come(mesh: Mesh) -> bool:
    numbers = mesh.roster.rows["agreeing"]
    return bool(numbers[list(mesh.view.control)].min() >= numbers[mesh.rank])


def _pack(kind: str, message: Message, **routing: Any) -> Parcel:
    return Parcel.pack(
        {"kind": kind, "facts": message.facts, "count": len(message.tensors), **routing}, message.tensors
    )
