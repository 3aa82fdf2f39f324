"""The compiled step against the reference, which calls `method.rule`. tests/method holds that to the paper."""

import math
import random

import pytest
import torch

from torch_asydagp import AsyDAGP
from torch_asydagp.kernels import step, step_reference
from torch_asydagp.kernels.finite import are_finite
from torch_asydagp.kernels.operands import Slot, Terms, Vectors
from torch_asydagp.method.extrapolation import Ahead, Momenta
from torch_asydagp.method.rule import Heard, State, StepGains


def take_random_step(passes, seed, dtype):
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def vector(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    shapes = draw.sample([(), (0,), (3, 5), (129,), (40, 1000), (700, 401), (17,)], 4)
    start = length = draw.choice([0, 11])  # Another group comes first.
    slots = []
    for shape in shapes:
        values, is_trained = vector(*shape), draw.random() < 0.8
        gradient = vector(*shape) if is_trained and draw.random() < 0.8 else None
        gradient = None if gradient is None else gradient * (gradient.abs() > 0.3)
        slots.append(Slot(slice(length, length := length + values.numel()), values, gradient, values, is_trained))
    has_set, wraps, every = draw.random() < 0.4, draw.random() < 0.6, draw.choice([1, 7, 301])
    state = State(*(vector(length) for _ in range(4)), vector(length) if has_set else None)
    if not has_set and draw.random() < 0.4:
        state = state._replace(g=None, h=None)
    move = vector(length) if wraps and draw.random() < 0.7 else None
    velocity = vector(length) if move is not None and draw.random() < 0.5 else None
    samples = torch.zeros(4, -(-length // every), dtype=dtype) if wraps else None
    vectors = Vectors(state, move, velocity, torch.zeros(4, dtype=dtype), samples, every)
    mixed = [None, None, [], [slice(start + 5, length // 2)], [slice(length // 2, length), slice(0, length // 3)]]
    heard = [
        Heard(vector(length), vector(length), draw.choice([0.0, 0.2, 0.3]), draw.random(), draw.choice(mixed))
        for _ in range(draw.randrange(4))
    ]
    gains, was_ahead = StepGains(*(0.8 * draw.random() for _ in range(8))), Ahead(draw.random(), draw.random())
    momenta = Momenta(Ahead(draw.random(), draw.random()), draw.random(), draw.choice([0.0, 0.4]), draw.random())
    gains = gains._replace(theta=1.0) if state.g is None else gains
    sign, ridge = draw.choice([1.0, -1.0]), draw.choice([0.0, 0.1]) * wraps
    terms = Terms(gains, was_ahead, momenta, sign, ridge, 0.1, 0.3, wraps, not has_set, draw.random() < 0.5)
    for each in (*state[1:], *(neighbor.b for neighbor in heard)):
        if each is not None:
            each[::3] = 0
    terms = terms._replace(
        idle=draw.choice([0.0, 0.9]) * wraps, clip=draw.choice([1.0, 0.3]), limit=draw.choice([math.inf, 0.5])
    )
    gauged = vectors._replace(
        sums=torch.zeros(4, dtype=dtype), samples=torch.zeros(4, -(-length // every), dtype=dtype)
    )
    passes.gauge(gauged, slots, heard, terms)
    passes.advance(vectors, slots, heard, terms)
    if wraps:
        for slot in slots:
            slot.values.sub_(state.x[slot.where].view_as(slot.values), alpha=0.1 * slot.is_trained)
        passes.settle(vectors, slots, terms)
    changed = *state, move, velocity, samples, gauged.samples, *(slot.values for slot in slots)
    return [each for each in changed if each is not None], torch.cat([vectors.sums, gauged.sums])


@pytest.mark.parametrize("seed", range(40))
def test_the_compiled_step_is_the_reference(loops, monkeypatch, seed):
    dtype, close = ((torch.float64, 1e-12), (torch.float32, 2e-5))[seed % 2]
    expected, expected_sums = take_random_step(step_reference, seed, dtype)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 + seed % 3)
    monkeypatch.setattr(step, "step_reference", None)
    found, sums = take_random_step(step, seed, dtype)
    torch.testing.assert_close(found, expected, rtol=close, atol=close)
    torch.testing.assert_close(sums, expected_sums, rtol=10 * close, atol=1000 * close)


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
