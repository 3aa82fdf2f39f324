"""steps(), finish(), and ranks that drift apart."""

import threading
import time

import numpy as np
import psutil
import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from torch_asydagp import AsyDAGP, Faults, constraints


@pytest.mark.processes
def test_fast_ranks_keep_working_until_the_slowest_has_taken_n():
    def train(rank):
        x, opt = quadratic.make(rank)
        numbers = []
        for number in opt.steps(20):
            numbers.append(number)
            quadratic.step(rank, x, opt)
            time.sleep(0.05 * (rank == 1))
        assert numbers == list(range(len(numbers)))
        return opt.finish(), opt.finish(), len(numbers)

    results = run(3, train)
    steps = {rank: result[2] for rank, result in enumerate(results)}
    assert all(first == second == results[0][0] and first.steps == steps for first, second, _ in results)
    assert 20 <= steps[1] < min(steps[0], steps[2])


@pytest.mark.processes
def test_loops_end_on_all_ranks_by_time_or_after_a_break():
    def train(rank):
        x, opt = quadratic.make(rank)
        for _ in opt.steps(10**9, seconds=0.2 if rank == 0 else 1000):
            quadratic.step(rank, x, opt)
        for _ in opt.steps(10**9 if rank == 1 else opt.stats()["steps"] + 5):
            if rank == 1:
                break
            quadratic.step(rank, x, opt)
        dist.barrier()
        return opt.finish().complete

    assert run(2, train) == [True, True]


def test_n_counts_from_the_start_of_training():
    x, opt = quadratic.make(0)
    for total, expected in ((3, [0, 1, 2]), (5, [3, 4])):
        assert [(number, quadratic.step(0, x, opt))[0] for number in opt.steps(total)] == expected
    with pytest.raises(ValueError, match="counts from the start"):
        opt.steps(5)
    _, resumed = quadratic.make(0)
    resumed.load_state_dict(opt.state_dict())
    assert [*resumed.steps(3), *resumed.steps(5)] == []


@pytest.mark.processes
def test_tol_is_not_met_by_settling_on_old_messages():
    def train(rank):
        x, opt = quadratic.make(rank, faults=Faults(drop=1.0), pace=0, rho=0.1)
        for _ in opt.steps(3000, tol=1e-6):
            quadratic.step(rank, x, opt)
        return max(opt.stats()["stationarity"], opt.stats()["disagreement"]), opt.finish().steps

    for residual, steps in run(2, train):
        assert residual < 1e-6 and min(steps.values()) >= 3000


def test_an_unreachable_tol_is_pointed_out():
    x = quadratic.variable()
    opt = AsyDAGP([x], lr=0.1)
    with pytest.warns(RuntimeWarning, match="may never end"):
        for number in opt.steps(tol=1e-9):
            x.grad = torch.full_like(x, (-1) ** number)
            opt.step()
            if number == 5100:
                break


@pytest.mark.processes
def test_a_rank_that_ends_early_does_not_leave_the_model_to_the_last_one():
    def train(rank):
        x, opt = quadratic.make(rank)
        for _ in opt.steps(tol=1e-7):
            quadratic.step(rank, x, opt)
        for _ in range(300 * rank):
            quadratic.step(rank, x, opt)
        opt.finish()
        return quadratic.values(x)

    quadratic.assert_all_at(run(3, train), quadratic.optimum(range(3)), atol=1e-5)


@pytest.mark.processes
def test_a_rank_with_no_steps_adds_no_loss_but_keeps_its_set():
    def train(rank):
        x = quadratic.variable()
        opt = AsyDAGP([x], lr=quadratic.LR, constraint=constraints.Box(None, 1.0) if rank == 1 else None)
        if rank != 1:
            for _ in opt.steps(tol=1e-8):
                quadratic.step(rank, x, opt)
        return opt.finish().steps[1], quadratic.values(x)

    from scipy.optimize import lsq_linear

    matrix, target = (np.concatenate(parts) for parts in zip(quadratic.data(0), quadratic.data(2), strict=True))
    steps, points = zip(*run(3, train), strict=True)
    assert steps == (0, 0, 0)
    quadratic.assert_all_at(points, lsq_linear(matrix, target, (-np.inf, 1), method="bvls").x, atol=1e-5)


