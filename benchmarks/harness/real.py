"""A trial on fresh processes and gloo, on hosts of their own if it asks for them."""

import contextlib
import functools
import math
import os
import random
import resource
import statistics
import time
from collections.abc import Callable

import torch.distributed as dist

from benchmarks.harness import ranks, tasks
from benchmarks.harness.hosts import Hosts, bytes_sent
from benchmarks.harness.methods import RIVALS
from benchmarks.harness.trial import DIVERGED, Learner, Outcome, Trial, batches, mean
from torch_asydagp import RankLostError


def run(trial: Trial) -> Outcome:
    with contextlib.ExitStack() as stack:
        addresses, setting = [], ranks.PLAIN
        if trial.hosts:
            _download(trial.task)
            hosts = stack.enter_context(Hosts(trial.hosts, latency=trial.latency, megabits=trial.megabits))
            addresses, setting = list(map(hosts.address, range(trial.hosts))), ranks.on_hosts(hosts, trial.ranks)
        outcomes = ranks.run(trial.ranks, _train, trial, addresses, setting=setting)
    return outcomes[0]._replace(megabytes=mean(outcomes).megabytes, gigabytes=max(each.gigabytes for each in outcomes))


def computing_time(trial: Trial) -> float:
    """Return the CPU time of one rank's step."""
    learner, lengths = Learner(trial, 0), []
    for _ in range(10):
        started = time.process_time()
        learner.step()
        lengths.append(time.process_time() - started)
    return statistics.median(lengths)


@functools.cache
def _download(task: str) -> None:
    """The hosts can reach nothing but each other."""
    tasks.load(task).make_model()


def _train(rank: int, trial: Trial, addresses: list[str]) -> Outcome:
    is_slow = rank >= trial.ranks - trial.ranks // (trial.hosts or trial.ranks)
    linger = _padding(trial, rank, is_slow) if trial.pad else _repeating(trial, is_slow)
    learner = Learner(trial, rank)
    dist.barrier()
    started, sent = time.monotonic(), bytes_sent() if trial.hosts else math.nan
    try:
        with trial.altered(), contextlib.ExitStack() as stack:
            if trial.method == "AsyDAGP":
                module, loop = None, stack.enter_context(learner.wrap(on_lost="raise")).steps(mean=trial.length)
            else:
                begin = contextlib.contextmanager(RIVALS[trial.method])
                module = stack.enter_context(begin(learner.model, *learner.optimizers, addresses, **trial.options))
                loop = range(trial.length)
            dist.barrier()
            ready = time.monotonic()
            for _ in loop:
                linger(learner)
                learner.step(module)
    except (FloatingPointError, RankLostError):  # This rank or another has diverged.
        return DIVERGED
    costs = {
        "seconds": time.monotonic() - started,
        "starting": ready - started,
        "megabytes": (bytes_sent() - sent) / 1e6 if trial.hosts else math.nan,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    return Outcome(math.nan, **costs) if rank else learner.outcome(**costs)


def _padding(trial: Trial, rank: int, is_slow: bool) -> Callable[[Learner], None]:
    usual, computing = trial.pad * (trial.slowness if is_slow else 1), computing_time(trial)
    generator = random.Random(f"{trial.seed} {rank}")
    return lambda _: time.sleep(max(0.0, usual * (10 if generator.random() < trial.stalls else 1) - computing))


def _repeating(trial: Trial, is_slow: bool) -> Callable[[Learner], None]:
    """A straggler gets a core of its own. On shared ones it would be quicker whenever DDP makes the others wait."""
    if trial.slowness > 1:
        *others, own = sorted(os.sched_getaffinity(0))
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), [own] if is_slow else others)
    if trial.slowness <= 1 or not is_slow:
        return lambda _: None
    repeats = round(trial.slowness * max(1, (trial.ranks - 1) / len(others))) - 1
    spare = batches(trial, trial.ranks - 1)

    def repeat(learner: Learner) -> None:
        for _ in range(repeats):
            learner.model.zero_grad()
            learner.task.loss(learner.model, spare()).backward()

    return repeat
