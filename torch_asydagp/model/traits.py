"""Finding out how an optimizer behaves, by trying another of its class on a few numbers.

One that cannot be tried is taken to behave like AdamW.
"""

import inspect
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

_TRIAL_LR, _TRIAL_DECAY = 0.01, 0.5


class Traits(NamedTuple):
    """Of one parameter group. The defaults are AdamW's, and stand for an optimizer that cannot be tried."""

    sensitivity: float = 1.0  # See `Stride.factors`.
    decay_is_gradient: bool = False  # Its weight decay equals a ridge in the loss.


def find_traits(optimizer: Optimizer, group: dict[str, Any]) -> Traits:
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            sensitivity = _sensitivity(optimizer, group)
            if "weight_decay" not in group:
                return Traits(sensitivity)
            decayed, ridged = _move(optimizer, group, decay=_TRIAL_DECAY), _move(optimizer, group, ridge=_TRIAL_DECAY)
            return Traits(sensitivity, bool((decayed - ridged).norm() < 1e-3 * ridged.norm()))
    except Exception:  # A constructor can ask for anything.
        return Traits()


def _sensitivity(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """Return 0 if moves grow with the gradient, as SGD's do, and 1 if they are divided by its size, as Adam's are.

    Lion and Muon divide by the size of their momentum, in which less of one rank's noise is left. They get 1/2.
    """
    small, large = (_move(optimizer, group, size=size).norm() for size in (0.01, 1.0))
    if large > 10 * small:
        return 0.0
    first, with_idle = (_move(optimizer, group, steps=1, idle_steps=idle).norm() for idle in (0, 3))
    return 0.5 if with_idle > 3.5 * first else 1.0  # They go on at full length once the gradient is gone.


def _move(
    optimizer: Optimizer,
    group: dict[str, Any],
    *,
    size: float = 1.0,
    decay: float = 0.0,
    ridge: float = 0.0,
    steps: int = 3,
    idle_steps: int = 0,
) -> Tensor:
    like, generator = group["params"][0], torch.Generator().manual_seed(0)
    draws = torch.randn(
        4, *[4 if axis < 2 else 1 for axis in range(max(1, like.ndim))], generator=generator, device="cpu"
    )
    start, *gradients = draws.float().to(like.device)
    param = start.clone().requires_grad_()
    options = {key: value for key, value in group.items() if key not in ("param_names", "constraint")}
    options |= {"params": [param], "lr": _TRIAL_LR} | ({"weight_decay": decay} if "weight_decay" in group else {})
    accepted = inspect.signature(type(optimizer)).parameters
    arguments = {key: value for key, value in optimizer.defaults.items() if key in accepted}
    twin = type(optimizer)([options], **arguments)
    getattr(twin, "train", lambda: None)()
    for gradient in [*gradients[:steps], *[torch.zeros_like(start)] * idle_steps]:
        param.grad = size * gradient + (-ridge if group.get("maximize") else ridge) * param.detach()
        twin.step()
    return param.detach() - start
