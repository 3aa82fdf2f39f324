"""What the logistic example shows: a progress bar, charts, pictures and a summary."""

import argparse
import time
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from examples import common
from examples.mnist import digits, reference
from torch_asydagp import AsyDAGP, analysis

LOG_EVERY = 25


class Goal:
    """The problem that some of the ranks pose together, and its optimum."""

    def __init__(
        self, args: argparse.Namespace, features: Tensor, labels: Tensor, ranks: Sequence[int], world: int
    ) -> None:
        held = torch.cat([digits.shard(labels, rank, world, args.split, args.seed) for rank in ranks])
        self._data, self._total, self._share = (features[held], labels[held]), len(labels), len(ranks) / world
        self._sets = [reference.rank_set(kind) for kind in {rank % 4 for rank in ranks} if args.constrained]
        self.minimum = self._objective(reference.solve(*self._data, self._sets, ridge=self._share))

    def score(self, w: Tensor) -> dict[str, float]:
        objective = self._objective(w)
        return {
            "objective": objective,
            "optimality_gap": abs(objective - self.minimum),
            "constraint_violation": max((member.distance(w) for member in self._sets), default=0.0),
            "accuracy": reference.accuracy(w, *self._data),
        }

    def _objective(self, w: Tensor) -> float:
        return reference.summed_loss(w, *self._data, ridge=self._share) / (self._total * self._share)


class Report:
    def __init__(self, args: argparse.Namespace, features: Tensor, labels: Tensor, rank: int, world: int) -> None:
        self._args, self._data, self._rank, self._world = args, (features, labels), rank, world
        self._goal = Goal(args, features, labels, range(world), world)
        self.writer = SummaryWriter(args.logdir / f"rank{rank}")
        self._started = time.monotonic()

    def progress(self, steps: Iterable[int]) -> Iterator[int]:
        self._started = time.monotonic()
        with tqdm(steps, desc="rank 0", total=self._args.steps, unit=" steps", disable=self._rank > 0) as self._bar:
            yield from self._bar

    def log(self, step: int, progress: int, model: nn.Linear) -> None:
        if step % LOG_EVERY == 0:
            scores = self._goal.score(_weights(model))
            for name, value in scores.items():
                self.writer.add_scalar(f"mnist/{name}", value, progress)
            self._bar.set_postfix(gap=f"{scores['optimality_gap']:.1e}", refresh=False)

    def conclude(self, opt: AsyDAGP, model: nn.Linear) -> None:
        """The lowest rank that is still there speaks for all."""
        args, summary, w = self._args, opt.finish(), _weights(model)
        seconds = time.monotonic() - self._started
        if self._rank == summary.ranks[0]:
            goal = self._goal if summary.complete else Goal(args, *self._data, summary.ranks, self._world)
            scores = goal.score(w)
            lines = [
                common.describe(summary),
                f"time             {seconds:.1f} s",
                f"objective F      {scores['objective']:.12f}",
                f"central F*       {goal.minimum:.12f}",
                f"|F - F*|         {scores['optimality_gap']:.1e}",
                f"violation        {scores['constraint_violation']:.1e}",
                f"train accuracy   {scores['accuracy']:.3f}",
            ]
            if args.mnist is not None:
                test = digits.two_digits(*digits.full(args.mnist, train=False), args.digits)
                lines.append(f"test accuracy    {reference.accuracy(w, *test):.3f}")
            print(*lines, f"model            {common.save_model(model, summary, args.logdir)}", sep="\n")
            self.writer.add_figure("pictures/graph", analysis.draw(opt.topology))
            self.writer.add_image("pictures/weights", _picture(w))
        self.writer.close()


def _weights(model: nn.Linear) -> Tensor:
    return model.weight.detach().flatten().double()


def _picture(w: Tensor) -> Tensor:
    """Red pixels speak for the first digit, blue ones for the second."""
    pixels = torch.kron(w[:-1].view(28, 28) / w.abs().max().clamp_min(1e-30), torch.ones(12, 12))
    return 1 - torch.stack([(-pixels).clamp_min(0), pixels.abs(), pixels.clamp_min(0)])
