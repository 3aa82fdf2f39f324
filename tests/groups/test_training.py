"""`sync_within`: groups that step as one node, against DDP and a solver."""

import copy
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn, optim
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from tests.support import quadratic
from tests.support.harness import run
from tests.support.lockstep import seen_in_loops
from torch_asydagp import AsyDAGP, constraints
from torch_asydagp.model.traits import _ELEMENTWISE

pytestmark = pytest.mark.processes


def own_group(rank, groups):
    return [dist.new_group(group) for group in groups][next(at for at, group in enumerate(groups) if rank in group)]


def flat(model):
    return torch.cat([each.detach().double().flatten() for each in model.state_dict().values()]).numpy()


class Network(nn.Module):
    """It has a layer that only rank 1 uses, one that no rank does, a scalar, and a recomputed part."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.first, self.rare, self.unused, self.last = (nn.Linear(5, 5) for _ in range(4))
        self.scale = nn.Parameter(torch.tensor(1.5))

    def forward(self, inputs, rank, *, recomputes=False):
        hidden = self.rare(inputs) if rank == 1 else inputs.requires_grad_()
        hidden = checkpoint(self.first, hidden, use_reentrant=True) if recomputes else self.first(hidden)
        return self.scale * self.last(hidden.tanh())


def muon(model):
    matrices, others = ([each for each in model.parameters() if (each.ndim == 2) == flag] for flag in (True, False))
    return [optim.Muon(matrices, 0.02), optim.AdamW(others, 0.01)]


@pytest.mark.parametrize(
    "make",
    [
        lambda model: [optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)],
        lambda model: [optim.SGD(model.parameters(), 0.1, 0.9, weight_decay=0.1, nesterov=True, foreach=True)],
        muon,
    ],
    ids=["AdamW", "SGD", "Muon"],
)
def test_one_host_takes_the_same_steps_as_ddp(make):
    def train(rank):
        ours, theirs = Network(rank), Network(rank)
        wrapper, plain = DistributedDataParallel(theirs, find_unused_parameters=True), make(theirs)
        with AsyDAGP(make(ours), model=ours, sync_within="host") as opt:
            for number in opt.steps(mean=8):
                opt.zero_grad(set_to_none=number != 5)
                theirs.zero_grad(set_to_none=number != 5)
                for inputs in torch.randn(2, 4, 5):
                    ours(inputs, rank, recomputes=number % 2).square().mean().backward()
                    wrapper(inputs, rank).square().mean().backward()
                norms = [nn.utils.clip_grad_norm_(each.parameters(), 0.5) for each in (ours, theirs)]
                before = ours.first.weight.grad.clone()
                for each in (opt, *plain):
                    each.step()
                torch.testing.assert_close(*norms)
                assert torch.equal(ours.first.weight.grad, before)
                np.testing.assert_allclose(flat(ours), flat(theirs), atol=2e-3 if make is muon else 1e-6)
        return opt.progress, flat(ours).tolist()

    first, *others = run(3, train)
    assert first[0] == 8 and others == [first] * 2


@pytest.mark.parametrize(
    ("groups", "wraps", "constrained"),
    [
        ([[0, 1], [2, 3]], True, True),
        ([[0, 2, 3], [1]], False, True),
        pytest.param([[0, 2, 3], [1]], True, False, marks=pytest.mark.soak),
        pytest.param([[0], [1, 2], [3, 4, 5]], False, True, marks=pytest.mark.soak),
        pytest.param([[0, 1], [2, 3], [4, 5]], False, True, marks=pytest.mark.soak),
        pytest.param([[0, 1, 2], [3, 4, 5]], True, True, marks=pytest.mark.soak),
        pytest.param([[0, 2, 3, 5], [1, 4]], True, False, marks=pytest.mark.soak),
    ],
)
def test_every_ranks_data_and_set_count_as_they_do_without_groups(groups, wraps, constrained):
    def train(rank):
        x, options = quadratic.variable(float(rank)), {"sync_within": own_group(rank, groups)}
        source = (optim.SGD([x], 0.1, 0.3, weight_decay=0.1),) if wraps else ([x], 0.2)
        opt = AsyDAGP(*source, constraint=quadratic.rank_set(rank) if constrained else None, **options)
        summary = quadratic.solve(rank, x, opt, tol=1e-8)
        assert summary.ranks == tuple(range(size)) and opt.topology.size == len(groups)
        return quadratic.values(x)

    size = sum(map(len, groups))
    quadratic.assert_all_at(run(size, train), quadratic.optimum(range(size), constrained, 0.1 * wraps))


@pytest.mark.soak
def test_sets_on_the_whole_vector_and_bounds_hold_for_the_group():
    import cvxpy as cp

    def train(rank):
        x = quadratic.variable()
        sets = [constraints.AtMost(lambda: x[:4].square().sum(), 2.0), constraints.L1Ball(3.5), None, None]
        opt = AsyDAGP([x], 0.2, constraint=sets[rank], sync_within=2)
        quadratic.solve(rank, x, opt, tol=1e-8)
        return quadratic.values(x), opt.stats().get("multiplier/0")

    x = cp.Variable(quadratic.DIMENSION)
    loss = sum(cp.sum_squares(matrix @ x - target) for matrix, target in map(quadratic.data, range(4))) / 8
    limits = [cp.sum_squares(x[:4]) <= 2, cp.norm1(x) <= 3.5]
    cp.Problem(cp.Minimize(loss), limits).solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    points, multipliers = zip(*run(4, train), strict=True)
    quadratic.assert_all_at(points, x.value, atol=1e-5)
    assert limits[1].dual_value > 0.01 and multipliers[0] == pytest.approx(limits[0].dual_value, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_group_shares_its_parameters_progress_and_errors_but_waits_for_no_other(dtype, tmp_path):
    def train(rank):
        torch.manual_seed(rank)
        model = nn.Sequential(nn.Conv2d(2, 4, 2), nn.BatchNorm2d(4), nn.Flatten(), nn.Linear(16, 1))
        model.to(dtype, memory_format=torch.channels_last)[0].bias.requires_grad_(False)
        opt = AsyDAGP(optim.AdamW(model.parameters(), 0.01), model=model, sync_within=2, compress=4)

        def step():
            opt.zero_grad()
            model(torch.randn(4, 2, 3, 3, dtype=dtype)).square().mean().backward()
            opt.step()
            return [each.tolist() for each in model.parameters()]

        seen = seen_in_loops(rank, opt, tmp_path, step)
        model[3].bias.grad *= torch.nan if rank % 2 else 1
        with pytest.raises(FloatingPointError, match=r"3\.bias" if rank % 2 else "another rank"):
            opt.step()
        opt.finish()
        return seen, flat(model).tolist()

    (first, second, third, fourth), models = zip(*run(4, train), strict=True)
    assert first == second and third == fourth and first != third
    assert all(model == models[0] for model in models)


def test_an_elementwise_optimizer_takes_one_broadcast_to_the_same_result():
    """A set's push makes the corrected gradient differ from the plain one. With a hook it may not be elementwise."""

    def train(rank, kind, options, has_hook):
        def count(group, tensors, *rest):
            sent.append(sum(map(torch.numel, tensors)))
            usual(group, tensors, *rest)

        model, sent, usual = Network(0).double(), [], dist._broadcast_coalesced
        inner = kind(model.parameters(), 0.05, weight_decay=0.1, **options)
        if has_hook and rank:
            inner.register_step_pre_hook(lambda *_: None)
        with AsyDAGP(inner, model=model, sync_within=2, constraint=constraints.Box(-0.2, 0.2)) as opt:
            for _ in range(6):
                opt.zero_grad()
                model(torch.randn(4, 5).double(), rank).square().mean().backward()
                before = [param.grad.clone() for param in model.first.parameters()]
                with mock.patch.object(dist, "_broadcast_coalesced", count):
                    sent.clear()
                    opt.step()
                assert all(map(torch.equal, before, (param.grad for param in model.first.parameters())))
        return flat(model), sum(sent) / len(flat(model))

    def compare(rank):
        cases = [(kind, {"foreach": flag}) for kind in sorted(_ELEMENTWISE, key=str) for flag in (False, True)]
        cases += [(optim.SGD, {"foreach": True, "momentum": 0.9, "nesterov": True}), (optim.AdamW, {"fused": True})]
        for case in cases:
            (quick, few), (plain, many) = (train(rank, *case, has_hook) for has_hook in (False, True))
            assert np.array_equal(quick, plain) and many == pytest.approx(few + 2), case
        return True

    assert all(run(2, compare))


