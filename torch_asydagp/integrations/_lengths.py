"""A trainer validates, saves and stops by its loader's length, so that must be the same on all ranks.

Where each has data of its own, an epoch is as long as the longest loader, and the others are gone round.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist

from ..job.data.rows import Rows
from ..job.data.sizes import LoaderSize, LoaderWrapper
from ._base import Ranks

_UNKNOWN = -1


class GoneRound(LoaderWrapper):
    """A loader with a length other than its own. Each pass goes on from where the last one ended."""

    def __init__(self, loader: Any, length: int) -> None:
        def endless() -> Iterator[Any]:
            while first := list(itertools.islice(batches := iter(loader), 1)):
                yield from itertools.chain(first, batches)

        vars(self).update(loader=loader, _length=length, _batches=endless())

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self._batches, self._length)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.loader, name, value)


def of_one_length(
    ranks: Ranks, loader: Any, rows: Rows | None, device: torch.device, *, shares: bool, advice: str
) -> Any:
    """All ranks call this. `rows` are the loader's if it is sharded, and `advice` says how to keep it from that."""
    if ranks.size == 1:
        return loader
    size = LoaderSize.of(loader)
    own = [_UNKNOWN if size.batches is None else size.batches, 0 if rows is None else rows.count, size.is_private]

    def gather() -> list[list[int]]:
        parts = torch.empty(dist.get_world_size(), len(own), dtype=torch.int64, device=device)
        dist.all_gather(list(parts), torch.tensor(own, device=device))
        return parts.tolist()

    lengths, counts, are_private = zip(*ranks.retrying(gather), strict=True)
    longest = max(lengths)
    if any(counts) and len({*zip(lengths, counts, strict=True)}) > 1:
        raise ValueError(
            f"the ranks shard one dataset, but have {list(counts)} rows of it, and {list(lengths)} batches. If each "
            f"rank's data is its own, {advice}"
        )
    if min(lengths) <= 0 and min(lengths) != longest:
        raise ValueError(f"some ranks' loaders are empty, or have no length (-1), and others not: {list(lengths)}")
    if any(
        is_private and (shares or length < longest) for length, is_private in zip(lengths, are_private, strict=True)
    ):
        raise ValueError(
            "a rank would take more steps than Opacus has allowed for. Leave share_work off, and give the other ranks "
            f"batches so large that they have no more of them than it has. They now have {list(lengths)}"
        )
    return loader if size.batches in (None, longest) else GoneRound(loader, longest)
