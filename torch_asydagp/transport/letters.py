"""Bytes that one rank wants all the others to have. They spread along a tree of the live ranks, through any loss."""

import itertools
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import networkx as nx
import torch
from torch import Tensor

from .links.link import Link
from .links.parcel import Parcel
from .membership.roster import Roster
from .membership.view import View

SLOTS = 3


class Letter(NamedTuple):
    facts: Any  # JSON data.
    contents: Tensor  # Of bytes.


class Letters:
    """Each rank has a few slots, and every rank keeps the newest letter in each. Hold the mesh's lock."""

    def __init__(self, roster: Roster) -> None:
        self._roster, self._serials = roster, itertools.count()
        self._held: dict[tuple[int, int], Parcel] = {}
        self._carried: weakref.WeakKeyDictionary[Link, dict[tuple[int, int], list[int]]] = weakref.WeakKeyDictionary()
        self._spread_over: tuple[View, Mapping[int, Link]] | None = None
        self._tree: tuple[View, list[int]] | None = None

    def post(self, slot: int, letter: Letter) -> None:
        rank = self._roster.rank
        age = [self._roster.incarnations()[rank], next(self._serials)]
        label = {"kind": "letter", "rank": rank, "slot": slot, "age": age, "facts": letter.facts}
        self._held[rank, slot] = Parcel.pack({**label, "size": len(letter.contents)}, [letter.contents])
        self._spread_over = None

    def read(self, slot: int) -> dict[int, Letter]:
        """Return those of each rank's present start."""
        starts, found = self._roster.incarnations(), {}
        for (rank, its_slot), parcel in self._held.items():
            if its_slot == slot and (rank == self._roster.rank or parcel.label["age"][0] == starts[rank]):
                found[rank] = Letter(parcel.label["facts"], parcel.tensors(_like(parcel))[0])
        return found

    def spread(self, view: View, links: Mapping[int, Link]) -> None:
        for link in links.values():
            while link.letters:
                self._take(link, link.letters.popleft())
        if not self._held or self._spread_over == (view, links):
            return
        self._spread_over = view, links
        for link in (links[peer] for peer in self._neighbors(view) if peer in links):
            carried = self._carried.setdefault(link, {})
            for key, parcel in self._held.items():
                if carried.get(key, []) < parcel.label["age"]:
                    carried[key] = parcel.label["age"]
                    link.queue(parcel)

    def _take(self, link: Link, parcel: Parcel) -> None:
        label = parcel.label
        key = rank, slot = label["rank"], label["slot"]
        if not (
            rank < len(self._roster.rows) and slot < SLOTS and len(label["age"]) == 2 and parcel.holds(_like(parcel))
        ):
            link.complaint = "a letter is not of this job's form"
        elif rank != self._roster.rank and (key not in self._held or label["age"] > self._held[key].label["age"]):
            self._held[key], self._spread_over = parcel, None
            self._carried.setdefault(link, {})[key] = label["age"]

    def _neighbors(self, view: View) -> list[int]:
        if self._tree is None or self._tree[0] is not view:
            tree = nx.bfs_tree(view.control, min(view.control), sort_neighbors=sorted)
            self._tree = view, list(nx.all_neighbors(tree, self._roster.rank))
        return self._tree[1]


def _like(parcel: Parcel) -> list[Tensor]:
    return [torch.empty(parcel.label["size"], dtype=torch.uint8, device="meta")]
