"""Messages that must arrive: a JSON label and raw tensors. Nothing from a peer is ever unpickled.

A parcel travels in pieces, each after three int64: the sizes of the tensors and of the label, and its own offset.
"""

import itertools
import json
import struct
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.checks import has_shape
from ...support.memory import cpu_zeros, overwrite
from .packets import MalformedError, require

PIECE = struct.Struct("<3q")
_ALIGNMENT = 16
_LABELS: dict[str, dict[str, Any]] = {
    "send model": {"piece": int, "id": int, "holds": int},
    "model": {"piece": int, "id": int, "running": bool, "tally": [[int]]},
    "gossip": {"entries": list},
    "question": {"facts": dict, "count": int, "id": str, "view": str},
    "reply": {"facts": dict, "count": int, "id": str},
    "verdict": {"facts": dict, "count": int, "ranks": [int], "number": int, "repeats": str, "slice": int},
}
_serials = itertools.count()


class Parcel:
    def __init__(self, tensor_bytes: int, label_bytes: int) -> None:
        self.sizes = tensor_bytes, label_bytes
        self._bytes = cpu_zeros(tensor_bytes + label_bytes, torch.uint8)
        self.raw = self._bytes.numpy().data
        self.serial = next(_serials)
        self.label: dict[str, Any] = {}

    @classmethod
    def pack(cls, label: dict[str, Any], tensors: Sequence[Tensor] = ()) -> "Parcel":
        text = json.dumps(label).encode()
        parcel = cls(packed_size(tensors), len(text))
        parcel.raw[parcel.sizes[0] :], parcel.label = text, label
        for slot, tensor in zip(parcel.tensors(tensors), tensors, strict=True):
            slot.copy_(tensor.detach())
        return parcel

    def read_label(self) -> None:
        try:
            label = json.loads(bytes(self.raw[self.sizes[0] :]))
        except (ValueError, RecursionError):
            raise MalformedError("a parcel's label is not JSON") from None
        require(has_shape(label, {"kind": str}) and label["kind"] in _LABELS, "a parcel of no known kind")
        require(has_shape(label, _LABELS[label["kind"]]), f"a {label['kind']}'s label lacks its fields")
        self.label = label

    def holds(self, like: Sequence[Tensor]) -> bool:
        return self.sizes[0] == packed_size(like)

    def tensors(self, like: Sequence[Tensor]) -> list[Tensor]:
        """Return views of the contents, which have the shapes and dtypes of `like`."""
        views, start = [], 0
        for tensor in like:
            views.append(self._bytes[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape))
            start += packed_size([tensor])
        return views

    def copy_to(self, tensors: Sequence[Tensor]) -> None:
        for own, given in zip(tensors, self.tensors(tensors), strict=True):
            overwrite(own, given)


class Assembler:
    """Puts parcels together, if their tensors and labels are within these many bytes."""

    def __init__(self, most_tensor_bytes: int, most_label_bytes: int) -> None:
        self._most = most_tensor_bytes, most_label_bytes
        self._parcel: Parcel | None = None
        self._filled = 0

    @property
    def is_begun(self) -> bool:
        return self._parcel is not None

    def add(self, piece: memoryview) -> Parcel | None:
        """Return the parcel that this piece completes. A first piece replaces a parcel that was given up."""
        require(len(piece) > PIECE.size, "a parcel's piece is empty")
        tensor_bytes, label_bytes, offset = PIECE.unpack_from(piece)
        if not offset:
            require(0 <= tensor_bytes <= self._most[0] and 0 < label_bytes <= self._most[1], "a parcel's size is false")
            self._parcel, self._filled = Parcel(tensor_bytes, label_bytes), 0
        parcel, stop = self._parcel, offset + len(piece) - PIECE.size
        if parcel is None or (*parcel.sizes, self._filled) != (tensor_bytes, label_bytes, offset):
            raise MalformedError("a parcel's piece is out of order")
        require(stop <= len(parcel.raw), "a parcel is longer than it states")
        parcel.raw[offset:stop], self._filled = piece[PIECE.size :], stop
        if stop < len(parcel.raw):
            return None
        self._parcel = None
        parcel.read_label()
        return parcel


def packed_size(tensors: Sequence[Tensor]) -> int:
    return sum(-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors)
