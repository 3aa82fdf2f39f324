"""For each part of the method, the name to patch and a stand-in that turns the part off."""

import contextlib
from typing import Any
from unittest import mock

from torch_asydagp.method.extrapolation import Weights, weights

_METHOD = "torch_asydagp.method"

ABLATIONS: dict[str, tuple[str, Any]] = {
    "theta": (f"{_METHOD}.policy.choose_theta", lambda *_, **__: 0.0),
    "trust": (f"{_METHOD}.policy.trust", lambda *_: 1.0),
    "heterogeneity": (f"{_METHOD}.heterogeneity.Heterogeneity.unlikeness", 0.0),
    "eta": (f"{_METHOD}.policy.eta_for", lambda eta, *_: eta),
    "mixing-ahead": (f"{_METHOD}.policy.weights", lambda *given: Weights(0.0, weights(*given).move)),
    "move-ahead": (f"{_METHOD}.policy.weights", lambda mixing, _, *rest: weights(mixing, 0.0, *rest)),
    "noise-ratio": (f"{_METHOD}.noise_scale.NoiseScale.ratio", lambda *_: 1.0),
    "timing": (f"{_METHOD}.odometer._REPAID_A_STEP", 1e-9),
    "tracking": (f"{_METHOD}.policy.tracking", lambda *_: 1.0),
    "damping": (f"{_METHOD}.policy.damping", lambda *_: 1.0),
}


def without(part: str) -> contextlib.AbstractContextManager:
    """Turn `part` off in this process. An empty name leaves the method whole."""
    return mock.patch(*ABLATIONS[part]) if part else contextlib.nullcontext()
