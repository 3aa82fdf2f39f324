"""A cap on one rank's steps, and differential privacy with Opacus."""

import time

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP
from torch_asydagp.simulation import Cluster, Network

pytestmark = pytest.mark.filterwarnings("ignore:Secure RNG", "ignore:Full backward hook", "ignore:Optimal order")


def patients(rank, count):
    generator = torch.Generator().manual_seed(rank)
    features = torch.randn(count, 4, generator=generator)
    return TensorDataset(features, features.sum(1, keepdim=True) + rank)


def train_on(batch, model, opt):
    opt.zero_grad()
    nn.functional.mse_loss(model(batch[0]), batch[1]).backward()
    opt.step()


@pytest.mark.parametrize("inner", [torch.optim.SGD, torch.optim.AdamW])
def test_what_a_rank_sends_depends_on_its_data_only_through_the_noised_gradient(inner, monkeypatch):
    """A second run has other data on that rank, and is given the first one's noised gradients."""
    from opacus import GradSampleModule
    from opacus.optimizers import DPOptimizer

    from torch_asydagp.transport.virtual import VirtualLinks, VirtualTransport

    def job(data_seed):
        torch.manual_seed(0)
        cluster, models = Cluster(3, Network(delay=0.3)), [nn.Linear(4, 1) for _ in range(3)]
        opts = [
            AsyDAGP(inner(each.parameters(), 0.05), model=each, max_grad_norm=1.0, process_group=cluster.group(rank))
            for rank, each in enumerate(models)
        ]
        private = DPOptimizer(opts[0], noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=8)
        steppers, replay = (
            [(GradSampleModule(models[0]), private), *zip(models[1:], opts[1:], strict=True)],
            iter(noised[:]),
        )

        def before_the_step(_):
            if not data_seed:
                noised.append([param.grad.clone() for param in models[0].parameters()])
            for param, gradient in zip(models[0].parameters(), next(replay, noised[-1]), strict=True):
                param.grad = gradient.clone()

        private.attach_step_hook(before_the_step)
        for rank in cluster.turns(30):
            train_on(patients(rank or data_seed, 8).tensors, *steppers[rank])
        summary, said, sent[:] = cluster.finish(opts), sent[:], []
        return said, summary

    noised, sent, post, gossip = [], [], VirtualLinks.post, VirtualTransport.post

    def recorded(links, src, dst, counts, packet):
        sent.append((src, dst, counts, packet and bytes(packet.raw[: packet.size])))
        post(links, src, dst, counts, packet)

    monkeypatch.setattr(VirtualLinks, "post", recorded)
    monkeypatch.setattr(
        VirtualTransport, "post", lambda *each, **options: sent.append(each[1:]) or gossip(*each, **options)
    )
    first, second = job(0), job(77)
    assert len(first[0]) > 150 and first == second


@pytest.mark.processes
def test_the_seed_of_the_noise_is_not_sent():
    def start(rank):
        torch.manual_seed(987654321)
        _, opt = quadratic.make(rank)
        opt.finish()
        return str(opt._manager._rendezvous.board.fields), opt._manager.seed

    (card, seed), (_, other) = run(2, start)
    assert str(seed) in card and seed == other and "987654321" not in card


@pytest.mark.processes
@pytest.mark.parametrize("loops", ["one", "each epoch", "in pieces"])
def test_a_small_quick_site_spends_no_more_than_the_epsilon_that_it_asked_for(loops):
    def train(rank):
        from opacus import PrivacyEngine
        from opacus.utils.batch_memory_manager import wrap_data_loader

        model, loader = nn.Linear(4, 1), DataLoader(patients(rank, [64, 640][rank]), 8)
        opt = stepper = AsyDAGP(torch.optim.SGD(model.parameters(), 0.05), model=model)
        if rank == 0:
            engine, budget = PrivacyEngine(accountant="rdp"), {"target_epsilon": 3, "target_delta": 1e-5, "epochs": 3}
            model, stepper, loader = engine.make_private_with_epsilon(
                module=model, optimizer=opt, data_loader=loader, max_grad_norm=1.0, **budget
            )
            if loops == "in pieces":
                loader = wrap_data_loader(data_loader=loader, max_batch_size=3, optimizer=stepper)
        for epochs in (1, 2, 3) if loops == "each epoch" else (3,):
            for batch in opt.batches(loader, epochs):
                train_on(batch, model, stepper)
                time.sleep(0.005 * rank)
        return opt.finish().steps[0], rank or engine.get_epsilon(1e-5)

    steps, epsilon = run(2, train)[0]
    assert 12 <= steps <= 24 and epsilon <= 3


