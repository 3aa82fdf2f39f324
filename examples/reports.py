"""Tables and charts as plain data, which can be shown now or stored for the manual."""

import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_MOST_POINTS = 30
_COLUMNS = 3


class Table(NamedTuple):
    """The first row is the header."""

    name: str
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        header, *rows = self.rows
        return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


class Chart(NamedTuple):
    """Each of `panels` comes from `panel`."""

    name: str
    panels: Sequence[dict[str, Any]]

    def draw(self, path: Path) -> None:
        """Legends go below the axes, where they hide nothing. Panels with the same curves share one."""
        from matplotlib.figure import Figure

        count = len(self.panels)
        rows = math.ceil(count / _COLUMNS)
        columns = math.ceil(count / rows)
        figure = Figure(figsize=(2 + 4 * columns, 4.2 * rows), layout="constrained")
        is_shared = all(list(each["curves"]) == list(self.panels[0]["curves"]) for each in self.panels)
        for place, each in enumerate(self.panels, 1):
            axes = figure.add_subplot(rows, columns, place, **each["axes"])
            for label, (xs, ys) in each["curves"].items():
                axes.plot(xs, ys, each["style"], label=label, markersize=4)
            axes.grid(alpha=0.3)
            for axis in (axes.xaxis, axes.yaxis):
                low, high = axis.get_view_interval()
                if axis.get_scale() == "linear":
                    axis.get_major_locator().set_params(nbins=5)
                elif high < 100 * low:  # Powers of ten would be too few.
                    axis.set_major_locator(_round_numbers())
                    axis.set_major_formatter("{x:,g}")
                    axis.set_minor_formatter("")
            if not is_shared:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize=8, frameon=False)
        if is_shared:
            figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)


Report = Iterator[Table | Chart]


def panel(curves: dict[str, Iterable[Sequence[float]]], style: str = "-", **axes: Any) -> dict[str, Any]:
    """A curve is its points, which are thinned and rounded. `style` and `axes` are matplotlib's."""
    kept = {}
    for label, curve in curves.items():
        points = [point for point in curve if np.isfinite(point).all()]
        places = np.unique(np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int))
        kept[label] = [[float(f"{points[place][side]:.4g}") for place in places] for side in (0, 1)]
    return {"axes": axes, "style": style, "curves": kept}


def show(report: Iterable[Table | Chart], figure: Path | None = None) -> None:
    for item in report:
        if isinstance(item, Table):
            print(item.markdown(), end="\n\n", flush=True)
        elif figure is not None:
            item.draw(figure)
            print(f"The figure is in {figure}")


def rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def spread(values: Sequence[float], digits: int = 3) -> str:
    """Format a median, with the range."""
    return "{} ({} to {})".format(*(rounded(pick(values), digits) for pick in (statistics.median, min, max)))


def _round_numbers() -> Any:
    from matplotlib.ticker import LogLocator

    return LogLocator(subs=(1, 2, 5))
