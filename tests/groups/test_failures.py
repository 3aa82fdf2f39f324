"""Bad groupings, groups that fall out of step, and groups that are lost, come late or come back."""

import os
import signal
import time

import pytest
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from torch_asydagp import Topology

pytestmark = pytest.mark.processes


def test_a_bad_grouping_raises_on_every_rank():
    def attempt(rank):
        os.environ["ASYDAGP_SECRET"] = "for min_ranks"
        pairs = [dist.new_group(ranks) for ranks in ([0, 1], [2, 3], [1, 2])]
        for each, options, message in [
            (3, {}, "does not divide the world's 4"),
            ("node" if rank == 3 else 2, {}, 'must be "host", a number'),
            (0, {}, 'must be "host", a number'),
            (pairs[0], {}, "a process group that this rank is in"),
            (pairs[[0, 2, 2, 1][rank]], {}, r"only \[\d\] have given that one"),
            (2 if rank else None, {}, "disagree on sync_within"),
            ("host" if rank else None, {}, "disagree on sync_within"),
            (2 if rank else 4, {}, "disagree on sync_within"),
            (2 if rank < 2 else 1, {}, "disagree on sync_within"),
            (2, {"topology": Topology.ring(4)}, "sync_within makes 2 groups"),
            (2, {"constraint": quadratic.constraints.HalfSpace([1.0], 0) if rank == 1 else None}, "cannot be applied"),
            ("host", {"min_ranks": 2}, "groups must be of one size"),
        ]:
            with pytest.raises(ValueError, match=message):
                quadratic.AsyDAGP([quadratic.variable()], 0.1, sync_within=each, **options)
            dist.barrier()
        return True

    assert all(run(4, attempt, fresh=True))


@pytest.mark.parametrize(("computes", "message"), [(True, "waits for rank 0, which has gone past"), (False, "in step")])
def test_a_rank_that_takes_more_steps_than_its_group_gets_an_error_and_not_a_hang(computes, message):
    def train(rank):
        x, opt = quadratic.make(rank, sync_within=2)
        try:
            with opt:
                for _ in range(3 + (rank == 1)):
                    quadratic.step(rank, x, opt) if computes else opt.step()
        except RuntimeError as error:
            return str(error)
        return opt.finish().ranks

    with Job(4, train) as job:
        assert message in job.results([0])[0]
        assert job.results([2, 3]) == [(2, 3), (2, 3)] and isinstance(job.results([1])[0], str)


def train_until_told(rank, steps, go_on, options):
    options = {"sync_within": "host"} if options is None else {"sync_within": 2, **options}
    x, opt = quadratic.make(rank, constrained=True, on_lost="continue", **options)
    while not go_on[rank // 2] or steps[rank] < go_on[rank // 2]:
        quadratic.step(rank, x, opt)
        steps[rank] += 1
        time.sleep(0.05)  # Leave the cores to the ranks that are awaited.
    summary = quadratic.solve(rank, x, opt, tol=1e-8)
    return summary.ranks, quadratic.values(x)


def on_hosts(rank, *arguments):
    os.environ["GROUP_RANK"] = str(rank // 2)
    return train_until_told(rank, *arguments)


def wait_for_steps(job, steps, ranks):
    goals = {rank: steps[rank] + 15 for rank in ranks}
    job.wait_for(lambda: all(steps[rank] >= goal for rank, goal in goals.items()), f"steps of ranks {ranks}")


def assert_solved(job, steps, go_on, ranks):
    go_on[:] = [steps[2 * node] + 40 for node in range(len(go_on))]
    agreed, points = zip(*job.results(ranks), strict=True)
    assert set(agreed) == {tuple(ranks)}
    quadratic.assert_all_at(points, quadratic.optimum(ranks, True))


@pytest.mark.parametrize(("victim", "comes_back"), [(0, True), pytest.param(3, False, marks=pytest.mark.soak)])
def test_a_group_is_lost_as_a_whole_and_comes_back_as_a_whole(victim, comes_back):
    steps, go_on = shared_array("q", 6), shared_array("q", 3)
    others = [rank for rank in range(6) if rank // 2 != victim // 2]
    with Job(6, on_hosts, steps, go_on, None, restartable=True) as job:
        wait_for_steps(job, steps, range(6))
        job.kill(victim)
        assert issubclass(job.results([victim ^ 1], allow_failures=True)[0].kind, RuntimeError)
        wait_for_steps(job, steps, others)
        if comes_back:
            for rank in (victim, victim ^ 1):
                steps[rank] = 0
                job.start(rank)
            wait_for_steps(job, steps, range(6))
        assert_solved(job, steps, go_on, list(range(6)) if comes_back else others)


@pytest.mark.soak
def test_a_group_may_come_late_and_catches_up_after_one_of_its_ranks_was_frozen():
    steps, go_on = shared_array("q", 4), shared_array("q", 2)
    with Job(4, train_until_told, steps, go_on, {"min_ranks": 2}, restartable=True, first=[2, 3]) as job:
        wait_for_steps(job, steps, [2, 3])
        job.start(0), job.start(1)
        wait_for_steps(job, steps, range(4))
        job.signal(1, signal.SIGSTOP)
        time.sleep(4)  # It is set aside after two seconds.
        wait_for_steps(job, steps, [2, 3])
        job.signal(1, signal.SIGCONT)
        wait_for_steps(job, steps, range(4))
        assert_solved(job, steps, go_on, list(range(4)))


def test_a_job_of_several_hosts_is_told_once_what_groups_would_gain():
    def train(rank):
        os.environ.update(LOCAL_WORLD_SIZE="2", WORLD_SIZE="4")
        for each in ("host", None, None):
            quadratic.make(rank, sync_within=each)[1].finish()

    with Job(4, train) as job:
        job.results()
    hints = [[text for text in job.warnings[rank] if 'sync_within="host"' in text] for rank in range(4)]
    assert list(map(len, hints)) == [1, 0, 0, 0] and "1/2 of the bytes" in hints[0][0]
