"""The numbered sync: one answer among the live ranks, over the links that exist, whoever is lost on the way.

The lowest present rank leads. It sends questions down a spanning tree, the ranks' answers add up on the
way back, and its verdict floods the graph. Every message names the view that it belongs to, and a change
of view starts the questions again, so no step needs the store or any particular rank.
"""

import functools
import itertools
import secrets
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import networkx as nx
from torch import Tensor

from .links.link import Link
from .links.parcel import Parcel
from .membership.roster import Phase
from .mesh import Mesh

_FLOOD_AFTER_SECONDS = 2.0


class Message(NamedTuple):
    """`facts` is JSON data. In the sum of the answers it maps each rank, as a string, to that rank's."""

    facts: dict[str, Any]
    tensors: Sequence[Tensor]


Lead = Generator[Message, Message, Message]  # Yields questions, is sent their answers, returns the verdict.


class Party(Protocol):
    """A rank's roles. The questions build up `result` on every rank, and the verdict's tensors are that."""

    @property
    def result(self) -> Sequence[Tensor]: ...

    def lead(self) -> Lead: ...

    def answer(self, question: Message) -> Message: ...

    def add(self, question: Message, total: Message, reply: Message) -> Message:
        """Return the sum of two answers."""

    def form(self, kind: str, facts: Any, count: int, question: Message | None) -> Sequence[Tensor] | None:
        """Return `count` tensors like those of a "question", a "reply" to `question` or a "verdict" with these facts.

        Return None if no healthy peer would send it.
        """

    def is_sound(self, message: Message, question: Message | None) -> bool:
        """Return whether the values in a well-formed message will do."""

    def is_last(self, verdict: Message) -> bool:
        """Return whether the job ends with this verdict."""


def agree_in_one_process(parties: Mapping[int, Party]) -> Message:
    """Return the verdict that these ranks would reach over links."""
    leader = parties[min(parties)]
    lead = leader.lead()
    question = next(lead)
    try:
        while True:
            answers = ((rank, party.answer(question)) for rank, party in sorted(parties.items()))
            replies = (Message({str(rank): facts}, tensors) for rank, (facts, tensors) in answers)
            question = lead.send(functools.reduce(functools.partial(leader.add, question), replies))
    except StopIteration as end:
        return end.value