def test_a_step_broadcasts_the_model_once():
    def train(rank):
        x = quadratic.variable()
        with AsyDAGP(optim.AdamW([x]), sync_within=2, max_grad_norm=1.0) as opt:
            quadratic.step(rank, x, opt)
            with mock.patch.object(dist, "_broadcast_coalesced", wraps=dist._broadcast_coalesced) as broadcast:
                quadratic.step(rank, x, opt)
        return sum(each.numel() for call in broadcast.call_args_list for each in call.args[1])

    assert run(4, train) == [quadratic.DIMENSION] * 4


def test_a_group_that_does_not_wait_for_its_devices_leaves_a_bad_gradient_out_on_all_of_them():
    def train(rank):
        x = quadratic.variable()
        with AsyDAGP(optim.SGD([x], 0.1), sync_within=2, max_grad_norm=1e9) as opt:
            opt._manager.stepper._always_waits = False
            quadratic.step(rank, x, opt)
            before, x.grad = quadratic.values(x), torch.tensor([torch.nan, *[1e30] * 5], dtype=x.dtype)
            opt.step()
            with pytest.raises(FloatingPointError, match="gradient of parameter 0 was NaN"):
                quadratic.step(rank, x, opt)
            assert np.array_equal(quadratic.values(x), before)
            quadratic.solve(rank, x, opt)
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), quadratic.optimum(range(2)))


