"""The ranks that take part in the script's collectives: its *members*.

They have links of their own, since a script makes collectives before its optimizer and after it. The members change
only within a sync, so all of them see each change at the same point of the script. A rank that is restarted, comes
late or was given up is *outside*. It gets its results from the record, until the members admit it.
"""

import atexit
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import networkx as nx
import torch
import torch.distributed as dist

from ...support.checks import name_ranks
from ...topology import Topology, default_topology
from ...transport import Format, Patience, Phase, Rendezvous, Topic, Transport
from .. import launched
from ..metrics.notices import RankLostError
from .gather import all_gather, to_text
from .quorum import ADMIT, STATUS, settle, waiting
from .record import MOST_BYTES, SET_UP, Outcome, Record

_ADMITTING = Topic("admitting", int)  # The members' count of syncs, when this one last came to admit a rank.
_BARRIER, _OUTSIDE = "barrier", ""
_MOST_GATHERED = 1 << 28  # Bytes from all ranks in one call.


class MemberLostError(RankLostError):
    """`may_repeat` is False if the lost rank had rows of an evaluation, which the same call would lack again."""

    may_repeat = False


class World:
    """Making one waits for the ranks that the job starts with. The training thread calls it.

    Attributes:
        rank, size: this rank's number and the number of ranks, as launched.
        members: in order. It is empty while this rank is outside.
        calls: the job's collectives that this rank has come to. Members compare them, so a new one takes the leader's.
        dealt_to: the members among whom an evaluation's rows are dealt, until training goes on.
        mates: the ranks that can only be admitted with this one.
        is_as_launched: whether the members are all the ranks, and have always been.
        numberings: all that this rank has had.
        on_change, on_leave: each is called when the members change, or when this rank gives up coming back.
    """

    def __init__(self, group: dist.ProcessGroup, lost_after: float) -> None:
        rendezvous = Rendezvous(group, restarts_together=False, purpose="collectives")
        self.rank, self.size = rendezvous.rank, rendezvous.size
        rendezvous.compare({}, [], launched.default_min_ranks() or self.size)
        # The ring keeps the others connected when a whole host is lost, and the store with it.
        graphs = Topology.ring(self.size), default_topology(self.size, wraps=True, is_large=True)
        self._transport = transport = Transport(
            rendezvous,
            nx.compose(*(each.to_networkx() for each in graphs)),
            Format(1, torch.float32),
            [torch.zeros(1)],
            faults=None,
            patience=Patience(lost_after),
            fact_bytes=2 * (_MOST_GATHERED + MOST_BYTES),
        )
        self.members: list[int] = []
        self.dealt_to: list[int] = []
        self.mates, self.calls, self.is_waiting = [self.rank], 0, False
        self.on_change: list[Callable[[], Any]] = []
        self.on_leave: list[Callable[[], Any]] = []
        self.is_as_launched, self.numberings = True, {(self.rank, self.size)}
        self._syncs, self._wants, self._record = 0, "", Record(transport)
        self._admission: tuple[list[int], int, Any] | None = None  # The members, their syncs, and the leader's offer.
        self._has_lost_a_mate = False
        self._starts: dict[int, int] = {}  # The members'. Their last wish to be admitted may still be in the gossip.
        self._is_closed, self._stand_in, self._attending = False, threading.Thread(), threading.Lock()
        atexit.register(self.close)
        if transport.join(share_model=True):
            self._go_outside()
        else:
            self._gather_founders()
        transport.watch(self._record.give)
        transport.watch(self._follow_mates)
        self.begin_stretch(SET_UP)

    @property
    def numbering(self) -> tuple[int, int]:
        """This rank's number among the members, and how many they are.

        A rank that is outside sees as many as there were at its point of the script. After the set-up it is never 0,
        since it is behind the job and must not overwrite the job's files.
        """
        if self.members:
            return self.members.index(self.rank), len(self.members)
        members, is_set_up = self._record.members, self._record.stretch == SET_UP
        members = members if len(members) > (not is_set_up) else list(range(self.size))
        number = members.index(self.rank) if self.rank in members else len(members) - 1
        return max(number, not is_set_up), len(members)

    @property
    def has_lost_a_member(self) -> bool:
        return 0 < len(self.members) < self.size

    def barrier(self) -> None:
        """Wait for the members, and go on without those that are lost."""
        if self.members:
            self.gather(_BARRIER, b"", needs=())
        else:  # A script that now resumes from a checkpoint may make more of them than the members did.
            self.calls += 1
            self._record.fetch()
            self._record.replay(_BARRIER)
            self._tell_change()

    def gather(self, call: str, data: bytes, *, needs: Sequence[int] | None = None) -> list[str]:
        """Return what each member gives, as text. All must describe their `call` alike.

        Raises:
            MemberLostError: one is missing, of all or of those numbers that the call `needs`. The rest remain members.
        """
        if len(data) * (self.numbering[1] if needs is None else 1) > _MOST_GATHERED:
            raise ValueError(f"a job that outlives its ranks gathers at most {_MOST_GATHERED >> 20} MB at once: {call}")
        if before := self.members:
            parts = self._sync(call, to_text(data))
            needed = {*before, *self.dealt_to} if needs is None else {before[number] for number in needs}
            outcome: Outcome = {"members": self.members, "parts": [parts.get(rank, "") for rank in before]}
            outcome |= {"lost": sorted(needed - parts.keys()), "may_repeat": parts.keys() >= set(self.dealt_to)}
            self._record.add(call, outcome)
        else:
            outcome = self._replay(call)
        if outcome["lost"]:
            error = MemberLostError(
                f"the result of {call} would lack the part of the lost {name_ranks(outcome['lost'])}. From "
                f"now on the job's collectives are among {name_ranks(outcome['members'])}"
            )
            error.ranks, error.may_repeat = tuple(outcome["lost"]), outcome["may_repeat"]
            raise error
        return outcome["parts"]

    def deal(self, reshard: Callable[[int, int], bool]) -> bool:
        """Begin an evaluation. `reshard` deals its rows to so many ranks, and returns whether it could."""
        is_dealt = reshard(*self.numbering)
        self.dealt_to = self.members if is_dealt else list(range(self.size))
        return is_dealt

    def check_membership(self) -> None:
        """Raise RankLostError if the others have gone on without this rank, as when it was frozen for long."""
        if self._has_lost_a_mate:
            raise RankLostError(f"rank {self.rank} cannot go on without the others of its sync_within group")
        worlds = [status["world"] for status in self._transport.live_posts(STATUS).values() if status["world"]]
        if self.members and worlds and all(each[0] > self._syncs and self.rank not in each[1:] for each in worlds):
            self._give_up_membership()

    def begin_stretch(self, stretch: str) -> None:
        """Say where all ranks are in the script, or with "" that they train. See `Record`."""
        if stretch != self._record.stretch:
            self._record.begin(stretch, self.members)
            if not self.members and stretch:
                self._transport.wait_for(lambda: self._record.fetch() or not self._record.givers() or None)
                if stretch == SET_UP and not self._record.givers():
                    raise RuntimeError(f"rank {self.rank} cannot rejoin: the ranks that were running have all ended")
            self._tell_change()

    def stretches(self) -> set[str]:
        """For a rank that is outside: those to which the members have come."""
        self._record.fetch()
        return self._record.stretches()

    def is_admission_due(self, place: str) -> bool:
        """Whether a rank waits at `place`, or another member thinks so and waits for this one."""
        statuses = self._transport.live_posts(STATUS).items()
        new = {rank: status for rank, status in statuses if status["start"] != self._starts.get(rank)}
        is_awaited = self._syncs in self._transport.live_posts(_ADMITTING).values()
        return bool(self.members and (is_awaited or waiting(new, place)))

    def admit(self, place: str, state: Callable[[], bytes]) -> set[int]:
        """If all members call this together, they admit the ranks that wait at `place`, with the leader's state."""
        self._transport.post(_ADMITTING, self._syncs)
        stayed = self._sync(f"{ADMIT} {place}", to_text(state()) if self.members[0] == self.rank else "")
        return set(self.members) - stayed.keys()

    def ask_for_admission(self, place: str) -> None:
        self._wants = place
        self._post_status()

    def withdraw(self) -> bool:
        """Ask no longer, and return whether this rank has been admitted all the same."""
        with self._attending:
            self.ask_for_admission("")
            return self._admission is not None

    def has_answer(self) -> bool:
        """Whether this rank has been admitted, or is to lead since no member is left."""
        statuses, others = self._transport.live_posts(STATUS), self._transport.view.membership.active - {self.rank}
        if self._admission is None and statuses.keys() == others and not any(s["world"] for s in statuses.values()):
            own = {self.rank: {"wants": self._wants, "mates": self.mates}}
            return min(waiting(statuses | own, None), default=-1) in self.mates
        return self._admission is not None

    def come_inside(self) -> str:
        """Call this once any mate `has_answer`. Return the leader's state, or "" if this rank's group leads."""
        self._transport.wait_for(lambda: self.has_answer() or None, 1.0)
        self._admission = self._admission or (self.mates, 0, {"data": "", "calls": 0})
        self._stand_in.join()
        (self.members, self._syncs, leader), self._admission, self._wants = self._admission, None, ""
        self.calls = leader["calls"]
        self._record.fetch()
        self._record.begin("", self.members)
        self._post_status()
        self._tell_change()
        return leader["data"]

    def has_members(self) -> bool:
        return any(status["world"] for status in self._transport.live_posts(STATUS).values())

    def leave(self, reason: str) -> NoReturn:
        """End the process of a rank that cannot come back. It is no failure, and another start would not help."""
        warnings.warn(f"rank {self.rank} cannot rejoin, and ends: {reason}", RuntimeWarning, stacklevel=2)
        for callback in self.on_leave:
            callback()
        self.close()
        raise SystemExit(0)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            atexit.unregister(self.close)
            if self._stand_in.is_alive():
                self._stand_in.join(self._transport.lost_after)
            self._transport.close(Phase.FAILED if hasattr(sys, "last_value") else Phase.EXITED)

    def _gather_founders(self) -> None:
        """A rank that comes at the last moment may find that the others have begun without it."""
        offers = all_gather(self._transport, self._offer(_BARRIER, ""))
        if any(offer["world"] for offer in offers.values()) or self.rank not in offers:
            self._go_outside()
        else:
            self.members = [rank for rank, offer in offers.items() if offer["call"] == _BARRIER]
            self.is_as_launched = len(self.members) == self.size
            self._post_status()

    def _offer(self, call: str, data: str) -> dict[str, Any]:
        return {"call": call, "data": data, "calls": self.calls, **self._status()}

    def _status(self) -> dict[str, Any]:
        world, start = [self._syncs, *self.members] if self.members else [], self._transport.incarnations()[self.rank]
        return {"world": world, "wants": self._wants, "mates": self.mates, "start": start}

    def _sync(self, call: str, data: str) -> dict[int, str]:
        """Take part in syncs until all members make this call. A member that came to admit a rank goes on."""
        self.check_membership()
        is_collective = not call.startswith(ADMIT)
        self.calls, self.is_waiting = self.calls + is_collective, True
        try:
            while True:
                if (node := self._transport.node_ahead) is not None:
                    self._transport.catch_up(node)
                offers = all_gather(self._transport, self._offer(call, data))
                members, syncs, calls, self._starts = settle(offers)
                if self.rank not in members:
                    self._give_up_membership()
                self._change_to(members, syncs)
                if len(others := {each for each in calls.values() if not each.startswith(ADMIT)}) > 1:
                    other = next(rank for rank, each in calls.items() if each in others - {call})
                    raise RuntimeError(f"rank {self.rank} called {call}, but rank {other} called {calls[other]}")
                if not is_collective or set(calls.values()) == {call}:
                    return {rank: offers[rank]["data"] for rank in calls}
        finally:
            self.is_waiting = False

    def _change_to(self, members: list[int], syncs: int) -> None:
        before, self.members, self._syncs = self.members, members, syncs
        if lost := set(before) - set(members):
            message = f"the collectives go on without {name_ranks(lost)}, and {name_ranks(members)} are numbered anew"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        if members != before:
            self.is_as_launched = False
            self._post_status()
            self._tell_change()

    def _tell_change(self) -> None:
        self.numberings.add(self.numbering)
        for callback in self.on_change:
            callback()

    def _give_up_membership(self) -> NoReturn:
        self._go_outside()
        raise RankLostError(f"the other ranks have taken rank {self.rank} for lost, and gone on without it")

    def _go_outside(self) -> None:
        self.members, self.is_as_launched = [], False
        self._post_status()
        self._stand_in = threading.Thread(target=self._attend, daemon=True, name="asydagp-outside")
        self._stand_in.start()

    def _attend(self) -> None:
        """A sync waits for every live rank, so this thread attends for one that is outside."""
        transport = self._transport
        while self._admission is None and not self._is_closed:
            if transport.wait_for(lambda: transport.ranks_agreeing() or None, 0.05):
                with self._attending:
                    offers = all_gather(transport, self._offer(_OUTSIDE, ""))
                    members, syncs, calls, self._starts = settle(offers)
                    if self.rank in members:
                        self._admission = members, syncs, offers[min(calls)]

    def _post_status(self) -> None:
        self._transport.post(STATUS, self._status())

    def _follow_mates(self) -> None:
        """On the service thread. A rank may be stuck in a backward pass with a mate that is lost, so it leaves too."""
        membership = self._transport.view.membership
        if self.members and not (membership.present | membership.exited).issuperset(self.mates):
            self._has_lost_a_mate = True
            self._transport.close_soon(Phase.FAILED)

    def _replay(self, call: str) -> Outcome:
        self.calls, count = self.calls + 1, self.numbering[1]

        def find() -> Outcome | None:
            self._record.fetch()
            return self._record.replay(call) or (None if self._record.may_grow and self._record.givers() else {})

        if not (outcome := self._transport.wait_for(find)) or len(outcome["parts"]) != count:
            self.leave(f"it has come to {call}, and the other ranks have kept no result of that")
        self._tell_change()
        return outcome
