"""A script's collectives among the live ranks, and the state that a rank which rejoins is given."""

import collections
import math
import os
import pathlib
import signal
import time

import pytest
import torch
import torch.distributed as dist

from tests.support.harness import Job, shared_array
from torch_asydagp.job import live_collectives
from torch_asydagp.support import plain_data
from torch_asydagp.transport import Grouping


def start(rank):
    os.environ["ASYDAGP_RESTARTS_ALONE"] = "1"
    live_collectives.install()


def one_of_each(rank):
    total, stack, given = torch.tensor([1.0, rank]), torch.empty(4, dtype=torch.bfloat16), torch.tensor(rank == 0)
    objects, named = [None] * 4, [f"of rank {rank}" * (1 + rank)]
    dist.all_reduce(total)
    dist.all_reduce(highest := torch.tensor(rank), dist.ReduceOp.MAX, async_op=True).wait()
    dist.all_gather_into_tensor(stack, torch.tensor([rank], dtype=torch.bfloat16))
    dist.all_gather_object(objects, [rank] * 100_000 * rank)
    dist.broadcast(given, 0)
    dist.broadcast_object_list(named, 0)
    return total.tolist(), highest.item(), stack.tolist(), list(map(len, objects)), given.item(), named


@pytest.mark.processes
def test_collectives_are_torchs_until_a_rank_is_lost_and_then_live_ones_stand_in():
    def run(rank):
        expected = one_of_each(rank)
        start(rank)
        assert one_of_each(rank) == expected and live_collectives.is_leader() == (rank == 0)
        dist.barrier()
        if rank == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        found = one_of_each(rank), live_collectives.is_leader()
        with pytest.raises(RuntimeError, match=r"called all_reduce SUM on torch.float32 \[\d\], but rank"):
            dist.all_reduce(torch.ones(1 + (rank == 3)))
        return found

    with Job(4, run) as job:
        results, leads = zip(*job.results([1, 2, 3]), strict=True)
    sizes = [100_000 * rank for rank in (1, 1, 2, 3)]
    assert results == (([4, 7], 3, [1, 1, 2, 3], sizes, False, ["of rank 1" * 2]),) * 3 and leads == (
        True,
        False,
        False,
    )


@pytest.mark.processes
@pytest.mark.parametrize("blow", [signal.SIGSTOP, signal.SIGKILL])
def test_a_rank_that_has_missed_one_is_left_to_itself_and_holds_nobody_up(blow):
    def run(rank, stage):
        start(rank)
        dist.barrier()
        if rank == 2 and not stage[0]:
            stage[0] = 1
            os.kill(os.getpid(), blow)
        for _ in range(3):
            dist.all_reduce(total := torch.tensor(rank))
        stage[0] = max(stage[0], 2 + (rank == 2))
        while stage[0] < 3:
            time.sleep(0.02)
        dist.all_reduce(total := torch.tensor(rank))
        stage[1 + rank] = 1
        while not all(stage[1:]):
            time.sleep(0.02)
        return total.item()

    with Job(3, run, stage := shared_array("q", 4), restartable=True) as job:
        job.wait_for(lambda: stage[0] == 2, "the others to go on")
        job.signal(2, signal.SIGCONT) if blow == signal.SIGSTOP else job.start(2)
        assert job.results() == [1, 1, 6]


@pytest.mark.processes
@pytest.mark.parametrize("ends", [0, 1])
def test_a_rank_whose_script_has_ended_leaves_rank_0_in_the_lead(ends):
    def run(rank):
        start(rank)
        (live := live_collectives.live_ranks()).grouping = Grouping.consecutive(4, 2)
        dist.barrier()
        if rank == ends:
            return live.close()
        while ends in live.inside():
            time.sleep(0.02)
        return live.leader

    with Job(4, run) as job:
        assert job.results() == [None if rank == ends else 0 for rank in range(4)]


def test_plain_data_comes_back_as_it_was_and_the_rest_is_left_out():
    plain = {"best": math.inf, 3: [(None, True)], "steps": collections.Counter({30: 1}), "seen": {"a"}}
    tensors = [torch.tensor(0.1, dtype=torch.bfloat16), torch.arange(6).view(2, 3).T, torch.empty(0, 2)]
    found = plain_data.unpack(plain_data.pack({**plain, "in": pathlib.Path("a/b"), "t": tensors, "f": [print]}))
    torch.testing.assert_close(found.pop("t"), tensors, atol=0, rtol=0)
    assert found == {**plain, "in": "a/b"} and isinstance(found["steps"], collections.Counter)


@pytest.mark.parametrize(
    "text", [b"{", b'["eval", []]', b'["tensor", ["load", [1], ""]]', b'["tensor", ["float32", [9], "AAAAAA=="]]']
)
def test_damaged_plain_data_is_refused(text):
    with pytest.raises(ValueError, match="damaged"):
        plain_data.unpack(torch.frombuffer(bytearray(text), dtype=torch.uint8))
