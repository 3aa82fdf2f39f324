"""Driving a user's optimizer with the corrected gradient."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, optim

from ..method.matching import Gauge, Stride
from .layout import Layout, Piece
from .together import parts_of
from .traits import find_traits


def check_wrappable(inner: optim.Optimizer) -> None:
    name = type(inner).__name__
    closure = inspect.signature(type(inner).step).parameters.get("closure")
    if closure is not None and closure.default is inspect.Parameter.empty:
        raise ValueError(
            f"cannot wrap {name}: it evaluates this rank's own loss again within a step, "
            "whereas a wrapped optimizer must follow a corrected gradient that no local loss has"
        )
    if type(inner).__module__.startswith("torch.distributed.optim"):
        raise ValueError(f"cannot wrap {name}: it makes the ranks wait for each other. Wrap the optimizer inside it")
    if isinstance(inner, optim.SparseAdam):
        raise ValueError("cannot wrap SparseAdam: the corrected gradient is dense. Use Adam and sparse=False")
    for group in inner.param_groups:
        if group.get("differentiable"):
            raise ValueError(f"cannot wrap {name} with differentiable=True: autograd cannot follow the messages")


class Wrapped:
    """`work` holds the gradient to feed. The optimizer leaves its result in `targets`."""

    def __init__(self, inner: optim.Optimizer, layout: Layout, x: Tensor, work: Tensor) -> None:
        self.inner, self.gauge = inner, Gauge()
        self._traits = [find_traits(part, group) for part in parts_of(inner) for group in part.param_groups]
        self.name = "+".join(type(part).__name__ for part in parts_of(inner))
        self._params = list(dict.fromkeys(param for group in inner.param_groups for param in group["params"]))
        # A narrow parameter would round small moves away, so the optimizer is shown a wide stand-in.
        self._stand_ins = {
            entry.param: (torch.zeros_like(entry.param, dtype=layout.dtype), entry.view(x))
            for entry in layout.entries
            if entry.param.dtype != layout.dtype
        }
        self._fed = {entry.param: entry.view(work) for entry in layout.entries}
        if self._stand_ins and inner.state:
            self.load_state_dict(inner.state_dict())

    def step(self, stride: Stride | None) -> None:
        for stand_in, master in self._stand_ins.values():
            stand_in.copy_(master)
        with self._standing_in(), self._lengthened(stride):
            for param, fed in self._fed.items():
                if param.requires_grad:
                    # Fused kernels assume that a gradient has its parameter's strides.
                    param.grad = fed if param.is_contiguous() else torch.empty_like(param).copy_(fed)
            self.inner.step()

    def make_state(self) -> None:
        """Have the optimizer create its state, by a step on zeros that the caller has set lr to 0 for."""
        if not self.inner.state:
            for fed in self._fed.values():
                fed.zero_()
            self.step(None)

    def result(self, piece: Piece) -> Tensor:
        param = piece.entry.param
        return piece.of(self._stand_ins[param][0] if self._stand_ins and param in self._stand_ins else param)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        before = self.inner.state, self.inner.param_groups
        try:
            with self._standing_in():  # torch casts loaded state to the dtype that it sees.
                self.inner.load_state_dict(state_dict)
        except Exception as error:
            self.inner.state, self.inner.param_groups = before
            raise ValueError(f"the wrapped optimizer's state is damaged, and nothing was loaded: {error!r}") from error

    @property
    def normalises(self) -> bool:
        return any(traits.normalises for traits in self._traits)

    def ridge(self, index: int) -> float:
        """Return the factor on x in the gradient that this group's weight decay adds, for the tracker to know."""
        group = self.inner.param_groups[index]
        decay = float(group.get("weight_decay") or 0.0) if self._traits[index].decay_is_gradient else 0.0
        return decay + float(group.get("lambd", 0.0))  # ASGD has both.

    @contextlib.contextmanager
    def _lengthened(self, stride: Stride | None) -> Iterator[None]:
        """Scale lr, and not the move: some optimizers keep a second copy of the parameters."""
        groups = self.inner.param_groups
        before = [{key: value for key, value in group.items() if key in ("lr", "weight_decay")} for group in groups]
        try:
            for group, traits in zip(groups, self._traits, strict=True):
                if stride is not None:
                    on_lr, on_decay = stride.factors(self.gauge, normalises=traits.normalises)
                    group["lr"] = group["lr"] * on_lr
                    if group.get("weight_decay") and not traits.decay_is_gradient:
                        group["weight_decay"] = group["weight_decay"] * on_decay
            yield
        finally:
            for group, values in zip(groups, before, strict=True):
                group.update(values)

    @contextlib.contextmanager
    def _standing_in(self) -> Iterator[None]:
        """Hide the user's gradients and narrow values, and put them back untouched."""
        gradients = [param.grad for param in self._params]
        values = {param: param.data for param in self._stand_ins}
        try:
            for param in self._params:
                param.grad = None
            for param, (stand_in, _) in self._stand_ins.items():
                param.data = stand_in
            yield
        finally:
            for param, value in values.items():
                param.grad, param.data = None, value
            for param, gradient in zip(self._params, gradients, strict=True):
                param.grad = gradient
