"""The buffers that gloo reads and writes.

On the wire a packet is its size as an int64, its ciphertext, and a mark. gloo fills a buffer front to back, so a
packet has arrived once its mark shows. No two packets have one mark, so only the size needs clearing.
"""

import ctypes
import mmap
import struct
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

_WORD = struct.Struct("<Q")
_CONTENTS = 64  # Where they start in the mapping: on a cache line, just after the size.
_BOUNDLESS = 1 << 46
BLANK = (1 << 64) - 1  # The size, until gloo begins to write.


class MalformedError(ValueError):
    """A peer has sent what no healthy rank of this job sends."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise MalformedError(complaint)


class Packet:
    """Room for `capacity` bytes, of which `size` are in use. Pages that are never written cost no memory."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.size = capacity, 0
        self._end = -(-(_CONTENTS + capacity + _WORD.size) // mmap.PAGESIZE) * mmap.PAGESIZE
        self._memory = mmap.mmap(-1, self._end + mmap.PAGESIZE, mmap.MAP_PRIVATE)
        self._array = np.frombuffer(self._memory, np.uint8, self._end)
        self.raw = self._array[_CONTENTS:].data
        self.stated_size = self._array[_CONTENTS - _WORD.size : _CONTENTS].data.cast("Q")
        self._framed: Tensor | None = None

    def tensor(self, start: int, stop: int) -> Tensor:
        return torch.from_numpy(self._array[_CONTENTS + start : _CONTENTS + stop])

    def framed(self, size: int, mark: int) -> Tensor:
        """Return all that is to be sent."""
        if self._framed is None or size != self.size:
            self.size, self._framed = size, self.tensor(-_WORD.size, size + _WORD.size)
        self.stated_size[0] = size
        _WORD.pack_into(self.raw, size, mark)
        return self._framed

    def shows(self, mark: int) -> bool:
        size = self.stated_size[0]
        if size > self.capacity or _WORD.unpack_from(self.raw, size)[0] != mark:
            return False
        self.size = size
        return True

    @cached_property
    def landing(self) -> Tensor:
        """The tensor to post. Nothing but gloo may touch it.

        gloo aborts the process if a message is longer than the posted tensor. So this one claims to have no end,
        and a page that cannot be written follows the real room. The kernel then fails the read, and gloo the link.
        """
        guard = ctypes.c_void_p(self._array.ctypes.data + self._end)
        if ctypes.CDLL(None, use_errno=True).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0):
            raise OSError(ctypes.get_errno(), "cannot protect the page after a receive buffer")
        start = self._array[_CONTENTS - _WORD.size :]
        return torch.from_numpy(np.lib.stride_tricks.as_strided(start, (_BOUNDLESS,), (1,)))
