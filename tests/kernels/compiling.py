"""Compile Triton's kernels for a GPU that is not there, with the arguments that real calls give them.

Run it with the card's number, such as 90, and how many random steps to compile. It prints what each kernel takes.
"""

import json
import re
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from tests.support.random_step import take_random_step
from torch_asydagp.kernels import codecs, fused, step

COMPILED = {}


def compile_only(kernel, programs, device, *arguments):
    result = kernel.warmup(*arguments, grid=(programs,), **fused.OPTIONS)
    COMPILED[result.hash] = result


def describe(kernel):
    with tempfile.NamedTemporaryFile() as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups())
    target = re.search(r"\.target sm_(\d+)", kernel.asm["ptx"])[1]
    return {"name": kernel.name, "target": int(target), "registers": registers, "stack": stack}


def main(card, steps):
    target = GPUTarget("cuda", card, 32)
    driver = {"get_current_target": lambda: target, "get_current_device": lambda: 0, "get_current_stream": lambda _: 0}
    triton.runtime.driver.set_active(SimpleNamespace(**driver))
    fused.serves, fused.launch = lambda device: True, compile_only
    for dtype in (torch.float32, torch.float64):
        for bits in (16, 8, 4, 2):
            codecs.warm_up(bits, dtype, torch.device("cpu"))
            before, vector = len(COMPILED), torch.zeros(1000, dtype=dtype)
            for where, is_first in ((slice(0, 1), False), (slice(64, 1000), True), (slice(128, 256), False)):
                coded = torch.zeros(2, codecs.coded_size(where.stop - where.start, bits), dtype=torch.uint8)[1]
                codecs.encode_on_device(vector, vector, where, bits, is_first, coded)
                codecs.decode_on_device(coded, vector, where, bits, is_first)
            assert len(COMPILED) == before, "the service thread would have to compile"
    for seed in range(steps):
        take_random_step(step, seed, (torch.float64, torch.float32)[seed % 2], [(4, 3)], is_any=True)
    print(json.dumps(list(map(describe, COMPILED.values()))))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