def test_a_group_keeps_the_scripts_timeout():
    def train(rank):
        parent = dist.new_group(timeout=timedelta(hours=3))
        with quadratic.make(rank, sync_within=2, process_group=parent)[1] as opt:
            groups = opt._manager._group.process_group, opt._manager._group._gloo
            return [each._get_backend(torch.device("cpu")).options._timeout for each in groups]

    assert run(2, train) == [[timedelta(hours=3)] * 2] * 2


def test_each_rank_holds_and_sends_only_its_slice():
    def train(rank):
        found = []
        for each in (None, 3):
            x = torch.zeros(1, 3000, requires_grad=True)
            with AsyDAGP([x], 0.1, sync_within=each) as opt:
                for _ in opt.steps(10):
                    x.grad = x.detach() - rank  # No backward pass averages this one.
                    opt.step()
            sent = [
                sum(v for k, v in opt.stats().items() if k.startswith(f"{kind}/to")) for kind in ("bytes", "messages")
            ]
            found.append((len(opt.state_dict()["asydagp"]["vectors"]["p"]), sent[0] / sent[1]))
        return np.divide(found[1], found[0]), x.std().item()

    shares, spreads = zip(*run(6, train), strict=True)
    np.testing.assert_allclose(shares, 1 / 3, rtol=0.15)
    assert max(spreads) < 0.5  # Unaveraged, the slices would head for 1.5, 2.5 and 3.5.


@pytest.mark.soak
def test_a_model_with_fewer_values_than_a_group_has_ranks_and_a_group_that_only_relays():
    def train(rank):
        x = torch.zeros((), dtype=torch.float64, requires_grad=True)
        with AsyDAGP([x], 0.3, sync_within=2, constraint=constraints.Box(None, 3.0) if rank == 1 else None) as opt:
            for _ in opt.steps(tol=1e-9) if rank > 1 else ():
                opt.zero_grad()
                ((x - rank) ** 2 / 2).backward()
                opt.step()
        return x.item()

    np.testing.assert_allclose(run(6, train), 3.0, atol=1e-7)


def test_sync_batch_norm_is_kept_to_the_group_and_parameters_can_be_added():
    def train(rank):
        model = nn.Sequential(nn.Linear(2, 2), nn.SyncBatchNorm(2), nn.Linear(2, 1))
        opt = AsyDAGP(optim.SGD(model[0].parameters(), 0.1), model=model, sync_within=2)
        dist.all_reduce(total := torch.tensor(rank), group=model[1].process_group)  # torch's own needs a GPU.
        for goal in (5, 150):
            for _ in opt.steps(mean=goal):
                model.zero_grad()
                (model[2](model[0](torch.ones(2))) - rank).square().sum().backward()
                opt.step()
            if goal == 5:
                opt.add_param_group({"params": model[2].parameters(), "lr": 0.05})
                before = model[2].bias.item()
        opt.finish()
        assert model[2].bias.item() != before and copy.deepcopy(model)[1].process_group is None
        return total.item(), model[2](model[0](torch.ones(2))).item()

    np.testing.assert_allclose(run(4, train), [(1, 1.5), (1, 1.5), (5, 1.5), (5, 1.5)], atol=1e-3)
