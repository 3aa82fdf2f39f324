"""Allocating, filling and comparing tensors."""

import zlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_LEAST_PIECE_BYTES, _USUAL_PIECES = 4 << 20, 64


def cpu_zeros(length: int, dtype: torch.dtype) -> Tensor:
    """NumPy asks the kernel for huge pages and torch does not, which shows in every pass over the vector.

    Large ones come zeroed from the kernel, so this takes no time.
    """
    memory = np.zeros(length * dtype.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + length * dtype.itemsize]).view(dtype)


def zeros(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return cpu_zeros(length, dtype) if device.type == "cpu" else torch.zeros(length, dtype=dtype, device=device)


def overwrite(tensor: Tensor, values: Tensor) -> None:
    """Copy only what differs: a constant buffer may be an expanded view, which refuses any write."""
    if not torch.equal(tensor, values.to(tensor.device)):
        tensor.data.copy_(values)  # A backward pass may be pending on it.


def in_pieces(tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    """Return views of the tensors, cut between rows and gathered into pieces that are worth a round trip each."""
    most = max(_LEAST_PIECE_BYTES, sum(tensor.nbytes for tensor in tensors) // _USUAL_PIECES)
    pieces: list[list[Tensor]] = []
    room = -1
    for tensor in map(Tensor.detach, tensors):
        for part in tensor.chunk(-(-tensor.nbytes // most)) if tensor.nbytes > most else [tensor]:
            if part.nbytes > room:
                pieces.append([])
                room = most
            pieces[-1].append(part)
            room -= part.nbytes
    return pieces


def fingerprint(tensors: Sequence[Tensor]) -> int:
    """Return a checksum of the values, by which two ranks can tell that they need not send them."""
    total = 0
    for tensor in filter(torch.numel, tensors):
        total = zlib.crc32(bytes_of(tensor), total)
    return total


def bytes_of(tensor: Tensor) -> memoryview:
    """Not by `numpy()`, after which the tensor could never be resized."""
    return np.from_dlpack(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8)).data
