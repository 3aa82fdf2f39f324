"""Allocating, filling and comparing tensors."""

import functools
import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

_LEAST_PIECE_BYTES, _USUAL_PIECES = 4 << 20, 64
_KEYS, _DEVICE_ROWS = 1 << 16, 16


def cpu_zeros(length: int, dtype: torch.dtype) -> Tensor:
    """NumPy asks the kernel for huge pages and torch does not, which shows in every pass over the vector.

    Large ones come zeroed from the kernel, so this takes no time.
    """
    memory = np.zeros(length * dtype.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + length * dtype.itemsize]).view(dtype)


def zeros(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return cpu_zeros(length, dtype) if device.type == "cpu" else torch.zeros(length, dtype=dtype, device=device)


def pinned(*shape: int, dtype: torch.dtype = torch.uint8) -> Tensor:
    """torch keeps such memory for reuse, and not before the copies from it and to it have ended."""
    return torch.empty(shape, dtype=dtype, device="cpu", pin_memory=True)


def upload(contents: bytes, device: torch.device) -> Tensor:
    """Return the bytes on that device, without waiting for it."""
    host = cpu_zeros(len(contents), torch.uint8) if device.type == "cpu" else pinned(len(contents))
    host.numpy().data[:] = contents
    return host.to(device, non_blocking=True)


def copy_all(pairs: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Copy each second tensor to its first. One pair of another kind would cost CUDA a launch for every pair."""
    kinds = defaultdict(list)
    for into, source in pairs:
        kinds[into.dtype, source.dtype, into.is_contiguous() and source.is_contiguous()].append((into, source))
    for kind in kinds.values():
        torch._foreach_copy_([into for into, _ in kind], [source for _, source in kind])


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
    """Return a checksum of the values, by which two ranks can tell that they need not send them.

    It is the same on any device, and only a number for each 256 kB leaves that: its words' dot product with fixed keys.
    """
    rooms, sums = dict[torch.device, tuple[Tensor, Tensor]](), list[Tensor]()
    for tensor in filter(torch.numel, tensors):
        if tensor.device not in rooms:  # Reused, since a new one for each part would fragment the host's heap.
            keys = _keys().to(tensor.device)
            rooms[tensor.device] = keys, keys.new_empty(_KEYS * (1 if tensor.is_cpu else _DEVICE_ROWS))
        raw, (keys, room) = tensor.detach().contiguous().view(-1).view(torch.uint8), rooms[tensor.device]
        if len(raw) % 4 or raw.storage_offset() % 4:
            raw = torch.cat([raw, raw.new_zeros(-len(raw) % 4)])
        for words in raw.view(torch.int32).split(len(room)):
            width = min(_KEYS, len(words))
            padded = room[: len(words) + -len(words) % width]
            padded[: len(words)].copy_(words)
            padded[len(words) :].zero_()
            sums.append(padded.view(-1, width).mul_(keys[:width]).sum(1))
    return checksum(sums)


def checksum(tensors: Sequence[Tensor]) -> int:
    """Return the CRC of their bytes, all of which come to the host."""
    total = 0
    for tensor in filter(torch.numel, tensors):
        total = zlib.crc32(bytes_of(tensor), total)
    return total


@functools.cache
def _keys() -> Tensor:
    return torch.from_numpy(np.frombuffer(hashlib.shake_128().digest(8 * _KEYS), np.int64).copy())


def bytes_of(tensor: Tensor) -> memoryview:
    """Not by `numpy()`, after which the tensor could never be resized."""
    return np.from_dlpack(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8)).data
