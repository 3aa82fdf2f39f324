"""Which ranks act as one node of the graph."""

from collections.abc import Iterable, Set


class Grouping:
    """A rank's place in its group is the slice of the model that it exchanges with the same place elsewhere.

    There are as many slices as the smallest group has ranks, so a larger group has ranks that hold none.

    Attributes:
        groups: each node's ranks.
        node, place: each rank's.
    """

    def __init__(self, groups: Iterable[Iterable[int]]) -> None:
        self.groups = sorted(map(sorted, groups))
        found = sorted(
            (rank, node, place) for node, group in enumerate(self.groups) for place, rank in enumerate(group)
        )
        self.node, self.place = [node for _, node, _ in found], [place for _, _, place in found]
        self.slices = min(map(len, self.groups))

    @classmethod
    def consecutive(cls, size: int, each: int = 1) -> "Grouping":
        return cls(range(first, first + each) for first in range(0, size, each))

    def __bool__(self) -> bool:
        """Whether any group has several ranks."""
        return len(self.groups) < len(self.node)

    def group_of(self, rank: int) -> list[int]:
        return self.groups[self.node[rank]]

    def counterparts(self, rank: int) -> dict[int, int]:
        """Return by node the ranks that hold this one's slice. One that holds none has only itself."""
        if (place := self.place[rank]) >= self.slices:
            return {self.node[rank]: rank}
        return {node: group[place] for node, group in enumerate(self.groups)}

    def nodes_of(self, ranks: Iterable[int]) -> frozenset[int]:
        return frozenset(self.node[rank] for rank in ranks)

    def with_mates(self, ranks: Set[int]) -> frozenset[int]:
        """Return all ranks of the groups that these are in."""
        return frozenset(rank for node in self.nodes_of(ranks) for rank in self.groups[node])
