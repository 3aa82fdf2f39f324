"""Values that try a codec."""

import math

import torch

from torch_asydagp.kernels import codecs


def spread_out(count, dtype, seed=0):
    """Blocks of very different sizes, one of them all zero."""
    generator = torch.Generator().manual_seed(seed)
    scales = 10.0 ** torch.randint(-30, 18, (count // 64 + 1,), generator=generator, dtype=dtype)
    values = torch.randn(count, generator=generator, dtype=dtype) * scales.repeat_interleave(64)[:count]
    values[64:128] = 0
    return values


def assert_codes_as_the_reference(dtype, bits, count, device):
    """What a device does, against the reference on the CPU. A value that could spoil the receiver must show."""
    where, size = slice(128, 128 + count), codecs.coded_size(count, bits)
    expected = torch.ones(count + 200, dtype=dtype)
    conveyed, held = (expected.to(device, copy=True) for _ in range(2))
    ours, theirs = torch.zeros(2, size, dtype=torch.uint8).to(device)[1], torch.zeros(size, dtype=torch.uint8)
    for sweep in range(3):
        values = spread_out(count + 200, dtype, sweep // 2)
        codecs.encode_on_device(values.to(device), conveyed, where, bits, not sweep, ours)
        codecs.encode_reference(values, expected, where, bits, not sweep, theirs)
        codecs.decode_on_device(ours, held, where, bits, not sweep)
        assert torch.equal(ours.cpu(), theirs) and codecs.is_sound(theirs.numpy().data, bits)
        assert torch.equal(conveyed.cpu(), expected) and torch.equal(held.cpu(), expected)
    for bad in (math.nan, -math.nan, -math.inf, 3e38):
        spoilt = values.index_fill(0, torch.tensor(where.stop - 1), bad)
        codecs.encode_on_device(spoilt.to(device), conveyed, where, bits, True, ours)
        assert not codecs.is_sound(ours.cpu().numpy().data, bits)
