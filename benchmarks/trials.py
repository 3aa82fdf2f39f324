"""One training script for DDP, AsyDAGP and a rank alone, on the language model or the MNIST network."""

import functools
import math
import random
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from examples.language import texts, transformer
from examples.mnist import digits, network
from torch_asydagp import AsyDAGP, RankLostError

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "AdamW": torch.optim.AdamW,
    "SGD": functools.partial(torch.optim.SGD, momentum=0.9),
}


@dataclass(frozen=True)
class Trial:
    """`method` is "DDP", "alone", "AsyDAGP", or "plain loop" for AsyDAGP with `steps` steps on every rank.

    A sleep pads each step to `pad` seconds, times `slowness` on the last host, times 10 with probability `stalls`.
    """

    method: str = "AsyDAGP"
    task: str = "language"
    split: str = "sorted"
    optimizer: str = "AdamW"
    lr: float = 0.02
    clip: bool = False
    steps: int = 300
    seed: int = 0
    width: int = transformer.WIDTH
    pad: float = 0.0
    slowness: float = 1.0
    stalls: float = 0.0
    batch: int = transformer.BATCH_SIZE
    ranks_a_host: int = 1


class Outcome(NamedTuple):
    """`score` is the held-out loss, or MNIST's accuracy. `steps` is the mean over the ranks."""

    score: float
    seconds: float
    steps: float


class Task(NamedTuple):
    model: nn.Module
    loss: Callable[[nn.Module], Tensor]  # Of a random batch.
    score: Callable[[], float]


def make_task(trial: Trial, rank: int, world: int) -> Task:
    torch.manual_seed(trial.seed)
    model = transformer.Transformer(width=trial.width) if trial.task == "language" else network.make_model()
    torch.manual_seed(trial.seed * world + rank)
    if trial.task == "language":
        rows, held_out = _text(world)
        mine = texts.shard(rows, rank, world, trial.split, trial.seed)
        return Task(
            model,
            lambda module: transformer.loss(module, mine[torch.randint(len(mine), (trial.batch,))]),
            lambda: transformer.held_out_loss(model, held_out),
        )
    (images, labels), test = _digits()
    mine = digits.shard(labels, rank, world, trial.split, trial.seed)
    loss = functools.partial(network.batch_loss, images=images[mine], labels=labels[mine])
    return Task(model, loss, lambda: network.accuracy(model, *test))


def run_trials(rank: int, trials: Iterable[Trial]) -> list[Outcome]:
    return [_train(rank, trial) for trial in trials]


def _train(rank: int, trial: Trial) -> Outcome:
    world = dist.get_world_size()
    if trial.method == "alone" and rank:
        return Outcome(math.nan, 0.0, 0.0)
    pause = pauses(trial, rank, world)
    task = make_task(trial, rank, world)
    module: nn.Module = task.model
    opt: Any = OPTIMIZERS[trial.optimizer](module.parameters(), lr=trial.lr)
    if trial.method == "DDP":
        module = DistributedDataParallel(module, gradient_as_bucket_view=True)
    elif trial.method != "alone":
        opt = AsyDAGP(opt, on_lost="raise")
    schedule = transformer.schedule(opt, trial.steps)
    if trial.method == "AsyDAGP":
        opt.follow(schedule)
    if trial.method != "alone":
        dist.barrier()
    started, steps = time.monotonic(), float(trial.steps)
    try:
        for _ in opt.steps(mean=trial.steps) if trial.method == "AsyDAGP" else range(trial.steps):
            if trial.pad:
                time.sleep(pause())
            opt.zero_grad()
            task.loss(module).backward()
            if trial.clip:
                nn.utils.clip_grad_norm_(module.parameters(), 1.0)
            opt.step()
            schedule.step()
        if isinstance(opt, AsyDAGP):
            steps = statistics.mean(opt.finish().steps.values())
    except (FloatingPointError, RankLostError) as error:  # This rank or another has diverged.
        opt.__exit__(type(error), error, None)
        return Outcome(math.inf, math.nan, math.nan)
    seconds = time.monotonic() - started
    score = task.score() if rank == 0 else math.nan
    return Outcome(math.inf if math.isnan(score) else score, seconds, steps)


def pauses(trial: Trial, rank: int, world: int) -> Callable[[], float]:
    """Return a function that gives each step's sleep, less what the computation takes on its own."""
    task, lengths = make_task(trial, rank, world), [0.0]
    opt = OPTIMIZERS[trial.optimizer](task.model.parameters(), lr=0.0)
    for _ in range(10 if trial.pad else 0):
        started = time.process_time()
        task.loss(task.model).backward()
        opt.step()
        lengths.append(time.process_time() - started)
    usual = trial.pad * (trial.slowness if rank >= world - trial.ranks_a_host else 1)
    generator = random.Random(f"{trial.seed} {rank}")
    return lambda: max(0.0, usual * (10 if generator.random() < trial.stalls else 1) - statistics.median(lengths))


@functools.cache
def _text(world: int) -> tuple[Tensor, Tensor]:
    return texts.cut(texts.standard_library(world), transformer.CONTEXT)


@functools.cache
def _digits() -> Any:
    return digits.hold_out(*digits.bundled())
