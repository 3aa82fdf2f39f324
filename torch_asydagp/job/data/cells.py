"""Sets of integers that are mostly long runs."""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence


class Cells:
    """`edges` are each run's start and stop, in rising order. A set never changes."""

    __slots__ = ("edges",)

    def __init__(self, edges: Sequence[int] = ()) -> None:
        self.edges = list(edges)

    @classmethod
    def of(cls, runs: Iterable[tuple[int, int]]) -> "Cells":
        """The runs may be empty, overlap, and come in any order."""
        edges: list[int] = []
        for start, stop in sorted(run for run in runs if run[0] < run[1]):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], stop)
            else:
                edges += start, stop
        return cls(edges)

    @classmethod
    def union(cls, edges: Iterable[Sequence[int]]) -> "Cells":
        """It makes a well-formed set of any lists, so they may be a peer's."""
        return cls.of(run for each in edges for run in cls(each).runs())

    def runs(self) -> Iterator[tuple[int, int]]:
        return zip(self.edges[::2], self.edges[1::2], strict=False)

    def below(self, stop: int) -> "Cells":
        return self & Cells.of([(0, stop)])

    def __len__(self) -> int:
        return sum(self.edges[1::2]) - sum(self.edges[::2])

    def __or__(self, other: "Cells") -> "Cells":
        return self._combine(other, operator.or_)

    def __and__(self, other: "Cells") -> "Cells":
        return self._combine(other, operator.and_)

    def __sub__(self, other: "Cells") -> "Cells":
        return self._combine(other, operator.gt)

    def _combine(self, other: "Cells", keeps: Callable[[bool, bool], bool]) -> "Cells":
        crossings = sorted([*((edge, 0) for edge in self.edges), *((edge, 1) for edge in other.edges)])
        within, edges = [False, False], list[int]()
        for edge, here in itertools.groupby(crossings, operator.itemgetter(0)):
            for _, which in here:
                within[which] = not within[which]
            if keeps(*within) != len(edges) % 2:
                edges.append(edge)
        return Cells(edges)
