import math

import pytest
import torch

from tests.support.coding import assert_codes_as_the_reference, spread_out
from torch_asydagp.kernels import codecs

DTYPES = [torch.float32, torch.float64]


def encoded(values, conveyed, bits, *, is_first=True):
    coded = memoryview(bytearray(codecs.coded_size(len(values), bits)))
    codecs.encode(values, conveyed, slice(0, len(values)), bits, is_first, coded)
    return coded


@pytest.mark.parametrize("bits", [16, 8, 4, 2])
@pytest.mark.parametrize("count", [1, 64, 1000])
def test_a_value_is_off_by_at_most_its_share_of_its_block(either_kernel, bits, count):
    values, (conveyed, held) = spread_out(count, torch.float32), torch.full((2, count), math.nan)
    coded = encoded(values, conveyed, bits)
    codecs.decode(coded, held, slice(0, count), bits, True)
    assert torch.equal(conveyed, held) and len(coded) <= (count + 63) * (bits + 0.25) / 8
    for block, read in zip(values.split(64), held.split(64), strict=True):
        assert (block - read).abs().max() <= block.abs().max() * (1 / (2**bits - 1) + 2**-7)


@pytest.mark.parametrize("bits", [16, 8, 4, 2])
def test_a_value_that_has_not_changed_stays_as_it_is(either_kernel, bits):
    before = spread_out(1000, torch.float32)
    values, conveyed = before.clone(), before.clone()
    values[::2] = spread_out(500, torch.float32, seed=1)
    encoded(values, conveyed, bits, is_first=False)
    assert torch.equal(conveyed[1::2], before[1::2]) and not torch.equal(conveyed, before)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [None, 16, 8, 4, 2])
@pytest.mark.parametrize(("count", "threads"), [(77, 1), (300_001, 1), (300_001, 3)])
def test_the_compiled_codecs_give_the_references_bytes_and_values(loops, monkeypatch, dtype, bits, count, threads):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    bits, where = bits or 8 * dtype.itemsize, slice(128, 128 + count)
    vectors = torch.ones(4, count + 200, dtype=dtype)
    for sweep in range(3):
        values = spread_out(count + 200, dtype, sweep // 2)
        ours, theirs = torch.zeros(2, codecs.coded_size(count, bits) + 7 >> 3, dtype=torch.int64).view(torch.uint8)
        ours, theirs = (each[: codecs.coded_size(count, bits)] for each in (ours, theirs))
        codecs.encode(values, vectors[0], where, bits, not sweep, ours.numpy().data)
        codecs.encode_reference(values, vectors[1], where, bits, not sweep, theirs)
        codecs.decode(theirs.numpy().data, vectors[2], where, bits, not sweep)
        codecs.decode_reference(ours, vectors[3], where, bits, not sweep)
        assert torch.equal(ours, theirs) and (vectors == vectors[0]).all()
    assert (vectors[:, : where.start] == 1).all() and (vectors[:, where.stop :] == 1).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [None, 16, 8, 4, 2])
@pytest.mark.parametrize("bad", [math.nan, -math.inf, 3e38])
def test_a_value_that_could_spoil_the_receiver_shows_in_the_bytes(either_kernel, dtype, bits, bad):
    bits, values = bits or 8 * dtype.itemsize, spread_out(1000, dtype)
    assert codecs.is_sound(encoded(values, torch.empty_like(values), bits), bits)
    for place in (0, 500, 999):
        spoilt = values.index_fill(0, torch.tensor(place), bad)
        assert not codecs.is_sound(encoded(spoilt, torch.empty_like(values), bits), bits)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [16, 8, 4, 2])
def test_tritons_codecs_give_the_references_bytes_and_values(interpreted, dtype, bits):
    assert_codes_as_the_reference(dtype, bits, 2125, "cpu")
