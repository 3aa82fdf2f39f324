"""What people do with an optimizer, each on two real ranks."""

import copy
import math
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints

pytestmark = pytest.mark.processes

plain_and_wrapped = pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda params, lr, **options: AsyDAGP(params, lr, **options), id="plain"),
        pytest.param(
            lambda params, lr, **options: AsyDAGP(optim.SGD(params, lr, momentum=0.2, fused=True), **options),
            id="wrapped",
        ),
    ],
)


@pytest.fixture(scope="module")
def optimum():
    return quadratic.optimum(range(2))


def pull(opt, pairs, tol=1e-8, steps=None):
    """Minimise the squared distance of each parameter from this rank's target for it."""
    for _ in opt.steps(steps, tol=tol):
        opt.zero_grad()
        sum((param.double() - target).square().sum() / 2 for param, target in pairs).backward()
        opt.step()
    opt.finish()


@plain_and_wrapped
def test_groups_have_their_own_lr_and_constraint(make):
    def train(rank):
        boxed, free, still = (quadratic.variable() for _ in range(3))
        groups = [
            {"params": [boxed], "lr": 0.1, "constraint": constraints.Box(None, 1.0 + rank)},
            {"params": [free]},
            {"params": [still], "lr": 0.0},
        ]
        pull(make(groups, 0.4), [(param, 2.0 + 2 * rank) for param in (boxed, free, still)], steps=600)
        return [param[0].item() for param in (boxed, free, still)]

    assert run(2, train)[0] == pytest.approx([1.0, 3.0, 0.0], abs=1e-6)


def test_a_set_for_all_parameters_joins_the_groups_own_whatever_their_lrs():
    def train(rank):
        first, second = quadratic.variable(), quadratic.variable()
        groups = [{"params": [first], "lr": 0.1, "constraint": constraints.Box(None, 0.5)}, {"params": [second]}]
        opt = AsyDAGP(groups, lr=0.4, constraint=constraints.L2Ball(math.sqrt(6 * 1.25)))
        pull(opt, [(first, 2.0 + 2 * rank), (second, 2.0 + 2 * rank)])
        return first[0].item(), second[0].item()

    assert run(2, train)[0] == pytest.approx((0.5, 1.0), abs=1e-6)


def test_sets_for_each_tensor_each_row_and_one_matrix():
    def train(rank):
        a, b, rows, matrix = (torch.zeros(2, 2, dtype=torch.float64, requires_grad=True) for _ in range(4))
        groups = [
            {"params": [a, b], "constraint": constraints.PerTensor(constraints.L2Ball(1.0))},
            {"params": [rows], "constraint": constraints.PerRow(constraints.L1Ball(0.5))},
            {"params": [matrix], "constraint": constraints.SpectralNormBall(1.5) if rank else lambda x: x},
        ]
        pull(AsyDAGP(groups, lr=0.4), [(param, 2.0 + 2 * rank) for param in (a, b, rows, matrix)])
        return [param[0, 0].item() for param in (a, b, rows, matrix)]

    assert run(2, train)[0] == pytest.approx([0.5, 0.5, 0.25, 0.75], abs=1e-6)


@plain_and_wrapped
@pytest.mark.parametrize("by_hand", [False, pytest.param(True, marks=pytest.mark.soak)])
def test_warm_up_from_zero_and_decay_to_zero(make, by_hand):
    def shape(number):
        return min(1.0, number / 50, max(0.0, (550 - number) / 150))

    def train(rank):
        x = quadratic.variable(3.0)
        with make([x], 0.0 if by_hand else 0.25, constraint=quadratic.rank_set(rank)) as opt:
            schedule = None if by_hand else optim.lr_scheduler.LambdaLR(opt, shape)
            for number in opt.steps(600):
                quadratic.step(rank, x, opt)
                if by_hand:
                    opt.param_groups[0]["lr"] = 0.25 * shape(number + 1)
                else:
                    schedule.step()
        assert opt.param_groups[0]["lr"] == 0
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), quadratic.optimum(range(2), constrained=True), atol=1e-4)


