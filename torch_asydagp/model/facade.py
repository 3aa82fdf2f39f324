"""Looking like the wrapped optimizer: its groups, state and public members, or our own if there is none."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..support.checks import number
from .together import Together, parts_of
from .wrapped import check_wrappable

# torch wraps this in a guard that imports its whole compiler, which takes seconds on every rank.
_add_param_group = inspect.unwrap(Optimizer.add_param_group)
_WRAPPED_ONLY_OPTIONS = {"weight_decay", "momentum", "nesterov", "dampening", "betas", "maximize"}


class Facade(Optimizer):
    """`source` is parameters, groups, an optimizer, or a list of optimizers."""

    def __init__(self, source: Any, lr: float | Tensor | None) -> None:
        if isinstance(source, torch.nn.Module):
            raise TypeError("pass model.parameters() or an optimizer, not the model")
        self._inner: Optimizer | None = None
        self._holder: Any = SimpleNamespace()
        self._is_made = False
        parts = [source] if isinstance(source, Optimizer) else source if isinstance(source, list | tuple) else []
        if not any(isinstance(part, Optimizer) for part in parts):
            super().__init__(source, {"lr": lr})
            for group in self.param_groups:
                _check_own_group(group)
            self._is_made = True
            return
        if lr is not None:
            raise ValueError("a wrapped optimizer brings its own lr; do not pass one to AsyDAGP too")
        for part in parts:
            if isinstance(part, Facade) or not isinstance(part, Optimizer):
                raise TypeError("cannot wrap another AsyDAGP, or a list that mixes optimizers with parameters")
            check_wrappable(part)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The wrapped optimizer has said it all already.
            inner = parts[0] if len(parts) == 1 else Together(parts)
            super().__init__([{"params": group["params"]} for group in inner.param_groups], {})
        self._holder = self._inner = inner
        self._is_made = True

    @property
    def defaults(self) -> dict[str, Any]:
        return self._holder.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self._holder.defaults = defaults

    @property
    def state(self) -> Any:
        return self._holder.state

    @state.setter
    def state(self, state: Any) -> None:
        if state and self._inner is None:
            raise ValueError("with no optimizer wrapped, AsyDAGP keeps nothing in state; use load_state_dict()")
        self._holder.state = state if isinstance(state, defaultdict) else defaultdict(dict, state)

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self._holder.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        before = self.param_groups if self._is_made else groups
        if is_change := _members(groups) != _members(before):
            self._require_one_optimizer()
        self._holder.param_groups = groups
        if is_change:
            self._regroup(undo=lambda: setattr(self._holder, "param_groups", before))

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for param in group["params"]:
                if set_to_none or param.grad is None:
                    param.grad = None
                else:
                    (param.grad if param.grad.grad_fn is None else param.grad.detach_()).requires_grad_(False).zero_()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Every rank must call this, between loops. It waits for them, and gives all the same model."""
        self._require_one_optimizer()
        if self._inner is not None:
            self._inner.add_param_group(param_group)
        elif self._is_made:
            _check_own_group({**self.defaults, **param_group})
            _add_param_group(self, param_group)
        else:
            return _add_param_group(self, param_group)
        return self._regroup(undo=self.param_groups.pop)

    def _regroup(self, undo: Callable[[], Any]) -> None:
        """Train the parameters that the groups now hold, or `undo` that change and raise."""
        raise NotImplementedError

    def _require_one_optimizer(self) -> None:
        if isinstance(self._inner, Together):
            raise RuntimeError(
                "AsyDAGP cannot tell which of its optimizers a new parameter is for. "
                "Give it to one of them from the start, frozen, and unfreeze it later"
            )

    def __getattr__(self, name: str) -> Any:
        # Private names stay hidden: torch reads some of them to learn what `step` can do.
        owners = [] if name.startswith("_") else [part for part in self._parts() if hasattr(part, name)]
        if not owners:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        members = [getattr(owner, name) for owner in owners]
        if len(members) > 1 and all(map(inspect.ismethod, members)):
            return lambda *args, **kwargs: [method(*args, **kwargs) for method in members]
        return members[0]

    def __setattr__(self, name: str, value: Any) -> None:
        is_ours = name.startswith("_") or hasattr(type(self), name)
        owners = [] if is_ours else [part for part in self._parts() if hasattr(part, name)]
        for owner in owners:
            setattr(owner, name, value)
        if not owners:
            super().__setattr__(name, value)

    def _parts(self) -> list[Optimizer]:
        return [] if (inner := getattr(self, "_inner", None)) is None else parts_of(inner)

    def _pack_groups(self) -> dict[str, Any]:
        groups, first = [], 0
        for group in self.param_groups:
            groups.append({**group, "params": list(range(first, first := first + len(group["params"])))})
        return {"state": {}, "param_groups": groups}


def plain(optimizer: Optimizer) -> Optimizer:
    """Return what steps as `optimizer` would on one machine, on the same groups."""
    if not isinstance(optimizer, Facade):
        return optimizer
    if optimizer._inner is not None:
        return optimizer._inner
    twin = torch.optim.SGD([{"params": group["params"]} for group in optimizer.param_groups])
    for own, group in zip(twin.param_groups, optimizer.param_groups, strict=True):
        own.update({key: value for key, value in group.items() if key != "constraint"})
    return twin


def _check_own_group(group: dict[str, Any]) -> None:
    if group["lr"] is None:
        raise ValueError("lr is required, unless an optimizer is wrapped or every group has its own")
    number("lr", group["lr"], "[0, inf)")
    if unused := sorted(key for key in _WRAPPED_ONLY_OPTIONS if group.get(key)):
        raise ValueError(f"{unused[0]} needs an optimizer to wrap: AsyDAGP(torch.optim.SGD(groups, lr))")


def _members(groups: Iterable[dict[str, Any]]) -> list[list[int]]:
    return [list(map(id, group["params"])) for group in groups]
