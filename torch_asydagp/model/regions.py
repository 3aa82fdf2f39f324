"""Which set applies to which part of the flat vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints.base import Projection, as_set
from ..constraints.combine import Intersection
from .bounds import Bounds
from .layout import Entry, Layout, is_finite
from .shards import is_sharded


class Region(NamedTuple):
    where: slice
    groups: list[int]
    project: Projection
    bounds: Bounds | None = None


def find_regions(layout: Layout, groups: Sequence[dict[str, Any]], constraint: Any) -> list[Region]:
    """Return disjoint regions. A set for all parameters makes one, which takes in the groups' own sets."""
    regions = []
    for index, group in enumerate(groups):
        entries = [entry for entry in layout.entries if entry.group == index]
        if group.get("constraint") is not None and any(each == index for each, _ in layout.local):
            raise ValueError(f"a constraint cannot apply to local parameters, which parameter group {index} has")
        if group.get("constraint") is not None and entries:
            regions.append(_region(entries, group["constraint"]))
    if constraint is None:
        return regions
    _check_shards(layout.entries, constraint)
    found, ordinary = as_set(constraint)._split()
    projections = [_region(layout.entries, ordinary).project] if ordinary is not None else []
    projections += [lambda x: project_all(regions, x)] if regions else []
    project = Intersection(*projections).project if len(projections) > 1 else next(iter(projections), None)
    where, members = slice(0, layout.length), sorted({entry.group for entry in layout.entries})
    if found:
        bounds = Bounds(found, layout, project)
        return [Region(where, members, bounds.project, bounds)]
    assert project is not None
    return [Region(where, members, project)]


def project_all(regions: Sequence[Region], x: Tensor) -> Tensor:
    """With no region, the result is x itself."""
    result = x.clone() if regions else x
    for region in regions:
        result[region.where] = region.project(result[region.where])
    return result


def nearest(regions: Sequence[Region], layout: Layout, x: Tensor, tolerance: float) -> tuple[Tensor, list[str]]:
    """For `finish()`: return the projection, and the bounds that x breaks. With bounds, the parameters are set to x."""
    if not regions or (bounds := regions[0].bounds) is None:
        return project_all(regions, x), []
    for entry in layout.entries:
        entry.values.data.copy_(entry.view(x))
    return bounds.settle(x, tolerance)


def try_out(regions: Sequence[Region], x: Tensor) -> None:
    """Project once, so that a set of the wrong size, or an empty one, fails before training."""
    try:
        for bounds in filter(None, (region.bounds for region in regions)):
            bounds.linearise()
        projected = project_all(regions, x)
    except (RuntimeError, ValueError, IndexError) as error:
        raise ValueError(f"the constraint cannot be applied to the parameters: {error}") from error
    if regions and not is_finite(projected):
        raise ValueError("the constraint returned NaN or infinite values for finite parameters")


def _region(entries: Sequence[Entry], constraint: Any) -> Region:
    _check_shards(entries, constraint)
    shapes: list[torch.Size] = [entry.shape for entry in entries]
    where = slice(entries[0].where.start, entries[-1].where.stop)
    return Region(where, sorted({entry.group for entry in entries}), as_set(constraint)._bind(shapes))


def _check_shards(entries: Sequence[Entry], constraint: Any) -> None:
    if is_sharded(entries[0].param) and not as_set(constraint)._is_elementwise():
        raise ValueError(
            f"{type(constraint).__name__} needs whole tensors, but each rank holds only a shard of the parameters. "
            'Pass sync_within="host" in the place of process_group'
        )
