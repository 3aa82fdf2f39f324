"""Refusing gradients and parameters that would spoil a rank."""

import torch
from torch import Tensor

from ..kernels.operands import Flaws
from .layout import Layout, is_finite

DIVERGENCE_ADVICE = (
    "Lower lr: 0.5 / L is safe, and torch_asydagp.analysis.estimate_lr measures it. "
    "If you set rho, alpha, gamma or eta, leave them out"
)


def dense_gradients(layout: Layout) -> list[Tensor]:
    """Return this rank's part of each gradient, unless there is one that the messages cannot carry."""
    parts = [param.grad for _, param in layout.local if param.grad is not None and not param.grad.is_sparse]
    for entry in layout.entries:
        if (gradient := entry.param.grad) is not None:
            if gradient.layout != torch.strided:
                raise ValueError(
                    f"{entry.name} has a sparse gradient, but ASY-DAGP moves every value at each step. Use sparse=False"
                )
            parts.append(entry.part(gradient))
    return parts


def check_parameters(layout: Layout) -> None:
    if not is_finite(*(entry.param for entry in layout.entries)):
        name = next(entry.name for entry in layout.entries if not is_finite(entry.param))
        raise FloatingPointError(f"{name} holds NaN or infinite values; nothing was sent")


def check_gradients(layout: Layout) -> None:
    """Name the first that is not finite. This looks at them one by one."""
    names = {entry.param: entry.name for entry in layout.entries}
    for param, name in (names | {param: "a parameter of this rank's own" for _, param in layout.local}).items():
        if param.grad is not None and not is_finite(param.grad):
            raise FloatingPointError(
                f"the gradient of {name} is NaN or infinite; nothing was changed or sent. Check the data "
                f"and the loss. If the loss had been growing, training has diverged. {DIVERGENCE_ADVICE}"
            )


def describe_flaws(flaws: Flaws, layout: Layout) -> str:
    """Say what a device has found, and what it did about it."""
    if flaws.values:
        name = layout.entries[int(flaws.values) - 1].name
        return f"{name} held NaN or infinite values at an earlier step, which put the last finite ones back"
    return (
        f"the gradient of {layout.entries[int(flaws.gradient) - 1].name} was NaN or infinite at an earlier step, which "
        f"went without a gradient. Check the data and the loss. If the loss had been growing, training has diverged. "
        f"{DIVERGENCE_ADVICE}"
    )
