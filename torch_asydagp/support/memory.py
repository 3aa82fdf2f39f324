"""Allocating and filling tensors."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def cpu_zeros(length: int, dtype: torch.dtype) -> Tensor:
    """NumPy asks the kernel for huge pages and torch does not, which shows in every pass over the vector.

    Large ones come zeroed from the kernel, so this takes no time.
    """
    memory = np.zeros(length * dtype.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return torch.from_numpy(memory[start : start + length * dtype.itemsize]).view(dtype)


def overwrite(tensor: Tensor, values: Tensor) -> None:
    """Copy only what differs: a constant buffer may be an expanded view, which refuses any write."""
    if not torch.equal(tensor, values.to(tensor.device)):
        tensor.detach().copy_(values)


def written(tensor: Tensor) -> Callable[[], None]:
    """Return a function with which another thread waits for the work that this one has queued on `tensor`'s device.

    Each thread has a current stream of its own, and one stream does not wait for another.
    """
    if tensor.is_cpu:
        return lambda: None
    return torch.accelerator.current_stream(tensor.device).record_event().synchronize
