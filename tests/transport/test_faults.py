"""Lost and delayed updates, and values that must not spread."""

import math
import time

import pytest
import torch

from tests.support import quadratic
from tests.support.harness import Failure, Job, run
from torch_asydagp import AsyDAGP, Faults
from torch_asydagp.job.exchange import STAMP_LENGTH
from torch_asydagp.transport.links.faults import FaultyPath


@pytest.mark.processes
@pytest.mark.parametrize(
    "options",
    [
        {"faults": Faults(drop=0.75)},
        pytest.param({"faults": Faults(delay=0.005)}, marks=pytest.mark.soak),
        pytest.param({"faults": Faults(drop=0.5, delay=0.003), "compress": True}, marks=pytest.mark.soak),
        pytest.param({"faults": Faults(drop=0.5, delay=0.003), "messages": "mean"}, marks=pytest.mark.soak),
        {"faults": Faults(drop=0.3), "compress": 4, "send_every": 3},
        {"faults": Faults(drop=0.3, delay=0.003), "compress": 2, "messages": "mean"},
    ],
    ids=str,
)
def test_the_optimum_is_reached_through_loss_and_delay(options):
    def train(rank):
        x, opt = quadratic.make(rank, constrained=True, pace=0.001, **options)
        quadratic.solve(rank, x, opt, tol=1e-8)
        return quadratic.values(x), opt.stats()[f"messages/to_{(rank + 1) % 3}"] / opt.stats()["steps"]

    points, delivered = zip(*run(3, train), strict=True)
    quadratic.assert_all_at(points, quadratic.optimum(range(3), constrained=True))
    assert max(delivered) < (1.1 - options["faults"].drop) / options.get("send_every", 1)


@pytest.mark.processes
def test_ending_needs_no_update_to_arrive():
    def train(rank):
        x, opt = quadratic.make(rank, faults=Faults(drop=1.0), lost_after=1)
        for _ in opt.steps(500):
            quadratic.step(rank, x, opt)
        return opt.stats()[f"messages/from_{(rank - 1) % 3}"], opt.finish().complete

    assert run(3, train) == [(0, True)] * 3


def test_faults_are_seeded_and_delayed_updates_are_copies_that_overtake():
    def survivors(seed):
        path = FaultyPath(Faults(drop=0.3, seed=seed), 0, 1, 8)
        return [number for number in range(2000) if path.admit((number, 0, []))]

    assert survivors(0) == survivors(0) != survivors(1) and len(survivors(0)) == pytest.approx(1400, abs=60)
    path, value = FaultyPath(Faults(delay=0.005), 0, 1, 8), torch.zeros(1)
    for number in range(50):
        assert path.admit((number, 0, [value.fill_(number)])) is None
    time.sleep(0.1)
    order = [(number, parts[0].item()) for number, _, parts in iter(path.release, None)]
    assert order != sorted(order) == [(number, number) for number in range(50)]


@pytest.mark.processes
@pytest.mark.parametrize("culprit", ["gradient of parameter 0", "parameter 0 holds", "constraint returned"])
def test_a_value_that_is_not_finite_stays_on_its_rank(culprit):
    def train(rank):
        x, broken = quadratic.variable(), False
        with AsyDAGP(
            [x], lr=quadratic.LR, constraint=lambda z: z * math.nan if broken else z, on_lost="continue"
        ) as opt:
            for number in opt.steps(tol=1e-8):
                opt.zero_grad()
                quadratic.loss(rank, x).backward()
                if rank == 1 and number == 30:
                    broken = culprit.startswith("constraint")
                    if not broken:
                        (x.grad if culprit.startswith("gradient") else x.data)[2] = math.inf
                opt.step()
        return quadratic.values(x)

    first, failure, last = run(3, train, allow_failures=True)
    assert failure.kind is FloatingPointError and culprit in failure.message
    quadratic.assert_all_at([first, last], quadratic.optimum([0, 2]))


def test_training_goes_on_unharmed_after_a_refused_gradient():
    x, opt = quadratic.make(0, constrained=True)
    quadratic.step(0, x, opt)
    before, x.grad[0] = x.clone(), math.nan
    with pytest.raises(FloatingPointError):
        opt.step()
    assert torch.equal(x, before) and opt.stats()["steps"] == 1
    quadratic.solve(0, x, opt)
    quadratic.assert_all_at([quadratic.values(x)], quadratic.optimum([0], constrained=True))


@pytest.mark.processes
@pytest.mark.parametrize("compress", [False, True])
def test_a_corrupt_message_is_discarded(compress):
    def train(rank):
        x, opt = quadratic.make(rank, compress=compress)
        for number in opt.steps(tol=1e-8):
            quadratic.step(rank, x, opt)
            if rank == 1 and number == 30:  # Past the sender's own checks.
                opt._manager.exchange.transport.send((0,) * STAMP_LENGTH, [torch.full_like(x.detach(), math.nan)] * 2)
        opt.finish()
        return quadratic.values(x)

    with Job(2, train) as job:
        quadratic.assert_all_at(job.results(), quadratic.optimum(range(2)))
    assert [message for message in job.warnings[0] if "discarded an update from rank 1" in message]


@pytest.mark.processes
def test_divergence_is_reported_with_what_to_change():
    def train(rank):
        x = quadratic.variable()
        with AsyDAGP([x], lr=5.0) as opt:
            quadratic.solve(rank, x, opt)

    with Job(2, train) as job:
        for failure in job.results(allow_failures=True):
            assert isinstance(failure, Failure) and "diverged" in failure.message and "Lower lr" in failure.message
    # A rank sees no growth if its first step mixes in parameters that are huge already.
    assert any("seems to diverge" in text for texts in job.warnings.values() for text in texts)
