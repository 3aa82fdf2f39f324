"""How much each rank's values count in a consensus."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..resuming import is_outdated

Facts = Mapping[str, Any]  # By rank: its `weight` by its steps, its `origin`, and its `share` of the objective.
_SLIGHT = 1e-30  # The share of a rank with no data, which counts only among its like.


def weight_after(steps: int) -> int:
    """BatchNorm's statistics span a rank's last ten steps or so. On a rank with few, they describe an older model.

    Later all ranks weigh the same again, since their data may differ.
    """
    return min(max(steps, 10), 100)


def shares(some: Facts, everyone: Facts) -> tuple[float, float, float]:
    """Return the share of `some` in a mean of parameters, in one of statistics, and in what is taken from one rank.

    A rank with no weight, or an outdated origin, counts only if all are like that.
    """
    newest = max(each["origin"] for each in everyone.values())
    weights = {rank: each["weight"] for rank, each in everyone.items() if not is_outdated(each["origin"], newest)}
    weights = {rank: weight for rank, weight in weights.items() if weight} or dict.fromkeys(weights, 1)
    parts = {rank: share if 0 < (share := everyone[rank]["share"]) < math.inf else _SLIGHT for rank in weights}
    means = [parts, {rank: part * weights[rank] for rank, part in parts.items()}]
    even, weighted = (sum(mean.get(rank, 0.0) for rank in some) / sum(mean.values()) for mean in means)
    return even, weighted, float(min(weights, key=lambda rank: (-weights[rank], int(rank))) in some)


def blend(own: Tensor, theirs: Tensor, share: float) -> Tensor:
    """A running mean keeps a value that all ranks share exactly as it is. Masks' infinities stay."""
    if share in (0, 1):
        return theirs.to(own.device) if share else own
    mean = torch.lerp(own, theirs.to(own.device), share)
    return mean if math.isfinite(mean.sum().item()) else torch.where(mean.isfinite(), mean, own)
