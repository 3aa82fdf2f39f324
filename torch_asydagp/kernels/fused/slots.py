"""The table by which one launch reaches any number of parameters, and how a program reads it.

A slot's row has its numbers, and then a *locator* for each of its values, gradient and target. That is an address,
the last two of three sizes, and three strides. Each program takes a chunk of one slot, a few lanes at a time.
"""

import functools
import struct

import torch
import triton
import triton.language as tl

from .floats import from_bfloat16, to_bfloat16

CHUNK, LANES = tl.constexpr(8192), tl.constexpr(512)
FIRST_CHUNK, START, COUNT, IS_TRAINED, PLACE, TERMS, CLIP, VALUES = map(tl.constexpr, range(8))
GRADIENT, TARGET, ROW = (tl.constexpr(VALUES.value + 6 * count) for count in (1, 2, 3))
DTYPES = {torch.float16: tl.float16, torch.bfloat16: tl.bfloat16, torch.float32: tl.float32, torch.float64: tl.float64}
IN_ORDER = struct.pack("5q", 1, 1, 1, 0, 0)


@functools.cache
def axes_of(shape: torch.Size, strides: tuple[int, ...]) -> bytes | None:
    """Return a locator without its address, or None if three axes will not do."""
    axes: list[tuple[int, int]] = []
    for size, stride in zip(shape, strides, strict=True):
        if axes and axes[-1][1] == size * stride:
            axes[-1] = axes[-1][0] * size, stride
        elif size > 1:
            axes.append((size, stride))
    if len(axes) > 3 or shape.numel() >= 1 << 31:
        return None
    sizes, steps = zip(*[(1, 0)] * (3 - len(axes)), *axes, strict=True)
    return struct.pack("5q", *sizes[1:], *steps)


@triton.jit
def find(table: tl.tensor, slots: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return the row of this program's slot, and the ends of its chunk within that."""
    chunk, low, high = tl.program_id(0), slots * 0, slots
    while high - low > 1:
        middle = (low + high) // 2
        is_before = tl.load(table + middle * ROW + FIRST_CHUNK) <= chunk
        low, high = tl.where(is_before, middle, low), tl.where(is_before, high, middle)
    row = table + low * ROW
    first = (chunk - tl.load(row + FIRST_CHUNK)) * CHUNK
    return row, first, tl.minimum(first + CHUNK, tl.load(row + COUNT))


@triton.jit
def read(
    locator: tl.tensor,
    index: tl.tensor,
    mask: tl.tensor,
    stored: tl.constexpr,
    dtype: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> tl.tensor:
    """A tensor that is missing reads as zeros."""
    values = tl.load(_pointers(locator, index, stored, IS_STRIDED), mask & (tl.load(locator) != 0), 0)
    return from_bfloat16(values, dtype) if stored == tl.bfloat16 else values.to(dtype)


@triton.jit
def write(
    locator: tl.tensor,
    index: tl.tensor,
    mask: tl.tensor,
    values: tl.tensor,
    stored: tl.constexpr,
    IS_STRIDED: tl.constexpr,
) -> None:
    narrow = to_bfloat16(values).to(tl.int16) if stored == tl.bfloat16 else _cast(values, stored)
    tl.store(_pointers(locator, index, stored, IS_STRIDED), narrow, mask)


@triton.jit
def rounded(values: tl.tensor, stored: tl.constexpr) -> tl.tensor:
    """Return what `read` would, after `write`."""
    if stored == tl.bfloat16:
        result = from_bfloat16(to_bfloat16(values), values.dtype)
    else:
        result = _cast(values, stored).to(values.dtype)
    return result


@triton.jit
def _cast(values: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """torch takes a double to a half by way of a float."""
    return (values.to(tl.float32) if dtype == tl.float16 else values).to(dtype)


@triton.jit
def _pointers(locator: tl.tensor, index: tl.tensor, stored: tl.constexpr, IS_STRIDED: tl.constexpr) -> tl.tensor:
    if IS_STRIDED:
        own, middle, last = index.to(tl.int32), tl.load(locator + 1).to(tl.int32), tl.load(locator + 2).to(tl.int32)
        line = own // last
        index = line // middle * tl.load(locator + 3) + line % middle * tl.load(locator + 4)
        index += own % last * tl.load(locator + 5)
    return tl.load(locator).to(tl.pointer_type(tl.int16 if stored == tl.bfloat16 else stored)) + index
