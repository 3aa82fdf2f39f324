"""A script's collectives among the live ranks."""

import os
import signal
import time

import pytest
import torch
import torch.distributed as dist

from tests.support.harness import Job, shared_array
from torch_asydagp import RankLostError
from torch_asydagp.job.process_group import live_world

pytestmark = pytest.mark.processes


def start(lost_after=30):
    os.environ["ASYDAGP_RESTARTS_ALONE"] = "1"
    return live_world(lost_after)


def one_of_each(rank):
    size = dist.get_world_size()
    total, stack, given = torch.tensor([1.0, rank]), torch.empty(size, dtype=torch.bfloat16), torch.tensor(rank == 0)
    objects, named = [None] * size, [f"of rank {rank}" * (1 + rank)]
    dist.all_reduce(total)
    dist.all_reduce(highest := torch.tensor(rank), dist.ReduceOp.MAX, async_op=True).wait()
    dist.all_gather_into_tensor(stack, torch.tensor([rank], dtype=torch.bfloat16))
    dist.all_gather_object(objects, [rank] * 100_000 * rank)
    dist.broadcast(given, 0)
    dist.broadcast_object_list(named, 0)
    return total.tolist(), highest.item(), stack.tolist(), list(map(len, objects)), given.item(), named


def wait_until(condition):
    while not condition():
        time.sleep(0.02)


def test_a_result_is_torchs_or_an_error_and_after_a_loss_that_of_a_smaller_job():
    def run(rank):
        expected = one_of_each(rank)
        start()
        assert one_of_each(rank) == expected
        dist.reduce(total := torch.ones(1), 0)
        assert rank or total == 4
        dist.barrier(dist.new_group())
        if rank == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        with pytest.raises(RankLostError, match="would lack the part of the lost rank 0") as caught:
            dist.all_reduce(total := torch.ones(1))
        assert caught.value.ranks == (0,) and total == 1 and (dist.get_rank(), dist.get_world_size()) == (rank - 1, 3)
        found = one_of_each(rank)
        with pytest.raises(RuntimeError, match=r"called all_reduce SUM of float32 \[\d\], but rank"):
            dist.all_reduce(torch.ones(1 + (rank == 3)))
        with pytest.raises(RuntimeError, match="reduce needs every rank's first process"):
            dist.reduce(torch.ones(1), 0)
        with pytest.raises(ValueError, match="gathers at most 256 MB"):
            dist.all_reduce(torch.zeros(1 << 25))
        dist.barrier()
        return found

    with Job(4, run) as job:
        results = job.results([1, 2, 3])
    assert results == [([3, 6], 3, [1, 2, 3], [100_000, 200_000, 300_000], False, ["of rank 1" * 2])] * 3


def test_a_restarted_rank_gets_the_true_results_of_the_set_up_and_ends_where_there_are_none():
    def run(rank, stage):
        world, is_first = start(), not stage[0]
        dist.all_reduce(total := torch.tensor(10**rank))
        if rank == 2 and not is_first:
            stage[1] = total.item()
            with pytest.warns(RuntimeWarning, match="rank 2 cannot rejoin"), pytest.raises(SystemExit):
                dist.all_reduce(total)
            stage[0] = 2
            return None
        world.begin_stretch("")
        if rank == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        dist.barrier()
        stage[0] = 1
        sums = set()
        while not sums or not total[1]:  # The rank that is outside holds nobody up.
            dist.all_reduce(total := torch.tensor([10**rank, stage[0] == 2]))
            sums.add(total[0].item())
        return sums

    with Job(3, run, stage := shared_array("q", 2), restartable=True) as job:
        job.wait_for(lambda: stage[0] == 1, "the others to go on")
        job.start(2)
        assert job.results() == [{11}, {11}, None] and stage[1] == 111


def test_a_rank_that_was_frozen_and_given_up_raises():
    def run(rank, stage):
        world = start(lost_after=2)
        dist.barrier()
        if rank == 2:
            os.kill(os.getpid(), signal.SIGSTOP)
            with pytest.raises(RankLostError, match="taken rank 2 for lost"):
                wait_until(world.check_membership)
            stage[0] = 2
            return world.close()
        dist.barrier()
        stage[0] = max(1, stage[0])
        wait_until(lambda: stage[0] == 2)
        dist.all_reduce(total := torch.tensor(10**rank))
        return total.item()

    with Job(3, run, stage := shared_array("q", 1)) as job:
        job.wait_for(lambda: stage[0] == 1, "the others to go on")
        job.signal(2, signal.SIGCONT)
        assert job.results() == [11, 11, None]
