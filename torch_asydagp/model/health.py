"""Refusing gradients and parameters that would spoil a rank."""

import torch

from .layout import Layout, is_finite

DIVERGENCE_ADVICE = (
    "Lower lr: 0.5 / L is safe, and torch_asydagp.analysis.estimate_lr measures it. "
    "If you set rho, alpha, gamma or eta, leave them out"
)


def check_gradients(layout: Layout, *, parameters_too: bool) -> None:
    """Refuse, before anything changes, what would spoil this rank's state or its neighbours'."""
    gradients = {name: param.grad for param, name, _, _ in layout.entries if param.grad is not None}
    for name, gradient in gradients.items():
        if gradient.layout != torch.strided:
            raise ValueError(
                f"{name} has a sparse gradient, but ASY-DAGP moves every value at each step. Use sparse=False"
            )
    # With nothing wrapped, a bad parameter shows in the step's norm, before it can do harm.
    params = [entry.param for entry in layout.entries] if parameters_too else []
    if not is_finite(*gradients.values(), *params):
        check_parameters(layout)
        name = next(name for name, gradient in gradients.items() if not is_finite(gradient))
        raise FloatingPointError(
            f"the gradient of {name} is NaN or infinite; nothing was changed or sent. Check the data "
            f"and the loss. If the loss had been growing, training has diverged. {DIVERGENCE_ADVICE}"
        )
    for name, param in layout.frozen:
        if param.requires_grad and param.grad is not None:
            raise RuntimeError(
                f"{name} was frozen when the optimizer was made, so the messages have no room for it. "
                "Call finish() and make a new AsyDAGP on every rank"
            )


def check_parameters(layout: Layout) -> None:
    if not is_finite(*(entry.param for entry in layout.entries)):
        name = next(entry.name for entry in layout.entries if not is_finite(entry.param))
        raise FloatingPointError(f"{name} holds NaN or infinite values; nothing was sent")