@pytest.mark.processes
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("steps", [0, 3])
def test_finish_lands_in_every_set_however_early(dtype, steps):
    def train(rank):
        x = quadratic.variable(5.0, dtype)
        opt = AsyDAGP([x], lr=0.01, constraint=quadratic.rank_set(rank))
        for _ in range(steps):
            quadratic.step(rank, x, opt)
        return opt.finish(), quadratic.values(x)

    summaries, points = zip(*run(4, train), strict=True)
    assert all(np.array_equal(point, points[0]) for point in points)
    excess = max((quadratic.normal(r) @ points[0] - 1) / np.linalg.norm(quadratic.normal(r)) for r in range(4))
    assert excess <= 1.5 * summaries[0].tolerance <= (1e-8 if dtype == torch.float64 else 1e-4)


@pytest.mark.processes
def test_sets_that_do_not_intersect_are_reported_on_every_rank():
    def train(rank):
        x = quadratic.variable()
        opt = AsyDAGP([x], lr=quadratic.LR, constraint=constraints.Box(3 * rank, 3 * rank + 1))
        for _ in opt.steps(50):
            quadratic.step(rank, x, opt)
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"do not intersect.* 2\.45 from"):
                opt.finish()
        return quadratic.values(x)

    quadratic.assert_all_at(run(2, train), 2.0, atol=1e-4)


@pytest.mark.processes
def test_collectives_and_further_optimizers_work_and_nothing_leaks():
    def train(rank):
        process, footprints = psutil.Process(), []
        for tol in (0.1, 0.1, 1e-8):
            (x, first), (y, second) = quadratic.make(rank), quadratic.make(rank, constrained=True)
            for _ in range(20):
                quadratic.step(rank, x, first)
                quadratic.step(rank, y, second)
                dist.all_reduce(total := torch.ones(1))
                assert total == 3
            first.finish()
            quadratic.solve(rank, y, second, tol)
            with pytest.raises(RuntimeError, match="after this AsyDAGP ended"):
                first.step()
            footprints.append((threading.active_count(), process.num_fds()))
            dist.barrier()  # A peer that exited now would close one of the default group's sockets.
        assert footprints == [(1, footprints[0][1])] * 3
        return quadratic.values(y)

    quadratic.assert_all_at(run(3, train, fresh=True), quadratic.optimum(range(3), constrained=True))


@pytest.mark.processes
def test_others_keep_stepping_in_flat_memory_while_a_rank_sleeps():
    asleep = shared_array("i", 1)

    def train(rank, asleep):
        x = torch.zeros(200_000, requires_grad=True)
        opt, memory = AsyDAGP([x], lr=0.3, lost_after=2), []
        x.grad = torch.zeros_like(x)
        for number in opt.steps(60):
            x.grad.copy_(x.detach()).sub_(rank)
            opt.step()
            if rank == 2 and number == 50:
                asleep[0] = 1
                time.sleep(5)
                asleep[0] = 0
            elif asleep[0]:
                memory.append(psutil.Process().memory_info().rss)
        return memory, opt.finish()

    with Job(3, train, asleep) as job:
        results = job.results()
    for memory, summary in results[:2]:
        assert len(memory) > 100
        assert max(memory) - memory[10] < 8e6, "a queue would grow by 1.6 MB a step"
        assert summary.complete
    assert not any(job.warnings.values()), "a sleeping rank is not a lost one"


@pytest.mark.processes
def test_steps_need_neither_the_store_nor_the_process_group():
    started, store_gone = shared_array("i", 3), shared_array("i", 1)

    def train(rank, started, store_gone):
        x, opt = quadratic.make(rank)
        dist.destroy_process_group()
        started[rank] = 1
        while not store_gone[0]:
            time.sleep(0.01)
        quadratic.solve(rank, x, opt)
        return quadratic.values(x)

    with Job(3, train, started, store_gone) as job:
        job.wait_for(lambda: all(started), "the start")
        del job.store
        store_gone[0] = 1
        quadratic.assert_all_at(job.results(), quadratic.optimum(range(3)))
