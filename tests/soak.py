"""Kill, freeze and restart random ranks for ten minutes, then check the optimum and for leaks. `make soak`."""

import argparse
import random
import signal
import time

import numpy as np
import psutil

from tests.support.harness import Job
from tests.transport.test_membership import GRAPHS, LOST_AFTER, Board, conclude, keep_training


def footprint(job, rank):
    process = psutil.Process(job.processes[rank].pid)
    return process.memory_info().rss / 2**20, process.num_threads(), process.num_fds()


def soak(seconds, seed, graph):
    """One rank is never killed, though it is frozen, so that a leak has the whole run to show."""
    generator, board, size = random.Random(seed), Board(4), 4
    witness, footprints, blows = generator.randrange(size), [], []
    with Job(
        size, keep_training, board, {"topology": GRAPHS[graph](size)}, restartable=True, deadline=seconds + 200
    ) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            victims = generator.sample(range(size), generator.choice([1, 1, 2]))
            kills = {rank: rank != witness and generator.random() < 0.6 for rank in victims}
            for rank, kill in kills.items():
                job.kill(rank) if kill else job.signal(rank, signal.SIGSTOP)
                time.sleep(generator.uniform(0, 0.5))
            time.sleep(generator.uniform(0, 2.5 * LOST_AFTER))
            for rank, kill in kills.items():
                job.start(rank) if kill else job.signal(rank, signal.SIGCONT)
            blows += kills.values()
            if generator.random() < 0.6:  # Otherwise the next blow lands in the middle of the recovery.
                board.rows[:, -1] = 0
                job.wait_for(lambda: (board.rows[:, -1] == size).all(), "every rank to be back")
                time.sleep(2 * LOST_AFTER)  # Until spare links have closed.
                footprints.append(footprint(job, witness))
            time.sleep(generator.uniform(0, 1))
        job.wait_for(lambda: (board.rows[:, -1] == size).all(), "every rank to be back")
        conclude(job, board, list(range(size)))
    quarter = max(1, len(footprints) // 4)
    early, late = np.median(footprints[:quarter], 0), np.median(footprints[-quarter:], 0)
    print(f"{sum(blows)} kills and {blows.count(False)} freezes; all ranks ended within 1e-6 of the solver's optimum")
    print(f"rank {witness}'s MiB, threads and file descriptors: first quarter {early.round(1)}, last {late.round(1)}")
    assert (late <= early + np.array([10, 0, 0])).all(), "something leaks"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--graph", choices=GRAPHS, default="ring")
    args = parser.parse_args()
    soak(args.seconds, args.seed, args.graph)
