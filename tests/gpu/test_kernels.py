"""Triton's kernels on the GPU, against the reference on the CPU."""

import pytest
import torch

from tests.support.coding import assert_codes_as_the_reference
from tests.support.random_step import Reference, assert_alike, take_random_step
from torch_asydagp.kernels import codecs, fused, step
from torch_asydagp.kernels.operands import Run, Slot, Terms, Vectors
from torch_asydagp.method.extrapolation import Ahead, Momenta
from torch_asydagp.method.rule import NO_TRACKING, State
from torch_asydagp.support.memory import fingerprint

DTYPES = torch.float64, torch.float32


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("is_fused", [True, False], ids=["Triton", "torch"])
def test_a_step(device, monkeypatch, is_fused, seed):
    assert fused.serves(device)
    case = seed, DTYPES[seed % 2], [(700, 401) if device.type == "cuda" else (90, 101)]
    monkeypatch.setattr(step, "step_reference", None)
    found = take_random_step(step if is_fused else Reference(), *case, is_any=True, device=device)
    assert_alike(found, take_random_step(Reference(), *case, is_any=True), case[1])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bits", [16, 8, 4, 2])
def test_a_codec(device, dtype, bits):
    assert_codes_as_the_reference(dtype, bits, 300_001 if device.type == "cuda" else 2125, device)


def test_a_fingerprint_is_the_cpus(device):
    tensors = [torch.randn(5_000_001), torch.arange(7, dtype=torch.int8)[1:], torch.randn(3, 5).bfloat16().T]
    assert fingerprint([each.to(device) for each in tensors]) == fingerprint(tensors)


@pytest.mark.cuda(1)
def test_places_beyond_32_bits(device):
    if torch.cuda.mem_get_info()[0] < 20 << 30:
        pytest.skip("needs 20 GB")
    where, values = slice((1 << 31) - 64, (1 << 31) + 64), torch.ones(128, device=device)
    x, p = (torch.zeros(where.stop, device=device) for _ in range(2))
    vectors = Vectors(State(x, None, None, p, None), None, None, x.new_zeros(4), x.new_zeros(4, 3), 1 << 30)
    terms = Terms(NO_TRACKING, Ahead(), Momenta(), 1.0, 0.0, 0.5, 0.5, False, True, False)
    step.advance(vectors, [Run([Slot(where, values, values.clone(), values, True)], terms)], [])
    coded = torch.empty(codecs.coded_size(128, 16), dtype=torch.uint8, device=device)
    codecs.encode_on_device(x, p, where, 16, True, coded)
    assert values.tolist() == p[where].tolist() == [0.5] * 128 and vectors.samples[0].tolist() == [0, 0, 1]
    del x, p, vectors
    torch.cuda.empty_cache()  # The ranks of later tests need the room.
