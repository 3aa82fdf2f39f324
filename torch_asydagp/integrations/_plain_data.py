"""A framework's state as bytes, with nothing to unpickle."""

import collections
import contextlib
import json
import os
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, set)}
_MAPPINGS = {kind.__name__: kind for kind in (collections.Counter, dict)}


def pack(value: Any) -> bytes:
    """A mapping's entries that are no plain data are left out."""
    tensors: dict[str, Tensor] = {}
    text = bytearray(json.dumps(_encode(value, tensors)).encode())
    return safetensors.torch.save({**tensors, "json": torch.frombuffer(text, dtype=torch.uint8)})


def unpack(raw: bytes) -> Any:
    try:
        tensors = safetensors.torch.load(raw)
        return _decode(json.loads(tensors["json"].numpy().tobytes()), tensors)
    except (ValueError, TypeError, KeyError, safetensors.SafetensorError) as error:
        raise ValueError(f"another rank's state is damaged: {error!r}") from None


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, np.generic | os.PathLike):
        value = value.item() if isinstance(value, np.generic) else os.fspath(value)
    if isinstance(value, bool | int | float | str | None):
        return value
    if isinstance(value, Tensor):
        tensors[name := str(len(tensors))] = value.detach().to("cpu", copy=True).contiguous()
        return ["tensor", name]
    for name, kind in _CONTAINERS.items():
        if isinstance(value, kind):
            return [name, [_encode(each, tensors) for each in value]]
    for name, mapping in _MAPPINGS.items():
        if isinstance(value, mapping):
            entries = []
            for entry in value.items():
                with contextlib.suppress(TypeError):
                    entries.append([_encode(each, tensors) for each in entry])
            return [name, entries]
    raise TypeError(f"{type(value).__name__} is no plain data")


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(value, list):
        return value
    kind, parts = value
    if kind == "tensor":
        return tensors[parts]
    if kind in _MAPPINGS:
        return _MAPPINGS[kind]({_decode(key, tensors): _decode(item, tensors) for key, item in parts})
    return _CONTAINERS[kind](_decode(each, tensors) for each in parts)