class Sync:
    """One rank's part in one sync. The consensus on the model and the collectives are each a `Party` to it."""

    def __init__(self, mesh: Mesh, party: Party) -> None:
        self._mesh, self._party = mesh, party
        self._view, self._seen = "", -1
        self._parent: int | None = None
        self._children: list[int] = []
        self._lead: Lead | None = None
        self._question: Parcel | None = None
        self._reply: Parcel | None = None
        self._answered = ""  # The id of the last question, whatever the view is now.
        self._verdict: tuple[Message, dict[str, Any]] | None = None  # With its routing.
        self._sound: set[int] = set()
        grouping = mesh.roster.grouping
        self._slice = place if (place := grouping.place[mesh.rank]) < grouping.slices else 0  # Of `party.result`.

    def run(self, on_idle: Callable[[], None]) -> Message:
        """Return the verdict, once every rank that it names holds it or is lost."""
        while self._verdict is None:
            self._mesh.wait_until(lambda: self._has_work(on_idle))
            if self._verdict is None:
                self._work()  # Outside the lock, so that a slow answer does not stop the heartbeats.
        self._mesh.announce("agreed", self._number)
        if self._party.is_last(self._verdict[0]):
            self._mesh.announce("phase", Phase.DONE)
        self._spread()
        with self._mesh.lock:
            for link, kind in itertools.product(self._mesh.links.values(), ("question", "reply", "verdict")):
                link.parcels.pop(kind, None)
        return self._verdict[0]

    @property
    def _number(self) -> int:
        return int(self._mesh.roster.rows["agreeing"][self._mesh.rank])

    def _has_work(self, on_idle: Callable[[], None]) -> bool:
        links = self._mesh.links
        for link in links.values():
            if (verdict := link.parcels.get("verdict")) is not None and self._accept(link, verdict):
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
                is_sound = self._is_sound(links[self._parent], question)
                self._question, self._reply = question if is_sound else None, None
            if self._reply is not None:
                links[self._parent].offer(self._reply)
        if self._question is None or self._reply is not None:
            return False
        for child in links.keys() & self._children:
            links[child].offer(self._question)
        return len(self._replies()) == len(self._children)

    def _follow_view(self) -> None:
        view, rank = self._mesh.view, self._mesh.rank
        if self._seen == self._mesh.roster.revision:
            return
        self._seen = self._mesh.roster.revision
        starts = self._mesh.roster.incarnations()
        key = f"{self._number} {view.id} {sum(starts[member] for member in view.control)}"
        if key != self._view:
            parents = dict(nx.bfs_predecessors(view.control, min(view.control), sort_neighbors=sorted))
            self._view, self._parent = key, parents.get(rank)
            self._children = [child for child, parent in parents.items() if parent == rank]
            self._lead = self._question = self._reply = None

    def _accept(self, link: Link, verdict: Parcel) -> bool:
        label, is_bare = verdict.label, not verdict.label["count"]
        if label["number"] != self._number or (is_bare and not self._answered == label["repeats"] != ""):
            return False
        if (is_bare or label["slice"] == self._slice) and self._is_sound(link, verdict):
            message = Message(label["facts"], self._party.result) if is_bare else self._open(verdict)
            self._verdict = message, {name: label[name] for name in ("ranks", "number", "repeats")}
        return self._verdict is not None

    def _is_sound(self, link: Link, parcel: Parcel) -> bool:
        if parcel.serial in self._sound:
            return True
        kind, like = parcel.label["kind"], self._form(parcel)
        if like is not None and parcel.holds(like) and self._party.is_sound(self._open(parcel), self._asked(parcel)):
            self._sound.add(parcel.serial)
            return True
        link.complaint = f"a {kind} in a sync is not of this job's form"
        del link.parcels[kind]
        return False

    def _replies(self) -> list[Parcel]:
        assert self._question is not None
        links, asked = self._mesh.links, self._question.label["id"]
        found = [(links[child], links[child].parcels.get("reply")) for child in self._children if child in links]
        return [reply for link, reply in found if reply and reply.label["id"] == asked and self._is_sound(link, reply)]

    def _work(self) -> None:
        if self._question is None:
            self._lead = self._party.lead()
            self._ask(next(self._lead))
            return
        with self._mesh.lock:
            replies = self._replies()
        if len(replies) < len(self._children):
            return
        question, self._answered = self._open(self._question), self._question.label["id"]
        own = self._party.answer(question)
        total = Message({str(self._mesh.rank): own.facts}, own.tensors)
        for reply in replies:
            total = self._party.add(question, total, self._open(reply))
        if self._lead is None:
            self._reply = _pack("reply", total, id=self._question.label["id"])
            return
        try:
            self._ask(self._lead.send(total))
        except StopIteration as end:
            routing = {"ranks": list(map(int, total.facts)), "number": self._number, "repeats": self._answered}
            self._verdict = end.value, routing

    def _ask(self, question: Message) -> None:
        self._question = _pack("question", question, id=secrets.token_hex(8), view=self._view)

    def _spread(self) -> None:
        """Pass the verdict down the tree, whose ranks hold its tensors. If that is not enough, send it all to all."""
        assert self._verdict is not None
        mesh, rows, (verdict, routing) = self._mesh, self._mesh.roster.rows, self._verdict

        def offer(parcel: Parcel, peers: Iterable[int]) -> bool:
            members = mesh.view.membership.present.intersection(routing["ranks"])
            lacking = {rank for rank in members if rows["agreed"][rank] < rows["agreeing"][rank] == self._number}
            for peer in lacking.intersection(peers, mesh.links):
                mesh.links[peer].offer(parcel)
            return not lacking

        bare, flood_at = (
            _pack("verdict", Message(verdict.facts, []), **routing, slice=self._slice),
            time.monotonic() + _FLOOD_AFTER_SECONDS,
        )
        mesh.wait_until(lambda: offer(bare, self._children) or time.monotonic() > flood_at)
        with mesh.lock:
            if offer(bare, ()):
                return
        whole = _pack("verdict", verdict, **routing, slice=self._slice)
        mesh.wait_until(lambda: offer(whole, mesh.links))

    def _asked(self, parcel: Parcel) -> Message | None:
        """Return the question that a reply answers."""
        return self._open(self._question) if self._question is not None and parcel.label["kind"] == "reply" else None

    def _form(self, parcel: Parcel) -> Sequence[Tensor] | None:
        return self._party.form(parcel.label["kind"], parcel.label["facts"], parcel.label["count"], self._asked(parcel))

    def _open(self, parcel: Parcel) -> Message:
        return Message(parcel.label["facts"], parcel.tensors(self._form(parcel) or []))


def come(mesh: Mesh) -> None:
    """Tell the others that this rank is ready for the next agreement."""
    with mesh.lock:
        mesh.announce("agreeing", mesh.roster.rows["agreed"].max() + 1)


def all_have_come(mesh: Mesh) -> bool:
    numbers = mesh.roster.rows["agreeing"]
    return not mesh.view.membership.aside and bool(numbers[list(mesh.view.control)].min() >= numbers[mesh.rank])


def _pack(kind: str, message: Message, **routing: Any) -> Parcel:
    return Parcel.pack(
        {"kind": kind, "facts": message.facts, "count": len(message.tensors), **routing}, message.tensors
    )
