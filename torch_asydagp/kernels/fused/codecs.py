"""The twin of the reference in `kernels.codecs`, which describes the formats. Both give the same bytes and values.

A program takes some blocks as a cube: by block, by place in a byte, and by byte. At 16 bits a block has no step, and
two bytes for each value. A stretch is a batch, so its own indices fit in 32 bits.
"""

import triton
import triton.language as tl
from torch import Tensor

from .. import fused
from .floats import from_bfloat16, to_bfloat16

BLOCK, BLOCKS = tl.constexpr(64), tl.constexpr(16)
# One kernel for any stretch, so that the service thread never has to compile.
_jit = triton.jit(do_not_specialize=["start", "count", "is_first"], do_not_specialize_on_alignment=["coded"])


def encode(values: Tensor, conveyed: Tensor, where: slice, bits: int, is_first: bool, out: Tensor) -> None:
    _launch(encode_blocks, where, bits, is_first, out, values, conveyed)


def decode(coded: Tensor, held: Tensor, where: slice, bits: int, is_first: bool) -> None:
    _launch(decode_blocks, where, bits, is_first, coded, held)


def _launch(kernel: triton.JITFunction, where: slice, bits: int, is_first: bool, *tensors: Tensor) -> None:
    count = where.stop - where.start
    programs = -(-count // (BLOCK.value * BLOCKS.value))
    fused.launch(kernel, programs, tensors[0].device, *tensors, where.start, count, int(is_first), bits)


@triton.jit
def _cube(count: tl.tensor, BITS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """Return each block's index, each value's place in its byte and its byte in the block, and where it is."""
    PLACES: tl.constexpr = 1 if BITS == 16 else 8 // BITS
    block = (tl.program_id(0) * BLOCKS + tl.arange(0, BLOCKS))[:, None, None]
    place, byte = tl.arange(0, PLACES)[None, :, None], tl.arange(0, BLOCK // PLACES)[None, None, :]
    at = block * BLOCK + place * (BLOCK // PLACES) + byte
    return block, place, byte, at, at < count


@triton.jit
def _halves(coded: tl.tensor) -> tl.tensor:
    return coded.to(tl.pointer_type(tl.int16), bitcast=True)


@triton.jit
def _largest(values: tl.tensor) -> tl.tensor:
    """That of each block, and at least 0. Compared as integers, magnitudes keep their order and NaN is on top."""
    bits = values.to(tl.int32 if values.dtype == tl.float32 else tl.int64, bitcast=True)
    top = tl.max(tl.max(bits, 2, keep_dims=True), 1, keep_dims=True)
    return tl.maximum(top, 0).to(values.dtype, bitcast=True)


@triton.jit
def _signed_step(differences: tl.tensor, LEVELS: tl.constexpr) -> tl.tensor:
    dtype: tl.constexpr = differences.dtype
    is_bad = differences != differences
    up = _largest(tl.where(is_bad, float("inf"), differences))
    down = _largest(tl.where(is_bad, 0, differences * -1))
    longer, shorter = tl.full((), 2 / (LEVELS + 1), dtype), tl.full((), 2 / (LEVELS - 1), dtype)
    size = tl.maximum(tl.maximum(up, down) * longer, tl.minimum(up, down) * shorter)
    return tl.where(down > up, size * -1, size)


@_jit
def encode_blocks(
    coded: tl.tensor,
    values: tl.tensor,
    conveyed: tl.tensor,
    start: tl.int64,
    count: tl.tensor,
    is_first: tl.tensor,
    BITS: tl.constexpr,
) -> None:
    dtype: tl.constexpr = values.dtype.element_ty
    block, place, byte, at, inside = _cube(count, BITS)
    before = tl.load(conveyed + start + at, inside & (is_first == 0), 0)
    differences = tl.load(values + start + at, inside, 0) - before
    if BITS == 16:
        halves = to_bfloat16(differences)
        tl.store(_halves(coded) + at, halves.to(tl.int16), inside)
        change = from_bfloat16(halves, dtype)
    else:
        LEVELS: tl.constexpr = 1 << BITS
        halves = to_bfloat16(_signed_step(differences, LEVELS))
        step = from_bfloat16(halves, dtype)
        size, one = tl.maximum(tl.abs(step), tl.full((), 1e-37, dtype)), tl.where(halves >= 0x8000, -1, 1).to(dtype)
        inverse = tl.div_rn(one, size) if dtype == tl.float32 else one / size
        level = differences * inverse + (LEVELS - 1) / 2
        codes = tl.minimum(tl.where(level > 0, level, 0), LEVELS - 1).to(tl.int32)
        own, exists = coded + block * (2 + BLOCK * BITS // 8), block * BLOCK < count
        tl.store(_halves(own), halves.to(tl.int16), exists)
        tl.store(own + 2 + byte, tl.sum(codes << place * BITS, 1, keep_dims=True).to(tl.uint8), exists)
        change = (codes - (LEVELS // 2 - 1)).to(dtype) * step
    tl.store(conveyed + start + at, before + change, inside)


@_jit
def decode_blocks(
    coded: tl.tensor, held: tl.tensor, start: tl.int64, count: tl.tensor, is_first: tl.tensor, BITS: tl.constexpr
) -> None:
    dtype: tl.constexpr = held.dtype.element_ty
    block, place, byte, at, inside = _cube(count, BITS)
    before = tl.load(held + start + at, inside & (is_first == 0), 0)
    if BITS == 16:
        change = from_bfloat16(tl.load(_halves(coded) + at, inside, 0), dtype)
    else:
        own, exists = coded + block * (2 + BLOCK * BITS // 8), block * BLOCK < count
        codes = tl.load(own + 2 + byte, exists, 0).to(tl.int32) >> place * BITS & (1 << BITS) - 1
        change = (codes - ((1 << BITS) // 2 - 1)).to(dtype) * from_bfloat16(tl.load(_halves(own), exists, 0), dtype)
    tl.store(held + start + at, before + change, inside)