@plain_and_wrapped
def test_closures_hooks_and_zero_grad(make, optimum):
    def train(rank):
        x, calls = quadratic.variable(), []
        opt = make([x], quadratic.LR)
        for name in ("step", "state_dict", "load_state_dict"):
            for when in ("pre", "post"):
                getattr(opt, f"register_{name}_{when}_hook")(lambda *_, label=f"{when} {name}": calls.append(label))

        def closure():
            opt.zero_grad(set_to_none=False)
            assert x.grad is None or not x.grad.any()
            (value := quadratic.loss(rank, x)).backward()
            return value.detach()

        opt.load_state_dict(opt.state_dict())
        with torch.no_grad():
            assert opt.step(closure) == quadratic.loss(rank, quadratic.variable())
        assert calls == [f"{w} {n}" for n in ("state_dict", "load_state_dict", "step") for w in ("pre", "post")]
        for _ in opt.steps(tol=1e-8):
            opt.step(closure)
        opt.zero_grad()
        assert x.grad is None
        opt.finish()
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), optimum)


@plain_and_wrapped
def test_accumulation_and_clipping(make, optimum):
    def train(rank):
        x, clipped = quadratic.variable(30.0), 0
        with make([x], quadratic.LR) as opt:
            for _ in opt.steps(tol=1e-8):
                opt.zero_grad()
                for share in (0.25, 0.75):
                    (share * quadratic.loss(rank, x)).backward()
                clipped += nn.utils.clip_grad_norm_([x], 10.0) > 10
                before = x.grad.clone()
                opt.step()
                assert torch.equal(x.grad, before)
        assert clipped
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), optimum)


@plain_and_wrapped
def test_autocast_and_a_scaler_that_skips_steps_on_one_rank(make, optimum):
    def train(rank):
        x = quadratic.variable(dtype=torch.float32)
        scaler = torch.amp.GradScaler("cpu", init_scale=64.0, growth_interval=3)
        with make([x], quadratic.LR) as opt:
            for attempts, _ in enumerate(opt.steps(400), 1):
                opt.zero_grad()
                with torch.autocast("cpu", dtype=torch.bfloat16):
                    loss = quadratic.loss(rank, x)
                scaler.scale(loss * (math.inf if rank == 1 and attempts % 4 == 0 else 1)).backward()
                scaler.step(opt)
                scaler.update(64.0)
        return attempts - opt.stats()["steps"], quadratic.values(x)

    skipped, points = zip(*run(2, train), strict=True)
    assert skipped[0] == 0 and skipped[1] >= 100
    quadratic.assert_all_at(points, optimum, atol=0.03)


def test_a_compiled_model_and_a_compiled_training_step():
    def train(rank):
        model = nn.Linear(1, 1, bias=False, dtype=torch.float64)
        compiled, one = torch.compile(model, backend="aot_eager"), torch.ones(1, dtype=torch.float64)
        opt = AsyDAGP(optim.SGD(compiled.parameters(), lr=0.2, momentum=0.2))
        step = torch.compile(opt.step, backend="eager") if rank else opt.step
        for _ in opt.steps(tol=1e-8):
            opt.zero_grad()
            (compiled(one) - 2 * rank).square().sum().backward()
            step()
        opt.finish()
        return model.weight.item()

    assert run(2, train) == pytest.approx([1.0, 1.0], abs=1e-6)


@plain_and_wrapped
def test_frozen_unused_and_tied_parameters(make):
    def train(rank):
        model = nn.ParameterList([nn.Parameter(quadratic.variable(0.1)) for _ in range(6)])
        model[1] = model[0]
        tied, again, one_sided, unused, frozen, frozen_later = model
        frozen.requires_grad_(False).grad = torch.ones_like(frozen)
        opt = make(model.parameters(), 0.2)
        frozen_later.requires_grad_(False).grad = torch.ones_like(frozen)
        opt.step()
        pull(opt, [(tied, rank), (again, 2.0 + rank), *[(one_sided, 7.0)] * rank])
        assert (one_sided.grad is None) == (rank == 0)
        return [param[0].item() for param in (tied, one_sided, unused, frozen, frozen_later)]

    for values in run(2, train):
        assert values[:2] == pytest.approx([1.5, 7.0], abs=1e-6) and values[2:] == [0.1] * 3


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", [optim.AdamW, optim.SGD])
def test_weight_decay_leaves_alone_what_no_rank_uses(kind, size):
    def train(rank):
        never, early, by_one = (quadratic.variable(1.0) for _ in range(3))
        with AsyDAGP(kind([never, early, by_one], lr=0.02, weight_decay=0.5)) as opt:
            for number in opt.steps(300):
                early.grad = torch.zeros_like(early) if number < 5 else None
                by_one.grad = torch.full_like(by_one, -3.0) if rank == size - 1 else None
                opt.step()
                time.sleep(0.002)
                if number == 200:
                    halfway = early[0].item()
        return never[0].item(), early[0].item() / halfway, by_one[0].item()

    never, since_halfway, by_one = train(0) if size == 1 else run(size, train)[0]
    assert never == 1 and since_halfway == pytest.approx(1, abs=1e-3)
    assert by_one == pytest.approx(2 if kind is optim.AdamW else 6 / size, rel=0.1)


