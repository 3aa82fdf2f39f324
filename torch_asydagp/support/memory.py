"""Allocating long vectors."""

import numpy as np
import torch
from torch import Tensor


def cpu_zeros(length: int, dtype: torch.dtype) -> Tensor:
    """NumPy asks the kernel for huge pages and torch does not, which shows in every pass over the vector."""
    memory = np.empty(length * dtype.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + length * dtype.itemsize]).view(dtype).zero_()
