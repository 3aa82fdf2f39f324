"""Argument checks whose errors name the argument."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import torch


def number(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float if it lies in `interval`, which is written like "[0, 1)"."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    result = float(value)
    on_closed_end = (result == low and interval[0] == "[") or (result == high and interval[-1] == "]")
    if math.isnan(result) or not (low < result < high or on_closed_end):
        raise ValueError(f"{name} must be in {interval}, got {value!r}")
    return result


def integer(name: str, value: Any, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def choice(name: str, value: Any, *options: Any) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def listed(given: Any, kind: Any, complaint: str) -> list[Any]:
    """Return none, one or several of a `kind` as a list."""
    is_one = isinstance(given, torch.Tensor | torch.nn.Module) or not isinstance(given, Iterable)
    found = [] if given is None else [given] if is_one else list(given)
    if not all(isinstance(each, kind) for each in found):
        raise TypeError(complaint)
    return found


def name_ranks(ranks: Iterable[int]) -> str:
    """Return "rank 1" or "ranks 1, 2", for messages."""
    ordered = sorted(ranks)
    return ("rank " if len(ordered) == 1 else "ranks ") + ", ".join(map(str, ordered))


def has_shape(value: Any, shape: Any) -> bool:
    """Check JSON data. A shape is a type, `[item]`, `{str: item}` for any keys, or a dict of the keys it must have.

    Integers must be counts, and `float` admits any number.
    """
    if isinstance(shape, list):
        return isinstance(value, list) and all(has_shape(item, shape[0]) for item in value)
    if isinstance(shape, dict) and str in shape:
        return isinstance(value, dict) and all(has_shape(item, shape[str]) for item in value.values())
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(key in value and has_shape(value[key], shape[key]) for key in shape)
    if type(value) is int:
        return shape in (int, float) and 0 <= value < 1 << 53
    return type(value) is shape
