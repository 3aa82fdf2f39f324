"""The twins of a step against the reference, which calls `method.rule`. tests/method holds that to the paper."""

import math

import pytest
import torch

from tests.support.random_step import Reference, assert_alike, take_random_step
from torch_asydagp import AsyDAGP
from torch_asydagp.kernels import step
from torch_asydagp.kernels.finite import are_finite

DTYPES = torch.float64, torch.float32


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_step_is_the_reference(loops, monkeypatch, seed):
    case = seed, DTYPES[seed % 2], [(40, 1000), (700, 401)]
    expected = take_random_step(Reference(), *case)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 + seed % 3)
    monkeypatch.setattr(step, "step_reference", None)
    assert_alike(take_random_step(step, *case), expected, case[1])


@pytest.mark.parametrize("seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(20, 100))])
def test_tritons_step_is_the_reference(interpreted, monkeypatch, seed):
    case = seed, DTYPES[seed % 2], [(40, 30), (40, 30), (90, 101)]
    expected = take_random_step(Reference(), *case, is_any=True)
    monkeypatch.setattr(step, "step_reference", None)
    monkeypatch.setattr(step, "compiled", None)
    assert_alike(take_random_step(step, *case, is_any=True), expected, case[1])


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_one_bad_value_is_found_and_large_ones_are_not_taken_for_bad(either_kernel, dtype):
    tensors = [torch.full((count,), torch.finfo(dtype).max, dtype=dtype) for count in (5, 0, 300_001)]
    assert are_finite(tensors) and are_finite([])
    for place, bad in ((0, math.nan), (123_456, math.inf), (300_000, -math.inf)):
        assert not are_finite([*tensors[:2], tensors[2].index_fill(0, torch.tensor(place), bad)])


def test_autograd_still_notices_that_a_step_has_changed_the_parameters(either_kernel):
    x = torch.ones(3, requires_grad=True)
    opt, loss = AsyDAGP([x], lr=0.1), x.square().sum()
    loss.backward(retain_graph=True)
    opt.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
