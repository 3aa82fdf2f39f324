"""Each rank's share of the objective: the `weight` that it was given, or else the rows of its loader.

A node's gradient is multiplied by its weight over the mean one of the nodes in the graph. Every node hears the same
weights in the end, so the optimum is exact whatever they had heard before.
"""

from collections.abc import Collection
from typing import NamedTuple

from ..transport import Topic, Transport

_WEIGHT = Topic("weight", [float])  # In rows or the user's unit, and in batches. Under 0 where that is not known.
_UNKNOWN = -1.0


class Share(NamedTuple):
    """The factor on a node's gradient, and this rank's weight over the mean one in its group."""

    of_node: float = 1.0
    in_group: float = 1.0

    @property
    def of_rank(self) -> float:
        return self.of_node * self.in_group


class Weights:
    """Ranks count equally until all have told theirs in one unit."""

    def __init__(self, transport: Transport, given: float | None) -> None:
        self._transport, self._is_given = transport, given is not None
        self._known: dict[int, list[float]] = {}  # A rank's posts end with its restart, and its share does not.
        self._seen: object = None
        self._share = Share()
        self._told: tuple[int | None, int | None] = None, None
        if given is not None:
            transport.post(_WEIGHT, [float(given), _UNKNOWN])

    def count_loader(self, rows: int | None, batches: int | None) -> None:
        if not self._is_given and self._told != (rows, batches):
            self._told = rows, batches
            self._transport.post(_WEIGHT, [_UNKNOWN if count is None else float(count) for count in self._told])

    def share(self, nodes: Collection[int]) -> Share:
        posts, grouping = self._transport.posts(_WEIGHT), self._transport.grouping
        if self._seen != (posts, nodes):
            self._seen = posts, nodes
            self._known |= {rank: post for rank, post in posts.items() if len(post) == 2}
            own = grouping.group_of(rank := self._transport.rank)
            weights = self._in_one_unit({*own, *(each for node in nodes for each in grouping.groups[node])})
            together = sum(weights[each] for each in own)
            in_group = weights[rank] * len(own) / together if together else 1.0
            self._share = Share(together * len(nodes) / sum(weights.values()), in_group)
        return self._share

    def _in_one_unit(self, ranks: Collection[int]) -> dict[int, float]:
        for unit in range(2):
            weights = {rank: self._known[rank][unit] if rank in self._known else _UNKNOWN for rank in ranks}
            if min(weights.values()) >= 0 and 0 < sum(weights.values()) < float("inf"):
                return weights
        return dict.fromkeys(ranks, 1.0)
