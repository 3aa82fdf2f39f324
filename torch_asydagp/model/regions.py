"""Which set applies to which part of the flat vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints.base import Projection, as_set
from ..constraints.combine import Intersection
from .layout import Entry, Layout, is_finite


class Region(NamedTuple):
    where: slice
    groups: list[int]
    project: Projection


def find_regions(layout: Layout, groups: Sequence[dict[str, Any]], constraint: Any) -> list[Region]:
    """Return disjoint regions. A set for all parameters makes one, which takes in the groups' own sets."""
    regions = []
    for index, group in enumerate(groups):
        entries = [entry for entry in layout.entries if entry.group == index]
        if group.get("constraint") is not None and entries:
            regions.append(_region(entries, group["constraint"]))
    if constraint is None:
        return regions
    whole = _region(layout.entries, constraint)
    if regions:
        whole = whole._replace(project=Intersection(whole.project, lambda x: project_all(regions, x)).project)
    return [whole]


def project_all(regions: Sequence[Region], x: Tensor) -> Tensor:
    result = x.clone()
    for region in regions:
        result[region.where] = region.project(result[region.where])
    return result


def try_out(regions: Sequence[Region], x: Tensor) -> None:
    """Project once, so that a set of the wrong size, or an empty one, fails before training."""
    try:
        projected = project_all(regions, x)
    except (RuntimeError, ValueError, IndexError) as error:
        raise ValueError(f"the constraint cannot be applied to the parameters: {error}") from error
    if not is_finite(projected):
        raise ValueError("the constraint returned NaN or infinite values for finite parameters")


def _region(entries: Sequence[Entry], constraint: Any) -> Region:
    shapes: list[torch.Size] = [entry.param.shape for entry in entries]
    where = slice(entries[0].where.start, entries[-1].where.stop)
    return Region(where, sorted({entry.group for entry in entries}), as_set(constraint)._bind(shapes))
