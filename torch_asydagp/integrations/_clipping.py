"""The frameworks' clipping. DDP clips the ranks' mean gradient, so the optimizer does that at its next step."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ._base import Ranks


def clip_norm(ranks: Ranks, parameters: Any, max_norm: float, norm_type: Any = 2.0, **options: Any) -> Tensor:
    """It stands for `clip_grad_norm_`, and returns the norm of this rank's gradient."""
    params = _listed(parameters)
    gradients = [param.grad for param in params if param.grad is not None]
    norm = torch.nn.utils.get_total_norm(gradients, float(norm_type), **options)
    if max_norm < math.inf:
        others = _hand_over(ranks, params, norm=float(max_norm))
        if float(norm_type) != 2 and len(others) < len(params):
            raise ValueError(
                f"the job's gradient can be clipped in the 2-norm or by value, not with norm_type={norm_type}"
            )
        torch.nn.utils.clip_grads_with_norm_(others, max_norm, norm)
    return norm


def clip_values(ranks: Ranks, parameters: Any, most: float) -> None:
    """It stands for `clip_grad_value_`."""
    others = _hand_over(ranks, _listed(parameters), value=float(most))
    if any(param.grad is not None for param in others):
        torch.nn.utils.clip_grad_value_(others, most)


def _listed(parameters: Tensor | Iterable[Tensor]) -> list[Tensor]:
    return [parameters] if isinstance(parameters, Tensor) else list(parameters)


def _hand_over(ranks: Ranks, params: list[Tensor], **bound: float) -> list[Tensor]:
    """Return those whose gradient is the job's already, or is this rank's own affair."""
    managers = [manager for manager in ranks.managers if len(manager.grouping.groups) > 1]
    taken = set().union(*(manager.stepper.clipper.ask(frozenset(params), **bound) for manager in managers))
    return [param for param in params if param not in taken]
