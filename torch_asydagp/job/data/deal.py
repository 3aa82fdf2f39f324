"""How each epoch's rows are dealt to the ranks.

As under a DistributedSampler, rank r's *lane* holds rows r, r + N, r + 2 N, ... of the epoch's order. A *cell* is one
place in a lane. Cells are numbered lane after lane and epoch after epoch, so what a rank has done is a few runs.

An epoch that was begun in another world deals only the rows that were left. They fill the ends of the lanes.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...support.checks import has_shape
from .cells import Cells

_SIZES = ("rows", "ranks", "lane", "multiple")
_SHAPE = {**dict.fromkeys((*_SIZES, "seed"), int), "earlier": [[int]]}


@dataclass(frozen=True)
class Deal:
    """Attributes:
    rows, ranks, lane: the rows in an epoch, the lanes, and the cells in each.
    multiple: a lane uses a multiple of this many cells, for a loader that drops short batches.
    seed: for shuffles that have none of their own.
    earlier: for each world that left an epoch unfinished: that epoch, its last three sizes, and the edges done.
    """

    rows: int
    ranks: int
    lane: int
    multiple: int
    seed: int
    earlier: list[list[int]] = field(default_factory=list)

    @classmethod
    def parse(cls, text: str) -> "Deal":
        """Undo `text`, or raise ValueError."""
        fields = json.loads(text)
        if not (
            has_shape(fields, _SHAPE)
            and _are_sizes(*(fields[name] for name in _SIZES))
            and all(len(layer) >= 4 and _are_sizes(fields["rows"], *layer[1:4]) for layer in fields["earlier"])
        ):
            raise ValueError("the record of how the rows were dealt is damaged")
        return cls(**{name: fields[name] for name in _SHAPE})

    @cached_property
    def text(self) -> str:
        return json.dumps(asdict(self))

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.rows, self.ranks, self.lane, self.multiple

    @property
    def span(self) -> int:
        """The cells in an epoch."""
        return self.ranks * self.lane

    def lanes(self, rank: int, epochs: range) -> Cells:
        starts = (epoch * self.span + rank * self.lane for epoch in epochs)
        return Cells.of((start, start + self.lane) for start in starts)

    def until(self, epoch: int, cells: int = 0) -> Cells:
        """Return the earlier epochs, and the first `cells` of each lane in this one."""
        starts = range(epoch * self.span, (epoch + 1) * self.span, self.lane)
        return Cells.of([(0, starts[0]), *((start, start + min(cells, self.lane)) for start in starts)])

    def whole_epochs(self, done: Cells) -> int:
        return done.edges[1] // self.span if done and not done.edges[0] else 0

    def batches(self, cells: Cells, size: int) -> Iterator[range]:
        """Cut the cells into batches, of which none spans two lanes."""
        for start, stop in cells.runs():
            while start < stop:
                yield (batch := range(start, min(start + size, stop, (start // self.lane + 1) * self.lane)))
                start = batch.stop

    def places(self, epoch: int) -> Any:
        """Return the place in the epoch's order of each cell's row, or -1 for a cell that has none."""
        left = np.arange(self.rows)
        for _, ranks, lane, multiple, *edges in (layer for layer in self.earlier if layer[0] == epoch):
            places = _deal(left, ranks, lane, multiple)
            left = np.setdiff1d(left, np.concatenate([left[:0], *(places[a:b] for a, b in Cells(edges).runs())]))
        return _deal(left, self.ranks, self.lane, self.multiple)

    def deal_anew(self, done: Cells, new: "Deal") -> tuple["Deal", Cells]:
        """Return a deal of the `new` sizes, and its cells that stand for the same rows as `done`."""
        first = self.whole_epochs(done)
        if new.rows != self.rows:  # Other data, of which as large a share counts as done.
            epoch, cells = divmod(len(done) * new.lane // self.span, new.lane)
            return new, new.until(epoch, cells - cells % new.multiple)
        earlier = [layer for layer in self.earlier if layer[0] >= first]
        for epoch in range(first, -(-max(done.edges, default=0) // self.span)):
            start = epoch * self.span
            if part := done & Cells([start, start + self.span]):
                earlier.append([epoch, *self.sizes[1:], *(edge - start for edge in part.edges)])
        new, done = replace(new, seed=self.seed, earlier=earlier), new.until(first)
        for epoch in {layer[0] for layer in earlier}:
            done |= new.until(epoch, int((new.places(epoch)[: new.lane] < 0).sum())) - new.until(epoch)
        return new, done


def _are_sizes(rows: int, ranks: int, lane: int, multiple: int) -> bool:
    return 0 < multiple <= lane and 0 < ranks <= 1 << 20 and ranks * (lane - 1) < rows


def _deal(places: Any, ranks: int, lane: int, multiple: int) -> Any:
    used = min(lane, -(-len(places) // (ranks * multiple)) * multiple)
    lanes = np.full((ranks, lane), -1)
    lanes[:, lane - used :] = np.resize(places, (used, ranks)).T  # It pads with the first rows, as torch does.
    return lanes.ravel()
