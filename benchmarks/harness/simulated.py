"""A trial in one process: the real AsyDAGP on a simulated cluster, or a synchronous rival in lockstep."""

import gc

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.harness.outer_steps import DiLoCo, SparseLoCo, all_reduce_bytes
from benchmarks.harness.trial import DIVERGED, Learner, Outcome, Trial, batches
from torch_asydagp.simulation import Cluster, Network

_OUTER_STEPS = {"DiLoCo": DiLoCo, "SparseLoCo": SparseLoCo}
_SPREAD = 0.3  # Of the logarithm of a step's length, as measured on real ranks that share cores.


def run(trial: Trial) -> Outcome:
    for _ in range(2):  # An earlier trial may hold gigabytes, which are let go only once its optimizers are.
        gc.collect()
    return {"AsyDAGP": _asydagp, "DDP": _ddp}.get(trial.method, _with_outer_steps)(trial)


def _asydagp(trial: Trial) -> Outcome:
    """Delays vary by a half. `finish()` sends as much as one all-reduce."""

    def step_length(rng: np.random.Generator, nodes: np.ndarray, _: np.ndarray) -> float:
        return (trial.slowness if nodes[0] == trial.ranks - 1 else 1) * rng.lognormal(-(_SPREAD**2) / 2, _SPREAD)

    network = Network(step_length, lambda rng, src, dst: trial.delay * rng.uniform(0.5, 1.5))
    cluster, learners = Cluster(trial.ranks, network, seed=trial.seed), _everyone(trial)
    with trial.altered():
        opts = [learner.wrap(process_group=cluster.group(rank)) for rank, learner in enumerate(learners)]
        try:
            for rank in cluster.turns(trial.length):
                learners[rank].step()
        except FloatingPointError:
            return DIVERGED
    cluster.finish(opts)
    sent = sum(size for opt in opts for name, size in opt.stats().items() if name.startswith("bytes/to_"))
    finishing = all_reduce_bytes(len(_vector(learners[0])), trial.ranks)
    return learners[0].outcome(megabytes=(sent / trial.ranks + finishing) / 1e6)


def _ddp(trial: Trial) -> Outcome:
    """One model steps on the mean of the ranks' gradients. BatchNorm sees one rank's batch at a time."""
    learner, draws = Learner(trial, 0), [batches(trial, rank) for rank in range(trial.ranks)]
    parts = trial.ranks if list(learner.model.buffers()) else 1
    for _ in range(trial.length):
        learner.step(parts=torch.cat([draw() for draw in draws]).chunk(parts))
    return learner.outcome(megabytes=trial.length * all_reduce_bytes(len(_vector(learner)), trial.ranks) / 1e6)


def _with_outer_steps(trial: Trial) -> Outcome:
    learners, options = _everyone(trial), dict(trial.options)
    model, period = _vector(learners[0]), options.pop("period")
    outer_step, rounds = _OUTER_STEPS[trial.method](model, trial.ranks, **options), range(0, trial.length, period)
    for start in rounds:
        for learner in learners:
            for _ in range(min(period, trial.length - start)):
                learner.step()
        outer_step(model - torch.stack(list(map(_vector, learners))))
        for learner in learners:
            nn.utils.vector_to_parameters(model.clone(), learner.model.parameters())
    return learners[0].outcome(megabytes=len(rounds) * outer_step.bytes_a_round / 1e6)


def _everyone(trial: Trial) -> list[Learner]:
    return [Learner(trial, rank) for rank in range(trial.ranks)]


def _vector(learner: Learner) -> Tensor:
    return nn.utils.parameters_to_vector(learner.model.parameters()).detach()
