"""bfloat16 by its bits, since Triton's interpreter would round it in another way than a GPU."""

import triton
import triton.language as tl


@triton.jit
def to_bfloat16(values: tl.tensor) -> tl.tensor:
    """Return the bits, in an int32: to nearest, ties to even."""
    bits = values.to(tl.float32).to(tl.int32, bitcast=True)
    return tl.where(values != values, 0x7FC0, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16 & 0xFFFF)


@triton.jit
def from_bfloat16(bits: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    return (bits.to(tl.int32) << 16).to(tl.float32, bitcast=True).to(dtype)
