"""Giving the model to a neighbour a piece at a time, so that neither end copies it whole.

The taker asks for each piece in turn, with the fingerprint of what it holds there. If that is the giver's too, as
when both have loaded one pretrained model, the answer is empty. x comes last, since it alone grows old.
"""

import itertools
import math
import threading
import time
from collections.abc import Mapping, Sequence

from torch import Tensor

from ..kernels.finite import are_finite
from ..kernels.lane import Lane
from ..support.memory import fingerprint, in_pieces
from .links.link import Link
from .links.parcel import Parcel
from .membership.roster import Phase, Roster

_ids = itertools.count()
_NO_FINGERPRINT = -1


class Giver:
    """The first tensor of `model` is x, which holds other things during a step. So a step holds `lock`."""

    def __init__(self, model: Sequence[Tensor], roster: Roster, lane: Lane) -> None:
        self._pieces, self._roster, self._lane = _pieces_of(model), roster, lane
        self.lock, self._behind_and_asked_at = threading.Lock(), math.inf

    def answer(self, link: Link) -> Parcel | None:
        """Return the piece that the peer has asked for, if it can have it now. This needs no hold on the mesh."""
        if not (self._is_due(link) and self.lock.acquire(False)):
            return None
        try:
            asked, roster = link.parcels.pop("send model").label, self._roster
            if not 0 <= asked["piece"] < len(self._pieces):
                link.complaint = "a piece of the model was asked for that it does not have"
                return None
            running = bool(roster.phase[roster.rank] >= Phase.TRAINING)
            piece, counts = self._pieces[asked["piece"]], roster.tally.counts
            label = {"kind": "model", "piece": asked["piece"], "id": asked["id"], "running": running, "tally": counts}
            with self._lane.working():
                return Parcel.pack(label, () if fingerprint(piece) == asked["holds"] else piece)
        finally:
            self.lock.release()

    def _is_due(self, link: Link) -> bool:
        """A rank that is behind catches up in its next step. But it may take none until the asker has the model."""
        roster, is_asked = self._roster, "send model" in link.parcels
        if roster.may_give_model(roster.rank):
            self._behind_and_asked_at = math.inf
            return is_asked
        if is_asked:
            self._behind_and_asked_at = min(self._behind_and_asked_at, time.monotonic())
        return is_asked and time.monotonic() - self._behind_and_asked_at > roster.patience.withhold_model


class Taker:
    """Asks one neighbour, and starts again with another if that one's link fails or its model is out of date.

    Attributes:
        has_giver: whether one could be reached at the last `poll`.
        is_whole: whether the last piece has been stored.
        is_of_running_job: whether the giver was training.
    """

    def __init__(self, model: Sequence[Tensor], roster: Roster) -> None:
        self._pieces, self._roster, self._first_of_x = _pieces_of(model), roster, len(in_pieces(model[1:]))
        self._asked: int | None = None
        self._come: Parcel | None = None
        self.has_giver = self.is_whole = self.is_of_running_job = False
        self._holds_at_first = fingerprint(self._pieces[0])  # `poll` must not touch a device.
        self._ask_for(0, self._holds_at_first)

    def poll(self, links: Mapping[int, Link], givers: Sequence[int]) -> bool:
        """Under the mesh's lock. Return whether a piece has come, for `store`."""
        patience = 2 * self._roster.patience.suspect_after
        reachable = [peer for peer in givers if peer in links and links[peer].silence < patience]
        reachable = [peer for peer in reachable if self._roster.may_give_model(peer)] or reachable
        self.has_giver = bool(reachable)
        if reachable and self._asked not in reachable:
            self._asked = reachable[0]
            self._ask_for(0, self._holds_at_first)
        for peer, link in links.items():
            piece = link.parcels.pop("model", None)
            if piece is not None and (peer, piece.label["id"]) == (self._asked, self._request.label["id"]):
                self._check(link, piece)
        if self._come is None and self._asked in reachable:
            links[self._asked].offer(self._request)
        return self._come is not None

    def store(self) -> None:
        """Outside the lock, so that a device does not stop the heartbeats."""
        if (piece := self._come) is not None:
            index = piece.label["piece"]
            if not piece.holds([]):
                piece.copy_to(self._pieces[index])
                self._holds_at_first = _NO_FINGERPRINT
            self._come, self.is_whole = None, index + 1 == len(self._pieces)
            self.is_of_running_job = piece.label["running"]
            if not self.is_whole:
                self._ask_for(index + 1, fingerprint(self._pieces[index + 1]))

    def _ask_for(self, index: int, holds: int) -> None:
        self._request = Parcel.pack({"kind": "send model", "piece": index, "id": next(_ids), "holds": holds})

    def _check(self, link: Link, piece: Parcel) -> None:
        index, tally, counts = self._request.label["piece"], self._roster.tally, piece.label["tally"]
        like = [] if piece.holds([]) else self._pieces[index]
        if piece.label["piece"] != index or not piece.holds(like) or [*map(len, counts)] != [*map(len, tally.counts)]:
            link.complaint = "a model is not of this job's size"
        elif index < self._first_of_x or are_finite(piece.tensors(like)):
            tally.raise_to(counts)
            self._come = piece
            return
        self._asked = None  # Its sender is about to fail.


def _pieces_of(model: Sequence[Tensor]) -> list[list[Tensor]]:
    return [*in_pieces(model[1:]), *in_pieces(model[:1])]
