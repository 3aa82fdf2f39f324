"""The twins for CUDA, in Triton. Importing any module of this folder imports that, so first ask `serves`."""

import functools
import os
import warnings
from typing import Any

import torch

OPTIONS = {"enable_fp_fusion": False}  # Each value is then rounded as torch and the C++ twin round it.


@functools.cache
def serves(device: torch.device) -> bool:
    """Triton comes with torch, but needs a C compiler when it runs, and a recent card. So it is tried once."""
    if device.type != "cuda" or os.environ.get("ASYDAGP_COMPILED") == "0":
        return False
    if os.environ.get("TRITON_INTERPRET", "0") != "0":  # It would read the device's addresses on the host.
        return False
    try:
        from . import codecs

        coded = torch.zeros(2, dtype=torch.uint8, device=device)
        codecs.decode(coded, torch.zeros(1, device=device, dtype=torch.float32), slice(0, 1), 16, True)
    except Exception as error:  # Each part of the tool chain has errors of its own.
        message = f"Triton cannot run on {device}, so plain torch takes the steps, several times more slowly: {error!r}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return False
    return True


def launch(kernel: Any, programs: int, device: torch.device, *arguments: Any) -> None:
    """On this thread's stream."""
    with torch.accelerator.device_index(device.index):
        kernel[(programs,)](*arguments, **OPTIONS)
