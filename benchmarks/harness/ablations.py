"""For each part of the method, the name to patch and a stand-in that turns the part off."""

import contextlib
from typing import Any
from unittest import mock

from torch_asydagp.method.extrapolation import Momenta

_METHOD = "torch_asydagp.method"

ABLATIONS: dict[str, tuple[str, Any]] = {
    "heterogeneity": (f"{_METHOD}.matching.Matching.unlikeness", 1.0),
    "mixing": (f"{_METHOD}.mixing.Mixing.owed", 0.0),
    "stride": (f"{_METHOD}.stride.Stride.factors", lambda stride, _: (stride.shortening, 1.0)),
    "extrapolation": (f"{_METHOD}.policy.Policy._momenta", lambda _, repeat, *rest: Momenta(repeat=repeat)),
    "damping": (f"{_METHOD}.damping.Damping.factor", lambda *_: 1.0),
}


def without(part: str) -> contextlib.AbstractContextManager:
    """Turn `part` off in this process. An empty name leaves the method whole."""
    return mock.patch(*ABLATIONS[part]) if part else contextlib.nullcontext()
