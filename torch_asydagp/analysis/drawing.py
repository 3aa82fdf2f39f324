"""A picture of a graph."""

from typing import TYPE_CHECKING

import networkx as nx

from ..topology import Topology

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(topology: Topology) -> "Figure":
    """Return a matplotlib figure of the ranks on a circle, with an arrow for each edge."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("drawing needs matplotlib: pip install matplotlib") from None
    figure = Figure(figsize=(4, 4), layout="tight")
    axes = figure.subplots()
    axes.set_axis_off()
    graph, small = topology.to_networkx(), topology.size <= 32
    nx.draw_networkx(
        graph,
        nx.circular_layout(graph),
        ax=axes,
        with_labels=small,
        node_size=min(600, 5000 / topology.size),
        font_size=11 if topology.size <= 12 else 7,
        node_color="#ffd9a8",
        edge_color="#52606d",
        width=1.0 if small else 0.3,
        arrowsize=12 if small else 4,
        connectionstyle="arc3,rad=0.08",
    )
    return figure
