"""Writing a stretch of a vector in a given number of bits a value, with error feedback.

In 32 or 64 bits the values go as they are. In fewer, what goes is their difference from `conveyed`, which both ends
then add it to: in 16 bits as bfloat16, and under 16 in blocks of 64. A block is a bfloat16 step, and for each value a
whole multiple of it, from 1 - 2^bits / 2 to 2^bits / 2. The step's sign puts the longer side where the block needs it.
The error is then about 2^-bits of the block's largest difference, and a value that has not changed stays as it is.
A level times a step is exact, so the two ends get equal values on any hardware.
"""

import importlib
from typing import Any

import torch
from torch import Tensor

from . import compiled, fused

BLOCK = 64
_ABSURD = 2.0**100  # No sum of smaller values overflows.
_FLOATS = {16: torch.bfloat16, 32: torch.float32, 64: torch.float64}


def coded_size(count: int, bits: int) -> int:
    """Return the bytes for `count` values. Coded bytes can be cut after any whole number of blocks."""
    return count * bits // 8 if bits >= 16 else -(-count // BLOCK) * (2 + BLOCK * bits // 8)


def encode(values: Tensor, conveyed: Tensor | None, where: slice, bits: int, is_first: bool, out: memoryview) -> None:
    """Code a stretch of `values`, on the CPU. With `is_first`, nothing has been conveyed of it yet."""
    if compiled.loops is None:
        encode_reference(values, conveyed, where, bits, is_first, _tensor(out))
        return
    width, count = values.element_size(), where.stop - where.start
    starts = (None if each is None else each.data_ptr() + where.start * width for each in (values, conveyed))
    compiled.loops.encode_values(width, bits, is_first, *starts, count, compiled.address(out), torch.get_num_threads())


def decode(coded: memoryview, held: Tensor, where: slice, bits: int, is_first: bool) -> None:
    """Do to a stretch of `held`, on the CPU, what `encode` did to `conveyed`."""
    if compiled.loops is None:
        decode_reference(_tensor(coded), held, where, bits, is_first)
        return
    width, count = held.element_size(), where.stop - where.start
    start = held.data_ptr() + where.start * width
    compiled.loops.decode_values(width, bits, is_first, compiled.address(coded), start, count, torch.get_num_threads())


def is_sound(coded: memoryview, bits: int) -> bool:
    """Whether decoding gives finite values. Under 16 bits it takes only a look at the steps."""
    if compiled.loops is not None:
        return bool(compiled.loops.are_sound(compiled.address(coded), len(coded), bits))
    numbers = _tensor(coded).view(_FLOATS[bits]) if bits >= 16 else _split(_tensor(coded), bits)[0]
    return bool(numbers.abs().max() < _ABSURD)


def encode_on_device(
    values: Tensor, conveyed: Tensor | None, where: slice, bits: int, is_first: bool, out: Tensor
) -> None:
    encode_ = _fused().encode if bits <= 16 and fused.serves(out.device) else encode_reference
    encode_(values, conveyed, where, bits, is_first, out)


def decode_on_device(coded: Tensor, held: Tensor, where: slice, bits: int, is_first: bool) -> None:
    decode_ = _fused().decode if bits <= 16 and fused.serves(held.device) else decode_reference
    decode_(coded, held, where, bits, is_first)


def warm_up(bits: int, dtype: torch.dtype, device: torch.device) -> None:
    """Compile now what the service thread will launch, which would meanwhile send no heartbeats."""
    if fused.serves(device):
        values, where = torch.zeros(BLOCK, dtype=dtype, device=device), slice(0, BLOCK)
        coded = torch.empty(coded_size(BLOCK, bits), dtype=torch.uint8, device=device)
        encode_on_device(values, torch.empty_like(values), where, bits, True, coded)
        decode_on_device(coded, values, where, bits, True)


def encode_reference(
    values: Tensor, conveyed: Tensor | None, where: slice, bits: int, is_first: bool, out: Tensor
) -> None:
    differences = values[where] if conveyed is None or is_first or bits > 16 else values[where] - conveyed[where]
    if bits >= 16:
        out.view(_FLOATS[bits]).copy_(differences)
    else:
        padding, levels, (steps, packed) = -len(differences) % BLOCK, 1 << bits, _split(out, bits)
        blocks = (torch.nn.functional.pad(differences, (0, padding)) if padding else differences).view(-1, BLOCK)
        up, down = blocks.amax(1, keepdim=True).clamp_min_(0).abs_(), blocks.amin(1, keepdim=True).clamp_max_(0).abs_()
        sizes = torch.maximum(up.maximum(down).mul_(2 / (levels + 1)), up.minimum(down).mul_(2 / (levels - 1)))
        step = steps.copy_(torch.where(down > up, -sizes, sizes)).to(values.dtype)
        inverses = step.abs().clamp_min_(1e-37).reciprocal_().copysign_(step)
        codes = (blocks * inverses).add_((levels - 1) / 2).clamp_(0, levels - 1)
        first, *others = codes.to(torch.uint8).chunk(8 // bits, 1)
        packed.copy_(first)
        for place, plane in enumerate(others, 1):
            packed.add_(plane, alpha=1 << place * bits)
    if conveyed is not None:
        decode_reference(out, conveyed, where, bits, is_first)


def decode_reference(coded: Tensor, held: Tensor, where: slice, bits: int, is_first: bool) -> None:
    if bits >= 16:
        values = coded.view(_FLOATS[bits])
    else:
        (steps, packed), top = _split(coded, bits), (1 << bits) - 1
        codes = packed if bits == 8 else torch.cat([(packed >> shift) & top for shift in range(0, 8, bits)], 1)
        values = codes.to(held.dtype).sub_(top // 2).mul_(steps.to(held.dtype)).view(-1)[: where.stop - where.start]
    if is_first or bits > 16:
        held[where].copy_(values)
    else:
        held[where].add_(values)


def _fused() -> Any:
    return importlib.import_module(".codecs", fused.__name__)


def _tensor(buffer: memoryview) -> Tensor:
    return torch.frombuffer(buffer, dtype=torch.uint8)


def _split(coded: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Return each block's step, and its levels. A byte holds those of values that are a byte count apart."""
    blocks = coded.view(-1, coded_size(BLOCK, bits))
    return blocks[:, :2].view(torch.bfloat16), blocks[:, 2:]
