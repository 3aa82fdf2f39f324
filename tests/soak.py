"""Kill, stop, freeze and restart random ranks for ten minutes, two of them late comers. `make soak`.

At the end it checks the optimum, and for leaks.
"""

import argparse
import random
import signal
import time

import numpy as np
import psutil

from tests.support.harness import Job
from tests.transport.test_membership import GRAPHS, LOST_AFTER, Board, conclude, keep_training

BLOWS = [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP]


def footprint(job, rank):
    process = psutil.Process(job.processes[rank].pid)
    return process.memory_info().rss / 2**20, process.num_threads(), process.num_fds()


def soak(seconds, seed, graph):
    """One rank is never killed, though it is frozen, so that a leak has the whole run to show."""
    generator, board, size = random.Random(seed), Board(4), 4
    witness, footprints, blows = generator.randrange(size), [], []
    options, first = {"topology": GRAPHS[graph](size), "min_ranks": 2}, [witness, (witness + 2) % size]
    with Job(size, keep_training, board, options, restartable=True, deadline=seconds + 200, first=first) as job:
        end = time.monotonic() + seconds
        for rank in sorted(set(range(size)) - set(first)):
            board.wait_until_optimal(job, sorted(job.processes), atol=1e-3)
            job.start(rank)
        job.wait_for(board.rows[:, -1].all, "the late comers")
        while time.monotonic() < end:
            victims = generator.sample(range(size), generator.choice([1, 1, 2]))
            struck = {rank: signal.SIGSTOP if rank == witness else generator.choice(BLOWS) for rank in victims}
            for rank, blow in struck.items():
                job.signal(rank, blow)
                time.sleep(generator.uniform(0, 0.5))
            time.sleep(generator.uniform(0, 2.5 * LOST_AFTER))
            for rank, blow in sorted(struck.items(), key=lambda pair: pair[1] != signal.SIGSTOP):
                if blow == signal.SIGSTOP:
                    job.signal(rank, signal.SIGCONT)
                else:
                    job.processes[rank].join(10)
                    assert job.processes[rank].exitcode in (-blow, 128 + blow)
                    job.start(rank)
            blows += struck.values()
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
    print(*(f"{blows.count(blow)} {blow.name}" for blow in BLOWS), sep=", ")
    print("All ranks ended within 1e-6 of the solver's optimum")
    print(f"rank {witness}'s MiB, threads and file descriptors: first quarter {early.round(1)}, last {late.round(1)}")
    assert (late <= early + np.array([10, 0, 0])).all(), "something leaks"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--graph", choices=GRAPHS, default="ring")
    args = parser.parse_args()
    soak(args.seconds, args.seed, args.graph)
