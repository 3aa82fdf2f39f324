"""The constructor's options, and the defaults for those left out.

A large model sends no more bytes than an all-reduce would, on any number of ranks.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..kernels.codecs import BLOCK, coded_size
from ..method.rule import Gains
from ..method.tuning import complete_gains
from ..model.layout import Layout
from ..support.checks import choice, integer, number
from ..topology import Topology, default_topology
from ..transport import Faults, Format, Grouping
from . import launched
from .exchange import STAMP_LENGTH

_LARGE_MODEL = 1 << 18  # Values. Under a megabyte, a message's latency counts for more than its size.


def is_large(layout: Layout) -> bool:
    return layout.node_length >= _LARGE_MODEL


def bits_for(layout: Layout, topology: Topology) -> int:
    """Return 4, or 2 if that is more than an all-reduce sends: 2 (M - 1) / M times the gradients' size."""
    # The ranks of a group must all decide alike, so this goes by whole parameters.
    values = sum(entry.param.numel() for entry in layout.entries)
    gradient_bytes = sum(entry.param.numel() * entry.param.itemsize for entry in layout.entries)
    degree = max(len(topology.out_neighbors(rank)) for rank in range(topology.size))
    sent = degree * 2 * coded_size(BLOCK, 4) / BLOCK * values
    return 4 if sent <= 2 * (1 - 1 / topology.size) * gradient_bytes else 2


@dataclass(frozen=True)
class Options:
    """The constructor's arguments that concern the other ranks."""

    sync_within: Any
    topology: Topology | None
    gains: Mapping[str, float | None]
    max_grad_norm: float | None
    weight: float | None
    faults: Faults | None
    init_sync: bool
    messages: str
    compress: bool | int | None
    send_every: int | None
    min_ranks: int | None
    pace: float
    lost_after: float
    on_lost: str | None

    def check(self, size: int) -> None:
        choice("init_sync", self.init_sync, True, False)
        choice("compress", self.compress, None, False, True, 16, 8, 4, 2)
        choice("messages", self.messages, "newest", "mean")
        choice("on_lost", self.on_lost, None, "continue", "raise")
        number("pace", self.pace, "[0, 1]")
        number("lost_after", self.lost_after, launched.LOST_AFTER_RANGE)
        if self.max_grad_norm is not None:
            number("max_grad_norm", self.max_grad_norm, "(0, inf]")
        if self.weight is not None:
            number("weight", self.weight, "(0, 1e30]")
        if self.send_every is not None:
            number("send_every", integer("send_every", self.send_every, 1), "[1, 1e6]")
        if self.min_ranks is not None and integer("min_ranks", self.min_ranks, 1) > size:
            raise ValueError(f"min_ranks is {self.min_ranks}, but the world holds only {size}")
        if not isinstance(self.faults, Faults | None):
            raise TypeError(f"faults must be a Faults, got {self.faults!r}")

    def resolve(self, grouping: Grouping, layout: Layout, *, wraps: bool) -> tuple[Topology, Gains]:
        """Fill in the options that were left out."""
        topology = self.graph(size := len(grouping.groups), layout, wraps=wraps)
        if not isinstance(topology, Topology):
            raise TypeError(f"topology must be a Topology, such as Topology.ring({size}); got {topology!r}")
        if topology.size != size:
            nodes = f"sync_within makes {size} groups" if grouping else f"the world has {size}"
            raise ValueError(f"the topology has {topology.size} ranks, but {nodes}")
        return topology, complete_gains(topology, self.gains)

    def graph(self, size: int, layout: Layout, *, wraps: bool) -> Topology:
        if self.topology is not None:
            return self.topology
        return default_topology(size, wraps=wraps, is_large=is_large(layout))

    def bits(self, layout: Layout, topology: Topology) -> int | None:
        if self.compress is not None:
            return 16 if self.compress == 1 else int(self.compress) or None
        return bits_for(layout, topology) if is_large(layout) and self.gains["rho"] is None else None

    def format(self, layout: Layout, topology: Topology) -> Format:
        bits, every = self.bits(layout, topology), self.send_every or 1
        return Format(layout.length, layout.dtype, self.messages == "mean", bits, every, STAMP_LENGTH)

    def needed(self, size: int) -> int:
        """Return the ranks that it takes to start."""
        usual = launched.default_min_ranks() if launched.is_whole_job(size) else None
        return min(size, self.min_ranks or usual or size)

    def shared(self, grouping: Grouping, layout: Layout) -> dict[str, str]:
        """What every rank must have the same, by the name that an error gives it."""
        topology = self.graph(len(grouping.groups), layout, wraps=False)
        is_default = self.compress is None and self.bits(layout, topology) is not None
        return {
            "sync_within": f"the groups {grouping.groups}" if grouping else "none",
            **layout.settings,  # Early, since the defaults follow from these.
            **{
                f"rank {v}'s out-neighbours in the topology": str(topology.out_neighbors(v))
                for v in range(topology.size)
            },
            **{name: "the default" if value is None else str(float(value)) for name, value in self.gains.items()},
            "weight": "none" if self.weight is None else "one",
            "init_sync": str(bool(self.init_sync)),
            "compress": "the default" if is_default else str(self.bits(layout, topology) or False),
            "min_ranks": str(self.needed(len(grouping.node))),
            "lost_after": str(float(self.lost_after)),
        }