@plain_and_wrapped
def test_strides_are_kept_and_may_differ_between_ranks(make):
    upper = torch.linspace(0, 3, 24 + 6, dtype=torch.float64)

    def train(rank):
        kernel, matrix = torch.zeros(2, 3, 2, 2, dtype=torch.float64), torch.zeros(2, 3, dtype=torch.float64)
        if rank:
            kernel, matrix = kernel.to(memory_format=torch.channels_last), matrix.T.contiguous().T
        params = [kernel.requires_grad_(), matrix.requires_grad_()]
        strides = [param.stride() for param in params]
        targets = [rank + torch.arange(param.numel()).view(param.shape).cos() for param in params]
        pull(make(params, 0.4, constraint=constraints.Box(None, upper)), list(zip(params, targets, strict=True)))
        assert [param.stride() for param in params] == strides
        return torch.cat([param.detach().flatten() for param in params])

    expected = (0.5 + torch.cat([torch.arange(24).cos(), torch.arange(6).cos()])).double().clamp(max=upper)
    quadratic.assert_all_at(run(2, train), expected)


@plain_and_wrapped
def test_mixed_dtypes_keep_float32_state_so_that_tiny_steps_add_up(make):
    def train(rank):
        params = [quadratic.variable(1.0, dtype) for dtype in (torch.bfloat16, torch.float16, torch.float32)]
        with make(params, 1e-4) as opt:  # A step is below half the spacing of either 16-bit type.
            for _ in opt.steps(500):
                for param in params:
                    param.grad = torch.full_like(param, -2.0 * rank)
                opt.step()
            saved = opt.state_dict()
            opt.load_state_dict(saved)
        state = [*saved["asydagp"]["vectors"].values(), *(item["momentum_buffer"] for item in opt.state.values())]
        assert {tensor.dtype for tensor in state} == {torch.float32}
        assert [param.dtype for param in params] == [torch.bfloat16, torch.float16, torch.float32]
        return [param[0].item() for param in params]

    brain, half, single = run(2, train)[0]
    assert single > 1.02 and half == pytest.approx(single, abs=2**-11) and brain == pytest.approx(single, abs=2**-8)


@plain_and_wrapped
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_loading_the_model_after_the_optimizer_was_made(make, dtype):
    def train(rank):
        model = nn.Linear(2, 1, bias=False, dtype=dtype)
        with make(model.parameters(), 0.1) as opt:
            model.load_state_dict({"weight": torch.tensor([[5.0, -3.0]])})
            for _ in opt.steps(10):
                opt.step()
            kept = model.weight.tolist()
            model.load_state_dict({"weight": torch.tensor([[1.0, 2.0]])})
        return kept, model.weight.tolist()

    assert run(2, train) == [([[5.0, -3.0]], [[1.0, 2.0]])] * 2


def test_it_cannot_be_copied():
    with pytest.raises(TypeError, match="use state_dict"):
        copy.deepcopy(AsyDAGP([quadratic.variable()], lr=0.1))


def test_batch_norm_ends_with_the_same_buffers():
    def train(rank):
        model = nn.BatchNorm1d(1, momentum=1.0)
        model.register_buffer("mask", torch.tensor([-math.inf, 0.0]))
        model.register_buffer("flags", torch.tensor([True, False]))
        with AsyDAGP(model.parameters(), lr=0.01, buffers=model.buffers()) as opt:
            for _ in range(3 + rank):
                opt.zero_grad()
                model(torch.tensor([[0.0], [2.0]]) + 4 * rank).square().sum().backward()
                opt.step()
            dist.barrier()
        return {name: value.tolist() for name, value in model.state_dict().items()}

    first, second = run(2, train)
    assert first == second
    np.testing.assert_allclose([first["running_mean"], first["running_var"]], [[3.0], [2.0]])
    assert (first["mask"], first["flags"], first["num_batches_tracked"]) == ([-math.inf, 0], [True, False], 3)
