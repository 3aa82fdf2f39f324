"""What a large model gets unless the user says otherwise: no more bytes than an all-reduce, on any number of ranks."""

from ..kernels.codecs import BLOCK, coded_size
from ..model.layout import Layout
from ..topology import Topology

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
