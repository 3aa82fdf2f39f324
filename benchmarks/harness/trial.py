"""One training run as data, and what both engines make of it."""

import contextlib
import dataclasses
import json
import math
import statistics
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn

from benchmarks.harness import ablations, tasks
from examples.language import transformer
from torch_asydagp import AsyDAGP, Topology


@dataclasses.dataclass(frozen=True)
class Trial:
    """Every method gets the same start, batches, warm-up and cosine.

    Attributes:
        options: the method's arguments. A `topology` goes by its name.
        steps: the job's, by default the task's.
        slowness: the factor on the steps of the last host, or without hosts of the last rank.
        delay: in simulation, the steps that a message takes.
        as_large: whether to use the graph and the bits that a large model gets.
        without: a part of the method to leave out.
        pad: the seconds to which a sleep pads a real step. Without it, a slow rank repeats its gradient.
        stalls: the probability that a padded step takes 10 times as long.
        hosts: network namespaces, each of which may send `megabits` a second with a `latency` in seconds.
    """

    task: str = "four texts"
    method: str = "AsyDAGP"
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    optimizer: str = "AdamW"
    lr: float = 0.02
    ranks: int = 4
    steps: int = 0
    split: str = "mixed"
    seed: int = 0
    slowness: float = 1.0
    is_simulated: bool = False
    delay: float = 0.3
    as_large: bool = False
    without: str = ""
    pad: float = 0.0
    stalls: float = 0.0
    hosts: int = 0
    megabits: float = 0.0
    latency: float = 0.0

    def but(self, **changes: Any) -> "Trial":
        """A name that is no field's is an option's."""
        own = {field.name: changes.pop(field.name) for field in dataclasses.fields(self) if field.name in changes}
        return dataclasses.replace(self, **own | {"options": own.get("options", self.options) | changes})

    def untroubled(self) -> "Trial":
        """Leave out what makes no difference to a synchronous method's loss."""
        names = "slowness", "delay", "as_large", "without", "pad", "stalls", "megabits", "latency"
        return self.but(**{name: getattr(Trial, name) for name in names})

    def ddp(self) -> "Trial":
        return self.but(method="DDP", options={})

    @contextlib.contextmanager
    def altered(self) -> Iterator[None]:
        """Have the package follow `as_large` and `without`, in this process."""
        with ablations.without(self.without), contextlib.ExitStack() as stack:
            if self.as_large:
                stack.enter_context(mock.patch("torch_asydagp.job.config._LARGE_MODEL", 0))
            yield

    @property
    def key(self) -> str:
        usual = dataclasses.asdict(Trial())
        own = {name: value for name, value in dataclasses.asdict(self).items() if value != usual[name]}
        return json.dumps(own, sort_keys=True)

    @property
    def label(self) -> str:
        return ", ".join([self.method, *(f"{name}={value}" for name, value in self.options.items())])

    @property
    def length(self) -> int:
        return self.steps or tasks.load(self.task).steps


class Outcome(NamedTuple):
    """All but the held-out `loss` and `accuracy` run from making the optimizer until all ranks hold the final model.

    Attributes:
        starting: the part of `seconds` before the first step.
        megabytes: what a host sent, or in simulation a rank, on average.
        gigabytes: the highest peak of a rank's memory.
    """

    loss: float
    accuracy: float = math.nan
    seconds: float = math.nan
    starting: float = math.nan
    megabytes: float = math.nan
    gigabytes: float = math.nan


DIVERGED = Outcome(math.inf)


def mean(outcomes: Iterable[Outcome]) -> Outcome:
    return Outcome(*map(statistics.fmean, zip(*outcomes, strict=True)))


def excess(ours: Sequence[Outcome], theirs: Sequence[Outcome]) -> str:
    """Format one mean loss over another."""
    ratio = mean(ours).loss / mean(theirs).loss
    return f"{ratio - 1:+.1%}" if 0 < ratio < math.inf else "diverged"


def excess_by_seed(ours: Sequence[Outcome], theirs: Sequence[Outcome]) -> str:
    return ", ".join(excess([own], [other]).rstrip("%") for own, other in zip(ours, theirs, strict=True))


class Learner:
    """One rank's model, optimizers and batches."""

    def __init__(self, trial: Trial, rank: int) -> None:
        self._trial, self.task = trial, tasks.load(trial.task)
        torch.manual_seed(trial.seed)
        self.model = self.task.make_model()
        torch.manual_seed(1000 * trial.seed + rank)  # For dropout.
        self.optimizers: list[Any] = tasks.OPTIMIZERS[trial.optimizer](self.model, trial.lr)
        self._schedules = [transformer.schedule(each, trial.length) for each in self.optimizers]
        self.draw = batches(trial, rank)

    def wrap(self, **options: Any) -> AsyDAGP:
        """Make this a rank of AsyDAGP."""
        trial, options = self._trial, self._trial.options | options
        if graph := options.get("topology"):
            options["topology"] = getattr(Topology, graph)(trial.hosts or trial.ranks)
        self.optimizers = [opt := AsyDAGP(self.optimizers, model=self.model, **options)]
        self._schedules = [opt.follow(transformer.schedule(opt, trial.length))]
        return opt

    def step(self, module: nn.Module | None = None, parts: Sequence[Tensor] = ()) -> None:
        """Step on the mean gradient of these batches, by default the next one. `module` is the model's wrapper."""
        self.model.zero_grad()
        for batch in (parts := parts or [self.draw()]):
            (self.task.loss(module or self.model, batch) / len(parts)).backward()
        for each in (*self.optimizers, *self._schedules):
            each.step()

    @torch.no_grad()
    def outcome(self, **costs: float) -> Outcome:
        if math.isnan(loss := self.task.held_out_loss(self.model)):
            return DIVERGED
        return Outcome(loss, self.task.accuracy(self.model) if self.task.accuracy else math.nan, **costs)


def batches(trial: Trial, rank: int) -> Callable[[], Tensor]:
    task, generator = tasks.load(trial.task), torch.Generator().manual_seed(1000 * trial.seed + rank)
    shard = task.shard(rank, trial.ranks, trial.split, trial.seed)
    return lambda: shard[torch.randint(len(shard), (max(1, task.batch // trial.ranks),), generator=generator)]
