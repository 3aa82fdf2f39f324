"""Which links a rank needs, and what it concludes when one is missing or silent."""

import functools
from collections.abc import Mapping

import networkx as nx

from .links.link import Link
from .membership.roster import Roster
from .membership.view import View, between, repaired


class Upkeep:
    def __init__(self, full: nx.DiGraph, roster: Roster) -> None:
        self._full, self._roster = between(roster.grouping.counterparts(roster.rank), full), roster
        self._around = functools.lru_cache(4)(functools.partial(repaired, self._full))
        self._planned_for: tuple[int, View] | None = None
        self._wanted: frozenset[int] = frozenset()
        self._watched: frozenset[int] = frozenset()
        self._missed_for: dict[int, float] = {}
        self._spare_for: dict[int, float] = {}
        self._down_for: dict[int, float] = {}
        self._cut: set[int] = set()

    def tend(self, view: View, links: Mapping[int, Link], seconds: float) -> tuple[frozenset[int], list[int]]:
        """Let `seconds` pass. Return the peers to call, and those whose links may close."""
        roster, patience = self._roster, self._roster.patience
        if self._planned_for != (roster.revision, view):
            self._planned_for = roster.revision, view
            self._plan(view)
        for link in links.values():
            link.silence += seconds
        heard = {peer for peer, link in links.items() if link.silence < patience.suspect_after}
        self._missed_for = _aged(self._missed_for, self._watched - links.keys(), seconds)
        for peer in self._watched - heard - self._cut:
            if peer in links or self._missed_for[peer] > patience.suspect_after:
                roster.suspect(peer)
                self._missed_for[peer] = 0.0

        # A silent link stays open until it is replaced: a thawed peer picks it up with no store.
        working = {peer for peer, link in links.items() if link.silence < min(patience.lost_after / 2, 15.0)}
        self._down_for = _aged(self._down_for, self._watched - heard, seconds)
        cut = {peer for peer, down in self._down_for.items() if down > patience.lost_after}
        cut |= {peer for peer in self._cut - heard if peer in view.membership.present}
        if cut != self._cut:
            self._cut = cut
            roster.announce_cut(cut)

        spare = links.keys() - self._wanted if self._watched <= heard else set()
        self._spare_for = _aged(self._spare_for, spare, seconds)
        return self._wanted - working, [peer for peer, idle in self._spare_for.items() if idle > patience.lost_after]

    def suspect_the_unreachable(self, before: View, after: View) -> None:
        """Ranks beyond those that went missing may be cut off too, and have no neighbour left here to say so."""
        remaining = before.control.subgraph(after.membership.active)
        if self._roster.rank in remaining:
            for rank in remaining.nodes - nx.node_connected_component(remaining, self._roster.rank):
                self._roster.suspect(rank)

    def _plan(self, view: View) -> None:
        rank = self._roster.rank
        trusted = self._roster.trusted().intersection(self._full) | {rank}
        around = self._around(trusted, view.membership.cut)
        wanted = {*view.neighbors(rank), *nx.all_neighbors(self._full, rank), *nx.all_neighbors(around, rank)}
        if rank == min(trusted):
            wanted |= self._full.nodes - trusted  # Each side's lowest rank looks for the other sides.
        self._wanted, self._watched = frozenset(wanted), frozenset(wanted & view.membership.present)


def _aged(ages: dict[int, float], peers: set[int] | frozenset[int], seconds: float) -> dict[int, float]:
    return {peer: ages.get(peer, 0.0) + seconds for peer in peers}
