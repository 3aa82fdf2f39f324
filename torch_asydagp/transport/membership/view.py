"""The graph in force, given who is there."""

import itertools
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import networkx as nx

from .grouping import Grouping
from .roster import Membership


@dataclass(frozen=True, eq=False)
class View:
    """Ranks that agree on the membership compute equal views, with equal `id`s."""

    id: int
    membership: Membership
    nodes: nx.DiGraph  # Where updates go. Exited and held nodes, whose last updates count, are in it, and retired ones.
    graph: nx.DiGraph  # The same, between the ranks that hold this one's slice.
    control: nx.Graph  # Connects the active ranks.

    @classmethod
    def of(cls, full: nx.DiGraph, membership: Membership, grouping: Grouping, rank: int) -> "View":
        """`full` is the graph of all nodes. Only `graph` depends on the rank."""
        standing = membership.exited | membership.held
        active, still, retired = map(grouping.nodes_of, (membership.active, standing, membership.retired))
        cut = {(grouping.node[a], grouping.node[b]) for a, b in membership.cut}
        nodes = repaired(full, (active | still) - retired or {min(retired)}, cut)
        nodes.add_nodes_from(sorted(retired))
        control = between(grouping.counterparts(0), repaired(full, active, cut)).to_undirected()
        for node in active:
            nx.add_star(control, grouping.groups[node])
        name = zlib.crc32(repr([sorted(part) for part in membership]).encode()) + 1
        return cls(name, membership, nodes, between(grouping.counterparts(rank), nodes), control)

    def neighbors(self, rank: int) -> set[int]:
        """Return the active ranks that this one needs links to."""
        graphs = [graph for graph in (self.graph, self.control) if rank in graph]
        return {peer for graph in graphs for peer in nx.all_neighbors(graph, rank)} & self.membership.active


def between(ranks: Mapping[int, int], nodes: nx.DiGraph) -> nx.DiGraph:
    """Return the graph with each node's rank in its place. A node that has none is left out."""
    kept = nodes if nodes.nodes <= ranks.keys() else nodes.subgraph(ranks)
    return kept if all(node == rank for node, rank in ranks.items()) else nx.relabel_nodes(kept, ranks)


def repaired(full: nx.DiGraph, ranks: Collection[int], cut: Collection[tuple[int, int]] = ()) -> nx.DiGraph:
    """Return a strongly connected graph on `ranks` alone, without the `cut` edges.

    It first reverses edges, whose connections exist already, and only then joins unconnected parts.
    """
    graph = nx.DiGraph()
    graph.add_nodes_from(sorted(ranks))
    graph.add_edges_from([(a, b) for a, b in full.edges if a in graph and b in graph and (a, b) not in cut])
    part = {v: min(members) for members in nx.strongly_connected_components(graph) for v in members}
    graph.add_edges_from([(dst, src) for src, dst in graph.edges if part[src] != part[dst]])
    joined, *islands = sorted(map(sorted, nx.weakly_connected_components(graph)))
    for count in range(len(islands)):
        # Hang each island on an earlier rank as in a binary tree, so that paths stay short.
        anchors = joined[count // 2 :] + joined[: count // 2]
        bridges = ((a, b, island) for island in islands for a, b in itertools.product(anchors, island))
        a, b, island = next((each for each in bridges if each[:2] not in cut), (anchors[0], islands[0][0], islands[0]))
        graph.add_edges_from([(a, b), (b, a)])
        islands.remove(island)
        joined = joined + island
    return graph
