"""One step's passes on random operands, with each of their options on or off by a seed."""

import math
import random

import torch

from torch_asydagp.kernels import step_reference
from torch_asydagp.kernels.operands import Run, Slot, Terms, Vectors
from torch_asydagp.method.extrapolation import Ahead, Momenta
from torch_asydagp.method.rule import Heard, State, StepGains

SHAPES = [(), (0,), (3, 5), (129,), (17,), (2, 3, 4, 5)]


class Reference:
    inspect = staticmethod(step_reference.inspect)

    def __getattr__(self, name):
        return lambda vectors, runs, *rest: [getattr(step_reference, name)(vectors, run, *rest) for run in runs]


def take_random_step(passes, seed, dtype, large, *, is_any=False, device="cpu"):
    """Return all that has changed, and the sums. With `is_any`, the tensors may be narrow, strided or not finite."""
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def vector(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype).to(device)

    def zeros(*shape):
        return torch.zeros(shape, dtype=dtype, device=device)

    def stored(tensor, narrow):
        if is_any and tensor.ndim > 1 and draw.random() < 0.5:
            tensor = tensor.to(memory_format=torch.channels_last) if tensor.ndim == 4 else tensor.T.contiguous().T
        return tensor.to(narrow)

    has_set, wraps, every = draw.random() < 0.4, draw.random() < 0.6, draw.choice([1, 7, 301])
    start = length = draw.choice([0, 11])  # Another group comes first.
    slots, narrows = [], [dtype, draw.choice([torch.float32, torch.bfloat16, torch.float16]) if is_any else dtype]
    for place, shape in enumerate([draw.choice(large), *draw.sample(SHAPES, 4)][:: draw.choice([1, -1])]):
        narrow, is_trained, gradient = draw.choice(narrows), draw.random() < 0.8, vector(*shape)
        values = stored(vector(*shape), narrow)
        gradient = stored(gradient * (gradient.abs() > 0.3), draw.choice([narrow, dtype]))
        gradient = gradient if is_trained and draw.random() < 0.8 else None
        where = slice(length, length := length + values.numel())
        slots.append(Slot(where, values, gradient, values.to(dtype) if wraps else values, is_trained, place))
    state = State(*(vector(length) for _ in range(4)), vector(length) if has_set else None)
    if not has_set and draw.random() < 0.4:
        state = state._replace(g=None, h=None)
    move = vector(length) if wraps and draw.random() < 0.7 else None
    velocity = vector(length) if move is not None and draw.random() < 0.5 else None
    samples = zeros(4, -(-length // every)) if wraps else None
    vectors = Vectors(state, move, velocity, zeros(4), samples, every)
    mixed = [None, None, [], [slice(start + 5, length // 2)], [slice(length // 2, length), slice(0, length // 3)]]
    heard = [
        Heard(vector(length), vector(length), draw.choice([0.0, 0.2, 0.3]), draw.random(), draw.choice(mixed))
        for _ in range(draw.randrange(4))
    ]
    gains, was_ahead = StepGains(*(0.8 * draw.random() for _ in range(8))), Ahead(draw.random(), draw.random())
    momenta = Momenta(Ahead(draw.random(), draw.random()), draw.random(), draw.choice([0.0, 0.4]), draw.random())
    gains = gains._replace(theta=1.0) if state.g is None else gains
    common = Terms(gains, was_ahead, momenta, 1.0, 0.0, 0.1, 0.3, wraps, not has_set, draw.random() < 0.5)

    def terms():
        clip = torch.tensor([draw.choice([1.0, 0.3]), draw.choice([math.inf, 0.5])], dtype=dtype).to(device)
        own = {"sign": draw.choice([1.0, -1.0]), "weight": draw.choice([1.0, 1.5]), "clip": draw.choice([None, clip])}
        return common._replace(ridge=draw.choice([0.0, 0.1]) * wraps, idle=draw.choice([0.0, 0.9]) * wraps, **own)

    runs = [Run(slots[:2], terms()), Run(slots[2:], terms())]
    for each in (*state[1:], *(neighbor.b for neighbor in heard)):
        if each is not None:
            each[::3] = 0
    pairs = zip(was_ahead, (move, velocity), strict=True)
    ahead = sum((times * each for times, each in pairs if each is not None), zeros(length))
    for slot in slots[::2]:  # These are as the last step left them, and the user has changed the others.
        state.x[slot.where] = slot.values.flatten().to(dtype) * (1 + torch.finfo(slot.values.dtype).eps / 5)
        state.x[slot.where] -= ahead[slot.where]
    gauged = vectors._replace(sums=zeros(4), samples=zeros(4, -(-length // every)))
    passes.gauge(gauged, runs, heard)
    if is_any and draw.random() < 0.8:
        vectors = vectors._replace(flaws=zeros(2))
        for slot in (slot for slot in slots if slot.is_trained):
            for tensor in (slot.values, slot.gradient):
                if tensor is not None and tensor.numel() and draw.random() < 0.1:
                    tensor[(-1,) * tensor.ndim].fill_(draw.choice([math.nan, -math.inf]))
        passes.inspect(vectors.flaws, slots)
    passes.advance(vectors, runs, heard)
    if wraps:
        for slot in slots:
            slot.target.sub_(state.x[slot.where].view_as(slot.values), alpha=0.1 * slot.is_trained)
        passes.settle(vectors, runs)
    changed = *state, move, velocity, samples, gauged.samples, vectors.flaws, *(slot.values for slot in slots)
    return [each.cpu() for each in changed if each is not None], torch.cat([vectors.sums, gauged.sums]).cpu()


def assert_alike(found, expected, dtype):
    """A parameter may keep a NaN until its projection, but x never gets one."""
    assert found[0][0].isfinite().all()
    close = 1e-12 if dtype == torch.float64 else 2e-5
    for own, other in zip(found[0], expected[0], strict=True):
        torch.testing.assert_close(own, other, rtol=max(close, torch.finfo(own.dtype).eps), atol=close, equal_nan=True)
    torch.testing.assert_close(found[1], expected[1], rtol=10 * close, atol=1000 * close)
