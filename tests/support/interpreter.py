"""Running Triton's kernels on the CPU, and counting the bytes that they move."""

import threading
from collections import Counter

import numpy as np
from triton.runtime.interpreter import interpreter_builder

MOVED = Counter()  # By kernel. Scalars are left out: a GPU keeps those few in its cache.
_lock, _running = threading.Lock(), [""]  # The interpreter patches the language while it runs.


def launch(kernel, programs, device, *arguments):
    with _lock, np.errstate(all="ignore"):
        _running[0] = kernel.fn.__name__
        kernel[(programs,)](*arguments)


def _count(name, mask_at):
    def access(pointers, *arguments, **options):
        if pointers.data.size > 1:
            width = max(1, pointers.get_element_ty().primitive_bitwidth // 8)
            MOVED[_running[0]] += width * int(np.count_nonzero(arguments[mask_at].data))
        return usual(pointers, *arguments, **options)

    usual = getattr(interpreter_builder, name)
    setattr(interpreter_builder, name, access)


_count("create_masked_load", 0)
_count("create_masked_store", 1)
