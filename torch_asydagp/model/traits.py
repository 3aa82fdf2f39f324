"""Finding out how an optimizer behaves, by trying another of its class on a few numbers.

One that cannot be tried is taken to behave like AdamW.
"""

import contextlib
import inspect
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

_TRIAL_LR, _TRIAL_DECAY = 0.01, 0.5
_ELEMENTWISE = {
    *(optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam),
    *(optim.RMSprop, optim.Adagrad, optim.Adadelta),
}


class Traits(NamedTuple):
    """Of one parameter group. The defaults are AdamW's, and stand for an optimizer that cannot be tried."""

    sensitivity: float = 1.0  # See `Stride.factors`.
    decay_is_gradient: bool = False  # Its weight decay equals a ridge in the loss.


def find_traits(optimizer: Optimizer, group: dict[str, Any]) -> Traits:
    try:
        with _trying():
            sensitivity = _sensitivity(optimizer, group)
            if "weight_decay" not in group:
                return Traits(sensitivity)
            decayed, ridged = _move(optimizer, group, decay=_TRIAL_DECAY), _move(optimizer, group, ridge=_TRIAL_DECAY)
            return Traits(sensitivity, bool((decayed - ridged).norm() < 1e-3 * ridged.norm()))
    except Exception:  # A constructor can ask for anything.
        return Traits()


def is_elementwise(optimizer: Optimizer) -> bool:
    """No trial could tell that, since an optimizer may treat large tensors in another way. A hook may do anything."""
    hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    return type(optimizer) in _ELEMENTWISE and not hooks


def _sensitivity(optimizer: Optimizer, group: dict[str, Any]) -> float:
    """Return 0 if moves grow with the gradient, as SGD's do, and 1 if they are divided by its size, as Adam's are.

    Lion and Muon divide by the size of their momentum, in which less of one rank's noise is left. They get 1/2.
    """
    small, large = (_move(optimizer, group, size=size).norm() for size in (0.01, 1.0))
    if large > 10 * small:
        return 0.0
    first, with_idle = (_move(optimizer, group, steps=1, idle_steps=idle).norm() for idle in (0, 3))
    return 0.5 if with_idle > 3.5 * first else 1.0  # They go on at full length once the gradient is gone.


def find_damage(
    optimizer: Optimizer, group: dict[str, Any], saved: Mapping[str, Any], states: Sequence[Mapping[str, Any]]
) -> str | None:
    """Return what would fail a step of this group, with the `saved` options and its parameters' `states`."""
    loaded = {**group, **saved, "params": group["params"]}
    if _state_after_steps(optimizer, group) is None:
        return None
    usual: dict[int, Any] = {}
    for param, state in zip(group["params"], states, strict=True):
        if param.ndim not in usual:
            usual[param.ndim] = _state_after_steps(optimizer, {**loaded, "params": [param]})
        if usual[param.ndim] is None:
            return f"{type(optimizer).__name__} cannot step with its options"
        # What an optimizer keeps may go by the parameter's size.
        if state and _unlike(state, usual[param.ndim]):
            expected = _state_after_steps(optimizer, {**loaded, "params": [param]}, param.shape) or {}
            if names := _unlike(state, expected):
                return f"a parameter's {names[0]} is missing, or of another kind"
    return None


def _unlike(state: Mapping[str, Any], expected: Mapping[str, Any]) -> list[str]:
    def is_like(value: Any, other: Any) -> bool:
        if isinstance(other, Tensor) and other.ndim:
            return isinstance(value, Tensor) and value.ndim == other.ndim
        return isinstance(value, Tensor | numbers.Real) or not isinstance(other, Tensor | numbers.Real)

    lazy = {"momentum_buffer"} if state.get("momentum_buffer", 0) is None else set()  # SGD's, before a gradient.
    return [
        name for name in expected if name not in lazy and not (name in state and is_like(state[name], expected[name]))
    ]


def _state_after_steps(optimizer: Optimizer, group: dict[str, Any], shape: Sequence[int] | None = None) -> Any:
    """Return None if it cannot take them."""
    try:
        with _trying():
            like = group["params"][0]
            param = torch.ones(_small(like) if shape is None else shape, device=like.device, requires_grad=True)
            twin, param.grad = _twin(optimizer, group, param), torch.ones_like(param)
            for _ in range(2):  # The first only makes the state.
                twin.step()
            return twin.state[param]
    except Exception:  # A constructor can ask for anything.
        return None


@contextlib.contextmanager
def _trying() -> Iterator[None]:
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        yield


def _small(like: Tensor) -> list[int]:
    return [4 if axis < 2 else 1 for axis in range(like.ndim)]


def _twin(optimizer: Optimizer, group: dict[str, Any], param: Tensor) -> Optimizer:
    options = {key: value for key, value in group.items() if key not in ("param_names", "constraint")}
    accepted = inspect.signature(type(optimizer)).parameters
    arguments = {key: value for key, value in optimizer.defaults.items() if key in accepted}
    twin = type(optimizer)([options | {"params": [param], "lr": _TRIAL_LR}], **arguments)
    getattr(twin, "train", lambda: None)()
    return twin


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
    start, *gradients = torch.randn(4, *_small(like) or [4], generator=generator, device="cpu").float().to(like.device)
    param = start.clone().requires_grad_()
    twin = _twin(optimizer, group | ({"weight_decay": decay} if "weight_decay" in group else {}), param)
    for gradient in [*gradients[:steps], *[torch.zeros_like(start)] * idle_steps]:
        param.grad = size * gradient + (-ridge if group.get("maximize") else ridge) * param.detach()
        twin.step()
    return param.detach() - start
