"""Driving a user's optimizer with the corrected gradient."""

import contextlib
import inspect
import math
from collections.abc import Iterator, Sequence, Set
from typing import Any

import torch
from torch import Tensor, optim

from ..kernels.operands import is_plain
from ..method.matching import Matching
from ..method.stride import Stride, warm_up
from .layout import Layout
from .shards import is_sharded, local, sharded_like
from .together import held_by, parts_of
from .traits import Traits, find_traits, is_elementwise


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
    if held := held_by(inner):
        raise ValueError(
            f"cannot wrap {name}: it holds another optimizer, so it may change the gradient after the other ranks have "
            f"been told of it, or step without them. Make AsyDAGP the innermost: have {name} hold "
            f"AsyDAGP({type(held[0]).__name__}(...), model=model), and step {name} as before. If it only joins "
            "several optimizers, pass those as a list"
        )
    if isinstance(inner, optim.SparseAdam):
        raise ValueError("cannot wrap SparseAdam: the corrected gradient is dense. Use Adam and sparse=False")
    for group in inner.param_groups:
        if group.get("differentiable"):
            raise ValueError(f"cannot wrap {name} with differentiable=True: autograd cannot follow the messages")


class Wrapped:
    """The optimizer moves each `target` in place. Meanwhile x is not needed, and holds the gradient to feed.

    Attributes:
        unused: the places of the entries that get no gradient, not even the correction.
        stand_ins: the wide copy that the optimizer is shown of a narrow parameter, which would round small moves away.
    """

    def __init__(self, inner: optim.Optimizer, layout: Layout, x: Tensor) -> None:
        self.inner = inner
        self.unused: Set[int] = set()
        self._steps_since_joining = math.inf
        self._traits = [find_traits(part, group) for part in parts_of(inner) for group in part.param_groups]
        self.name = "+".join(type(part).__name__ for part in parts_of(inner))
        self._params = [*(entry.param for entry in layout.entries), *(param for _, param in layout.frozen)]
        self._local = layout.local
        narrow = [entry for entry in layout.entries if entry.param.dtype != layout.dtype]
        if narrow and is_sharded(narrow[0].param):
            raise ValueError(
                f"{narrow[0].name} is sharded and {narrow[0].param.dtype}, which would round small moves away. "
                "Keep the parameters in float32, and give fully_shard a MixedPrecisionPolicy"
            )
        self.stand_ins = {entry.param: entry.param.detach().to(layout.dtype) for entry in narrow}
        self._fed = {entry.param: sharded_like(entry.param, entry.view(x)) for entry in layout.entries}
        self._dtype = layout.dtype
        if self.stand_ins and inner.state:
            self.load_state_dict(inner.state_dict())

    @property
    def is_elementwise(self) -> bool:
        """Whether each value's move is known to go by that value's gradients alone."""
        return all(map(is_elementwise, parts_of(self.inner)))

    def step(self, stride: Stride | None, damping: float = 1.0, *, fed: Sequence[Tensor] | None = None) -> None:
        """Gradients that are `fed` take the place of those in x."""
        with self._standing_in(), self._lengthened(stride, damping):
            for place, (param, gradient) in enumerate(zip(self._fed, fed or self._fed.values(), strict=True)):
                if param.requires_grad and place not in self.unused:
                    # Fused kernels assume that a gradient has its parameter's strides.
                    is_alike = (param.is_contiguous() and gradient.is_contiguous()) or (
                        param.stride() == gradient.stride()
                    )
                    param.grad = gradient if is_alike else torch.empty_like(param).copy_(gradient)
            for part in parts_of(self.inner):
                if isinstance(part, optim.SGD) and part.state:
                    _start_late_momenta(part)
            self.inner.step()

    def join_late(self) -> None:
        """Call this before the first step in a job that was running already."""
        if not self.inner.state:
            self._steps_since_joining = 0

    def make_state(self) -> None:
        """Have the optimizer create its state, by a step for which the caller has set lr and the gradients to 0."""
        if not self.inner.state:
            for param, stand_in in self.stand_ins.items():
                stand_in.copy_(param)
            self.unused = set()
            gradients = (torch.zeros_like(param) if param.grad is None else param.grad for param in self._fed)
            self.step(None, fed=[gradient.to(self._dtype) for gradient in gradients])

    def target(self, param: Tensor) -> Tensor:
        return self.stand_ins.get(param, param)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        before = self.inner.state, self.inner.param_groups
        # The old state waits on the host, or the device would have to hold both.
        states = (each for each in self.inner.state.values() if isinstance(each, dict))
        parked = [(each, name, value.device) for each in states for name, value in each.items() if _is_large(value)]
        try:
            for state, name, _ in parked:
                state[name] = state[name].cpu()
            with self._standing_in():  # torch casts loaded state to the dtype that it sees.
                self.inner.load_state_dict(state_dict)
        except Exception as error:
            self.inner.state, self.inner.param_groups = before
            for state, name, device in parked:
                state[name] = state[name].to(device)
            raise ValueError(f"the wrapped optimizer's state is damaged, and nothing was loaded: {error!r}") from error

    def matching(self, *, has_set: bool) -> Matching:
        return Matching(
            has_set=has_set,
            has_decoupled_decay=any(map(_has_decoupled_decay, self.inner.param_groups, self._traits)),
            sensitivities=[traits.sensitivity for traits in self._traits],
        )

    def idle_factor(self, index: int, stride: Stride | None, damping: float, job_steps: float) -> float:
        """Return what, before this step's decoupled decay, leaves a value decayed by `job_steps`. With none it is 0.

        Mixing cannot keep such values at the job's pace, since their changes are too small to survive rounding.
        """
        group, traits = self.inner.param_groups[index], self._traits[index]
        if stride is None or not _has_decoupled_decay(group, traits):
            return 0.0
        decay = float(group["lr"]) * float(group["weight_decay"])
        own = decay * self._shortening(traits, damping) * math.prod(stride.factors(traits.sensitivity))
        return (1 - decay) ** job_steps / (1 - own) if max(decay, own) < 1 else 0.0

    def ridge(self, index: int) -> float:
        """Return the factor on x in the gradient that this group's weight decay adds, for the tracker to know."""
        group = self.inner.param_groups[index]
        decay = float(group.get("weight_decay") or 0.0) if self._traits[index].decay_is_gradient else 0.0
        return decay + float(group.get("lambd", 0.0))  # ASGD has both.

    def _shortening(self, traits: Traits, damping: float) -> float:
        return damping * (warm_up(self._steps_since_joining) if traits.sensitivity else 1)

    @contextlib.contextmanager
    def _lengthened(self, stride: Stride | None, damping: float) -> Iterator[None]:
        """Scale lr, and not the move: some optimizers keep a second copy of the parameters.

        A rank's own parameters share their groups with the others, so their moves are scaled back.
        """
        groups = self.inner.param_groups
        before = [{key: value for key, value in group.items() if key in ("lr", "weight_decay")} for group in groups]
        self._steps_since_joining += 1
        try:
            for group, traits in zip(groups, self._traits, strict=True):
                if (factor := self._shortening(traits, damping)) != 1:
                    group["lr"] = group["lr"] * factor
                if stride is not None:
                    on_lr, on_decay = stride.factors(traits.sensitivity)
                    group["lr"] = group["lr"] * on_lr
                    if _has_decoupled_decay(group, traits):
                        group["weight_decay"] = group["weight_decay"] * on_decay
            starts = [param.clone() for _, param in self._local]
            yield
            for (index, param), start in zip(self._local, starts, strict=True):
                if groups[index]["lr"] != before[index]["lr"]:
                    param.lerp_(start, 1 - float(before[index]["lr"] / groups[index]["lr"]))
        finally:
            for group, values in zip(groups, before, strict=True):
                group.update(values)

    @contextlib.contextmanager
    def _standing_in(self) -> Iterator[None]:
        """Hide the user's gradients and narrow values, and put them back untouched."""
        gradients = [param.grad for param in self._params]
        values = {param: param.data for param in self.stand_ins}
        grad_dtypes: dict[Any, torch.dtype] = {}
        try:
            for param in self._params:
                param.grad = None
            for param, stand_in in self.stand_ins.items():
                param.data = stand_in
            for param in self._fed:
                if (dtype := getattr(param, "grad_dtype", None)) not in (None, self._dtype):
                    grad_dtypes[param], param.grad_dtype = dtype, None  # type: ignore[assignment]
            yield
        finally:
            for param, value in values.items():
                param.grad, param.data = None, value
            for param, dtype in grad_dtypes.items():
                param.grad, param.grad_dtype = None, dtype
            for param, gradient in zip(self._params, gradients, strict=True):
                param.grad = gradient


def _start_late_momenta(sgd: optim.SGD) -> None:
    """Fused SGD fails on a parameter whose first gradient comes after the others'."""
    for group in sgd.param_groups:
        for param in group["params"] if group.get("fused") and group["momentum"] else ():
            if param.grad is not None and sgd.state[param].get("momentum_buffer") is None:
                sgd.state[param]["momentum_buffer"] = torch.zeros_like(param)


def _is_large(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0 and is_plain(local(value))


def _has_decoupled_decay(group: dict[str, Any], traits: Traits) -> bool:
    return bool(group.get("weight_decay")) and not traits.decay_is_gradient
