import multiprocessing
import os
import signal
import time

import pytest
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array

pytestmark = pytest.mark.processes


def test_a_rank_in_finish_runs_its_cleanup_and_one_stuck_in_a_collective_ends_all_the_same():
    def train(rank, stage):
        x, opt = quadratic.make(rank, lost_after=1000)
        quadratic.step(rank, x, opt)
        stage[rank] = 1
        if rank == 2:
            while opt.stats()["live_ranks"] > 1:
                time.sleep(0.01)
        try:
            return dist.barrier() if rank == 1 else opt.finish().ranks
        finally:
            stage[rank] = 2

    stage = shared_array("i", 3)
    with Job(3, train, stage) as job:
        job.wait_for(lambda: all(stage), "the start")
        time.sleep(0.5)
        job.signal(1, signal.SIGTERM)
        job.wait_for(lambda: job.processes[1].exitcode == 143, "the stuck rank to end")
        job.signal(0, signal.SIGTERM)
        assert job.results([2]) == [(2,)]
        job.wait_for(lambda: job.processes[0].exitcode == 143, "the other to end")
    assert list(stage) == [2, 1, 2]


def test_the_programs_own_handler_and_its_childrens_signals_are_left_alone():
    def train(rank):
        caught = []
        if rank:
            signal.signal(signal.SIGTERM, lambda *_: caught.append(1))
        x, opt = quadratic.make(rank)
        if rank:
            os.kill(os.getpid(), signal.SIGTERM)
        else:
            (child := multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))).start()
            time.sleep(0.5)
            child.terminate()
            child.join()
            caught.append(child.exitcode)
        return quadratic.solve(rank, x, opt).complete, caught, signal.getsignal(signal.SIGTERM) == signal.SIG_DFL

    assert run(2, train, fresh=True) == [(True, [-signal.SIGTERM], True), (True, [1], False)]
