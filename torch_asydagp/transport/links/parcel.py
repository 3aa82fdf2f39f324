"""Messages that must arrive: a JSON label and raw tensors. Nothing from a peer is ever unpickled."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .wire import Packet

_ALIGNMENT = 16
_serials = itertools.count()


class Parcel:
    def __init__(self, tensor_bytes: int, label_bytes: int) -> None:
        self.sizes = tensor_bytes, label_bytes
        self.packet = Packet(tensor_bytes + label_bytes)
        self.serial = next(_serials)
        self.label: dict[str, Any] = {}

    @classmethod
    def pack(cls, label: dict[str, Any], tensors: Sequence[Tensor] = ()) -> "Parcel":
        text = json.dumps(label).encode()
        parcel = cls(packed_size(tensors), len(text))
        parcel.packet.raw[parcel.sizes[0] : -1] = text
        parcel.label = label
        for slot, tensor in zip(parcel.tensors(tensors), tensors, strict=True):
            slot.copy_(tensor.detach())
        return parcel

    def read_label(self) -> None:
        self.label = json.loads(bytes(self.packet.raw[self.sizes[0] : -1]))

    def tensors(self, like: Sequence[Tensor]) -> list[Tensor]:
        """Return views of the contents, which have the shapes and dtypes of `like`."""
        views, start = [], 0
        for tensor in like:
            views.append(self.packet.bytes[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape))
            start += packed_size([tensor])
        return views


def packed_size(tensors: Sequence[Tensor]) -> int:
    return sum(-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors)
