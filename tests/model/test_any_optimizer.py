"""Any first-order optimizer, with its weight decay, against the same one on the ranks' mean gradient."""

import functools
import inspect
from collections import defaultdict

import pytest
import torch
from lion_pytorch import Lion
from schedulefree import AdamWScheduleFree, SGDScheduleFree
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP
from torch_asydagp.model.traits import find_traits

LRS = {
    "Adadelta": 10.0,
    "RAdam": 0.3,
    "Adagrad": 0.2,
    "ASGD": 0.05,
    "SGD": 0.05,
    "SGDScheduleFree": 0.1,
    "Adafactor": 0.1,
}
IN_TORCH = [
    kind
    for kind in vars(optim).values()
    if inspect.isclass(kind) and issubclass(kind, optim.Optimizer)
    if kind not in (optim.Optimizer, optim.LBFGS, optim.SparseAdam)
]
KINDS = [*IN_TORCH, Lion, AdamWScheduleFree, SGDScheduleFree]
STEPS = 150


def make(kind, model):
    decay = {"weight_decay": 0.1} if "weight_decay" in inspect.signature(kind).parameters else {}
    build = functools.partial(kind, lr=LRS.get(kind.__name__, 0.03), **decay)
    return (
        [build([model.weight]), optim.AdamW([model.bias], 0.03)] if kind is optim.Muon else [build(model.parameters())]
    )


def loss(model, rank, rows=16):
    """The ranks' targets differ by a shift, which is 1 from the best that one model can do."""
    inputs = torch.randn(rows, 4)
    return (model(inputs) - inputs.flip(1) - 2 * rank).square().mean()


def train(rank, kind):
    torch.manual_seed(0)
    model = nn.Linear(4, 4)
    torch.manual_seed(1 + (rank or 0))
    parts = make(kind, model)
    optimizers = parts if rank is None else [AsyDAGP(parts, model=model)]
    is_free = hasattr(optimizers[0], "eval")
    schedules = [] if is_free else [optim.lr_scheduler.CosineAnnealingLR(each, STEPS) for each in optimizers]
    if is_free:
        optimizers[0].train()
    for schedule in schedules if rank is not None else ():
        optimizers[0].follow(schedule)
    for _ in range(STEPS) if rank is None else optimizers[0].steps(mean=STEPS):
        model.zero_grad()
        ((loss(model, 0) + loss(model, 1)) / 2 if rank is None else loss(model, rank)).backward()
        for each in (*optimizers, *schedules):
            each.step()
    if rank is not None:
        optimizers[0].finish()
    if is_free:
        optimizers[0].eval()
    torch.manual_seed(9)
    return (loss(model, 0, 4000) + loss(model, 1, 4000)).item() / 2


@pytest.mark.processes
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_it_reaches_about_the_loss_that_it_does_on_the_mean_gradient(kind):
    first, second = run(2, train, kind)
    assert first == second < 1.1 * train(None, kind) < 1.6, "it starts at 3.4, and one rank's data alone give 2"


@pytest.mark.parametrize(
    ("kind", "sensitivity", "decay_is_gradient"),
    [
        (optim.SGD, 0, True),
        (optim.Adam, 1, True),
        (optim.AdamW, 1, False),
        (functools.partial(optim.Adam, maximize=True, fused=True), 1, True),
        (optim.Adagrad, 1, True),
        (optim.Adafactor, 1, False),
        (optim.Muon, 0.5, False),
        (Lion, 0.5, False),
        (SGDScheduleFree, 0, True),
        (AdamWScheduleFree, 1, False),
    ],
)
def test_traits_are_found_by_trial(kind, sensitivity, decay_is_gradient):
    state = torch.get_rng_state()
    inner = kind([torch.zeros(3, 2, requires_grad=True)])
    assert find_traits(inner, inner.param_groups[0]) == (sensitivity, decay_is_gradient)
    assert torch.equal(torch.get_rng_state(), state)


class Holder(optim.Optimizer):
    """Like SAM's or Opacus's, it changes the gradient and then steps another."""

    def __init__(self, base):
        super().__init__(base.param_groups, {})
        self.base = base

    def step(self):
        self.param_groups[0]["params"][0].grad.mul_(2)
        self.base.step()


@pytest.mark.processes
def test_an_optimizer_that_holds_another_is_refused_on_every_rank_and_works_around_ours():
    def train(rank):
        inner = optim.SGD([x := quadratic.variable()], 0.1)
        with pytest.raises(ValueError, match=r"Make AsyDAGP the innermost: have Holder hold AsyDAGP\(SGD"):
            AsyDAGP(Holder(inner) if rank else inner)
        with AsyDAGP(inner) as opt:
            holder = Holder(opt)
            for _ in opt.steps(tol=1e-8):
                quadratic.step(rank, x, holder)
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), quadratic.optimum(range(2)))


def test_its_own_members_are_reached_through_the_wrapper():
    class Tuned(optim.SGD):
        patience = 3

        def describe(self):
            return f"patience {self.patience}"

    inner = Tuned([quadratic.variable()], fused=True)
    opt = AsyDAGP(inner)
    opt.patience, opt.note = 5, "mine"
    assert opt.describe() == inner.describe() == "patience 5" and not hasattr(inner, "note")
    assert not hasattr(opt, "train") and not hasattr(opt, "_step_supports_amp_scaling")


@pytest.mark.parametrize("parts", [1, 2])
def test_assigning_state_and_groups_acts_as_on_the_plain_optimizer(parts):
    def steps(wrap):
        xs = [quadratic.variable(), quadratic.variable()]
        opt = AsyDAGP([optim.Adam(xs[i::parts]) for i in range(parts)]) if wrap else optim.Adam(xs)
        for number in range(4):
            if number == 2:
                opt.state = defaultdict(dict)
                opt.param_groups = [{**group, "lr": 0.5} for group in opt.param_groups]
            for x in xs:
                x.grad = x.detach() + number - 1.5
            opt.step()
        return xs

    torch.testing.assert_close(steps(True), steps(False))


def test_an_assignment_that_cannot_work_says_what_to_do():
    x, opt = quadratic.make(0)
    with pytest.raises(ValueError, match="use load_state_dict"):
        opt.state = {x: {"step": 1}}