@pytest.mark.processes
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("loop", ["batches", "mean", "n"])
def test_a_capped_rank_spreads_its_steps_and_is_not_forgotten(loop, wraps):
    def train(rank):
        x, cap = quadratic.variable(), {"max_steps": 60 if rank == 0 else None}
        opt, seen = AsyDAGP(*(torch.optim.SGD([x], 0.1),) if wraps else ([x], 0.1)), []
        turns = {"batches": lambda: opt.batches([0] * 10, 40, **cap), "mean": lambda: opt.steps(mean=400, **cap)}
        for _ in turns.get(loop, lambda: opt.steps(500, **cap))():
            seen.append(opt.progress)
            quadratic.step(rank, x, opt)
            time.sleep(0.002 * (rank > 0))
        return opt.finish().steps[0], seen, quadratic.values(x)

    steps, seen, x = run(3, train)[0]
    assert 40 < steps <= 60 and seen[30] > 120
    optimum = quadratic.optimum(range(3))
    assert np.abs(x - optimum).max() < 0.02 * np.abs(quadratic.optimum([1, 2]) - optimum).max()


@pytest.mark.processes
def test_a_rank_that_has_spent_all_its_steps_holds_the_model_however_alike_its_data_seems():
    def train(rank):
        x, generator = torch.zeros(200, requires_grad=True), torch.Generator().manual_seed(rank)
        opt = AsyDAGP(torch.optim.SGD([x], 0.05))
        for goal in (100, 400):
            for _ in opt.steps(mean=goal, max_steps=90 if rank == 0 else None):
                x.grad = x.detach() - rank + 8 * torch.randn(200, generator=generator)
                opt.step()
                time.sleep(0.002)
        return opt.finish().steps[0], x.mean().item()

    steps, mean = run(2, train)[0]
    assert steps == 90 and abs(mean - 0.5) < 0.25


@pytest.mark.processes
def test_ranks_that_all_have_caps_take_just_those_and_shared_rows_are_all_covered():
    def train(rank):
        x, opt = quadratic.make(rank)
        loader, rows = DataLoader(data := range(120), 2, sampler=DistributedSampler(data)), []
        for batch in opt.batches(loader, max_steps=5 if rank == 0 else None):
            rows += batch.tolist()
            quadratic.step(rank, x, opt)
        taken = len(rows) // 2
        for _ in opt.steps(mean=10**6, max_steps=taken + [20, 60, 100][rank]):
            quadratic.step(rank, x, opt)
        return rows, opt.finish().steps[rank] - taken

    rows, steps = zip(*run(3, train), strict=True)
    assert len(rows[0]) <= 10 and set().union(*rows) == set(range(120)) and steps == (20, 60, 100)


def test_the_cap_counts_a_checkpoints_steps_and_holds_against_a_second_step_in_a_turn():
    x, opt = quadratic.make(0)
    assert len([quadratic.step(0, x, opt) for _ in opt.steps(100, max_steps=4)]) == 4
    x, resumed = quadratic.make(0)
    resumed.load_state_dict(opt.state_dict())
    with pytest.raises(RuntimeError, match="has taken its max_steps of 5"):
        for _ in resumed.batches([0], 100, max_steps=5):
            quadratic.step(0, x, resumed)
            quadratic.step(0, x, resumed)
    assert resumed.finish().steps == {0: 5}
