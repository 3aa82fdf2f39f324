"""A state dict as bytes, with nothing to unpickle."""

import base64
import collections
import json
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set)}
_MAPPINGS = {kind.__name__: kind for kind in (collections.Counter, dict)}


def as_bytes(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().contiguous().flatten().view(torch.uint8)


def from_bytes(raw: Tensor, like: Tensor) -> Tensor:
    return raw.view(like.dtype).view(like.shape) if like.numel() else torch.empty_like(like, device="cpu")


def pack(value: Any) -> Tensor:
    """A mapping's entries that are no plain data are left out."""
    return torch.frombuffer(bytearray(json.dumps(_encode(value)).encode()), dtype=torch.uint8)


def unpack(raw: Tensor) -> Any:
    try:
        return _decode(json.loads(raw.numpy().tobytes()))
    except (ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise ValueError(f"another rank's state is damaged: {error!r}") from None


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic | os.PathLike):
        value = value.item() if isinstance(value, np.generic) else os.fspath(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Tensor):
        text = base64.b64encode(as_bytes(value).numpy().data).decode()
        return ["tensor", [str(value.dtype).removeprefix("torch."), list(value.shape), text]]
    for name, kind in _CONTAINERS.items():
        if isinstance(value, kind):
            return [name, list(map(_encode, value))]
    for name, mapping in _MAPPINGS.items():
        if isinstance(value, mapping):
            return [name, [pair for pair in map(_encode_entry, value.items()) if pair]]
    raise TypeError(f"{type(value).__name__} is no plain data")


def _encode_entry(entry: tuple[Any, Any]) -> list[Any]:
    try:
        return list(map(_encode, entry))
    except TypeError:
        return []


def _decode(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, parts = value
    if kind == "tensor":
        dtype, shape, text = parts
        raw = torch.from_numpy(np.frombuffer(base64.b64decode(text), np.uint8).copy())
        return from_bytes(raw, torch.empty(shape, dtype=getattr(torch, dtype), device="meta"))
    if kind in _MAPPINGS:
        return _MAPPINGS[kind]({_decode(key): _decode(item) for key, item in parts})
    return _CONTAINERS[kind](map(_decode, parts))
