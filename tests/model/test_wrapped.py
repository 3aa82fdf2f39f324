"""Wrapping torch optimizers."""

import numpy as np
import pytest
import torch
from torch import optim

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP

FORMS = [{}, {"foreach": True}, {"fused": True}]


def train_with(rank, make_inner, steps, constrained=False, sign=1):
    """Follow a cosine from the wrapped optimizer's lr down to zero, and return x."""
    x = quadratic.variable()
    with AsyDAGP(make_inner([x]), constraint=quadratic.rank_set(rank) if constrained else None) as opt:
        schedule = optim.lr_scheduler.CosineAnnealingLR(opt, steps)
        for number in opt.steps(steps):
            opt.zero_grad()
            (sign * quadratic.loss(rank, x)).backward()
            opt.step()
            if number < steps:
                schedule.step()
    return quadratic.values(x)


@pytest.mark.processes
@pytest.mark.parametrize(
    "make_inner",
    [
        pytest.param(lambda params: optim.SGD(params, lr=0.03, momentum=0.9), id="momentum", marks=pytest.mark.soak),
        pytest.param(lambda params: optim.Adam(params, lr=0.03), id="adam"),
        pytest.param(lambda params: optim.RMSprop(params, lr=0.03, foreach=True), id="rmsprop", marks=pytest.mark.soak),
    ],
)
def test_the_constrained_optimum_is_reached_without_bias(make_inner):
    expected = quadratic.optimum(range(3), constrained=True)
    assert all(abs(quadratic.normal(rank) @ expected - 1) < 1e-8 for rank in range(3)), "every set is active"
    quadratic.assert_all_at(run(3, lambda rank: train_with(rank, make_inner, 1200, True)), expected, atol=1e-3)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("make_inner", "sign"),
    [
        pytest.param(
            lambda params: optim.SGD(params, lr=0.1, momentum=0.5, weight_decay=0.5),
            1,
            id="sgd",
            marks=pytest.mark.soak,
        ),
        pytest.param(lambda params: optim.SGD(params, lr=0.1, weight_decay=0.5, maximize=True), -1, id="maximize"),
        pytest.param(lambda params: optim.Adam(params, lr=0.03, weight_decay=0.5), 1, id="adam"),
    ],
)
def test_weight_decay_is_a_ridge_on_the_mean_loss(make_inner, sign):
    points = run(2, lambda rank: train_with(rank, make_inner, 800, sign=sign))
    quadratic.assert_all_at(points, quadratic.optimum(range(2), ridge=0.5), atol=2e-3)


@pytest.mark.processes
def test_decoupled_weight_decay_balances_the_normalised_gradient_as_it_does_alone():
    """Under a steady mean gradient AdamW settles at 1 / weight_decay, whatever the gradient's size."""

    def train(rank):
        x = quadratic.variable()
        with AsyDAGP(optim.AdamW([x], lr=0.02, weight_decay=0.5, betas=(0.9, 0.95))) as opt:
            for _ in opt.steps(900):
                x.grad = torch.full_like(x, [-5.0, 2.0][rank])
                opt.step()
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), 2.0, atol=0.02)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((optim.SGD, {"momentum": 0.9, "nesterov": True, **form}) for form in FORMS),
        *((kind, form) for kind in (optim.Adam, optim.AdamW) for form in FORMS),
        *((optim.RMSprop, form) for form in FORMS[:2]),
        (optim.Adagrad, {"weight_decay": 0.1}),
        (optim.Adafactor, {}),
    ],
)
def test_alone_it_takes_the_wrapped_optimizers_own_steps_and_leaves_grad(kind, options):
    start = torch.randn(2, 3, 4, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    ours, theirs = (start.to(memory_format=torch.channels_last).requires_grad_() for _ in range(2))
    opt, plain = AsyDAGP(kind([ours], lr=0.01, **options)), kind([theirs], lr=0.01, **options)
    for _ in range(5):
        ours.grad, theirs.grad = (param.detach().sin() for param in (ours, theirs))
        gradient, before = ours.grad, ours.grad.clone()
        opt.step()
        plain.step()
        assert ours.grad is gradient and torch.equal(gradient, before)
    torch.testing.assert_close(ours, theirs, atol=1e-12, rtol=0)


@pytest.mark.processes
@pytest.mark.soak
def test_every_form_reaches_the_optimum_on_two_ranks():
    def train(rank):
        kinds = [
            lambda params: optim.SGD(params, lr=0.05, momentum=0.8, nesterov=True, foreach=True),
            lambda params: optim.SGD(params, lr=0.05, momentum=0.8, fused=True),
            lambda params: optim.Adam(params, lr=0.05, fused=True),
            lambda params: optim.AdamW(params, lr=0.05, weight_decay=0, foreach=True),
        ]
        return [train_with(rank, kind, 800) for kind in kinds]

    np.testing.assert_allclose(run(2, train)[0], [quadratic.optimum(range(2))] * 4, atol=2e-3)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda params: AsyDAGP(optim.LBFGS(params)), "LBFGS: it evaluates this rank's own loss again"),
        (lambda params: AsyDAGP(optim.SparseAdam(params)), "gradient is dense"),
        (lambda params: AsyDAGP(optim.SGD(params, differentiable=True)), "differentiable"),
        (lambda params: AsyDAGP(optim.SGD(params), lr=0.1), "brings its own lr"),
        (lambda params: AsyDAGP(AsyDAGP(params, lr=0.1)), "another AsyDAGP"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make([quadratic.variable()])


def test_sparse_gradients_are_refused():
    table = torch.nn.Embedding(4, 2, sparse=True)
    opt = AsyDAGP(optim.SGD(table.named_parameters(), lr=0.1))
    table(torch.tensor([1])).sum().backward()
    with pytest.raises(ValueError, match=r"\(weight\) has a sparse gradient"):
        opt.step()


@pytest.mark.skipif(not hasattr(torch.Tensor, "grad_dtype"), reason="torch has grad_dtype from 2.10")
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_gradients_of_another_dtype(dtype, wraps):
    params = [torch.ones(2, dtype=dtype, requires_grad=True) for _ in range(3)]
    for param in params:
        param.grad_dtype = torch.bfloat16
    opt = AsyDAGP(torch.optim.SGD(params, 0.25)) if wraps else AsyDAGP(params, 0.25)
    for _ in range(2):
        opt.zero_grad()
        sum(param.square().sum() for param in params).backward()
        opt.step()
    assert all(
        param.tolist() == [0.25] * 2 and param.grad_dtype == param.grad.dtype == torch.bfloat16 for param in params
    )
