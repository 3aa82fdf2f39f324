"""The compiled loops, if the install could build them. ctypes releases the interpreter lock around each call."""

import ctypes
import importlib.util
import os

import torch  # Its OpenMP runtime must be loaded first, so that the loops share its threads.

from .operands import PLAIN_TYPES

_DTYPES = torch.float32, torch.float64
_INT, _INDEX, _ADDRESS = ctypes.c_int, ctypes.c_int64, ctypes.c_void_p
_SIGNATURES = {
    "step_pass": (_INT, _INT, _ADDRESS, _ADDRESS, _ADDRESS, _INDEX, _ADDRESS, _INDEX, _INT),
    "all_finite": (_ADDRESS, _INDEX, _INT),
    "encode_values": (_INT, _INT, _INT, _ADDRESS, _ADDRESS, _INDEX, _ADDRESS, _INT),
    "decode_values": (_INT, _INT, _INT, _ADDRESS, _ADDRESS, _INDEX, _INT),
    "are_sound": (_ADDRESS, _INDEX, _INT),
}


def _load() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"{__package__}._loops")
    if spec is None or os.environ.get("ASYDAGP_COMPILED") == "0":
        return None
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError:  # It was built for another machine.
        return None
    for name, arguments in _SIGNATURES.items():
        getattr(library, name).argtypes = arguments
    return library


loops = _load()


def address(buffer: memoryview) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


def can_read(tensor: torch.Tensor) -> bool:
    is_plain = type(tensor) in PLAIN_TYPES and not tensor.is_neg()
    return is_plain and tensor.is_cpu and tensor.dtype in _DTYPES and tensor.is_contiguous()
