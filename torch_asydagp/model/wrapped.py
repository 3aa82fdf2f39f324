"""Driving a user's optimizer with the corrected gradient."""

import contextlib
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, optim

from .layout import Layout, Piece

# Those whose weight decay is known: a term in the gradient, or for the Adam family optionally decoupled.
_KNOWN_DECAY = (
    optim.SGD,
    optim.ASGD,
    optim.Adam,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.Adadelta,
    optim.Adagrad,
    optim.RMSprop,
)


def check_wrappable(inner: optim.Optimizer) -> None:
    name = type(inner).__name__
    closure = inspect.signature(type(inner).step).parameters.get("closure")
    if closure is not None and closure.default is inspect.Parameter.empty:
        raise ValueError(
            f"cannot wrap {name}: it evaluates this rank's own loss again within a step, "
            "whereas a wrapped optimizer must follow a corrected gradient that no local loss has"
        )
    if isinstance(inner, optim.SparseAdam):
        raise ValueError("cannot wrap SparseAdam: the corrected gradient is dense. Use Adam and sparse=False")
    for group in inner.param_groups:
        if group.get("differentiable"):
            raise ValueError(f"cannot wrap {name} with differentiable=True: autograd cannot follow the messages")
        if group.get("weight_decay") and not isinstance(inner, _KNOWN_DECAY):
            raise ValueError(
                f"cannot wrap {name} with weight_decay={group['weight_decay']}: a decay of unknown form would "
                "not be tracked, and would pull the model to zero. Set it to 0 and add the penalty to the loss"
            )


class Wrapped:
    """`work` holds the gradient to feed. The optimizer leaves its result in `targets`."""

    def __init__(self, inner: optim.Optimizer, layout: Layout, x: Tensor, work: Tensor) -> None:
        self.inner = inner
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

    def step(self) -> None:
        for stand_in, master in self._stand_ins.values():
            stand_in.copy_(master)
        with self._standing_in():
            for param, fed in self._fed.items():
                if param.requires_grad:
                    # Fused kernels assume that a gradient has its parameter's strides.
                    param.grad = fed if param.is_contiguous() else torch.empty_like(param).copy_(fed)
            self.inner.step()

    def result(self, piece: Piece) -> Tensor:
        param = piece.entry.param
        return piece.of(self._stand_ins[param][0] if param in self._stand_ins else param)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        before = self.inner.state, self.inner.param_groups
        try:
            with self._standing_in():  # torch casts loaded state to the dtype that it sees.
                self.inner.load_state_dict(state_dict)
        except Exception as error:
            self.inner.state, self.inner.param_groups = before
            raise ValueError(f"the wrapped optimizer's state is damaged, and nothing was loaded: {error!r}") from error

    def add_decay(self, piece: Piece, x: Tensor, into: Tensor) -> None:
        """Add the gradient that the optimizer's weight decay amounts to.

        The tracker cancels every force that it knows of, so a decay left out would win, and zero the model.
        """
        group = self.inner.param_groups[piece.entry.group]
        if not group.get("decoupled_weight_decay"):
            into.add_(x, alpha=decay_rate(group))
            return
        state = self.inner.state.get(piece.entry.param)
        if state:
            squares = piece.of(state["max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"])
            warm = 1 - float(group["betas"][1]) ** float(state["step"])
            into.addcmul_(x, (squares / warm).sqrt_().add_(group["eps"]), value=decay_rate(group))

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
            for param, gradient in zip(self._params, gradients, strict=True):
                param.grad = None
                if param in values:
                    param.data = values[param]
                param.grad = gradient


def decay_rate(group: dict[str, Any]) -> float:
    return float(group.get("weight_decay", 0.0)) + float(group.get("lambd", 0.0))  # ASGD has both.
