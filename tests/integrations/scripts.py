"""One training script in many shapes, for Accelerate or Fabric, under DDP or AsyDAGP."""

import collections
import dataclasses
import itertools
import os
import time

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

RANK, SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
OPTIONS = {"sync_within": int(os.environ["SYNC_WITHIN"])} if "SYNC_WITHIN" in os.environ else {}
BATCHES, EPOCHS, LR = 8, 3, 0.05  # Each rank's batches in an epoch.
INPUTS = torch.randn(SIZE * BATCHES * 2, 3, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS @ torch.tensor([[1.0], [-1.0], [0.2]])
HELD_OUT = 17  # No multiple of the ranks' batches.


@dataclasses.dataclass(frozen=True)
class Shape:
    bound: str = "epochs"  # Or "break", "while", "endless", "prefetch" or "no loader", which count steps.
    logs: str = ""  # "gather", "all_reduce" or "barrier"
    evaluates: str = ""  # "epochs", "steps", "kept", "long kept", "training set", "own data" or "rank 0"
    schedule: str = "steps"  # Or "tenths", "plateau" or "by hand".
    stops_early: bool = False
    accumulation: int = 1
    workers: int = 0
    shuffles: bool = False
    zips: bool = False
    streams: bool = False

    @property
    def max_steps(self):
        return (EPOCHS * BATCHES - 4) // self.accumulation


class Model(nn.Linear):
    def __init__(self, pause):
        super().__init__(3, 1)
        self.pause, self.trained_on = pause, collections.Counter()

    def forward(self, rows):
        output = super().forward(INPUTS[rows].requires_grad_())  # So that the backward pass needs the weights.
        if torch.is_grad_enabled():
            output.register_hook(lambda _: self.trained_on.update(rows.tolist()))
            time.sleep(self.pause)
        return output


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return ((row,) for row in self.rows)


class Accelerate:
    def __init__(self, ours):
        from accelerate import Accelerator, DataLoaderConfiguration

        from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator

        kind, config = AsyDAGPAccelerator if ours else Accelerator, DataLoaderConfiguration(dispatch_batches=False)
        self.it = it = kind(cpu=True, dataloader_config=config, **OPTIONS if ours else {})
        self.setup = self.loaders = it.prepare
        self.backward, self.gather, self.barrier = it.backward, it.gather_for_metrics, it.wait_for_everyone

    def stream(self, count):
        return Stream(range(count))


class Fabric:
    def __init__(self, ours):
        import lightning as L

        from torch_asydagp.integrations.lightning import AsyDAGPStrategy

        it = L.Fabric(accelerator="cpu", strategy=AsyDAGPStrategy(**OPTIONS) if ours else "ddp", devices=SIZE)
        it.launch()
        self.setup, self.loaders, self.backward, self.barrier = it.setup, it.setup_dataloaders, it.backward, it.barrier
        self.gather = lambda tensor: it.all_gather(tensor).flatten()

    def stream(self, count):
        return Stream(range(RANK, count, SIZE))


class Script:
    """After `run`, `evaluations` holds the rows, the loss and this rank's weights of each."""

    def __init__(self, framework, shape, pause):
        torch.manual_seed(RANK)
        self.framework, self.shape, self.plain = framework, shape, Model(pause)
        self.model, self.optimizer = framework.setup(self.plain, torch.optim.SGD(self.plain.parameters(), LR))
        self.training, self.paired, self.held_out, self.long = framework.loaders(
            self._loader(len(INPUTS), shape.shuffles, shape.workers, shape.streams),
            self._loader(len(INPUTS)),
            self._loader(HELD_OUT),
            DataLoader(TensorDataset(torch.arange(4 * len(INPUTS)) % HELD_OUT), 2),
        )
        self.kept = endless(self.long if shape.evaluates == "long kept" else self.held_out)
        self.scheduler = {
            "steps": lambda: lr_scheduler.LambdaLR(self.optimizer, lambda step: 1 / (1 + step / 10)),
            "tenths": lambda: lr_scheduler.ExponentialLR(self.optimizer, 0.8),
            "by hand": lambda: None,
            "plateau": lambda: lr_scheduler.ReduceLROnPlateau(self.optimizer, factor=0.5, patience=0, threshold=0.999),
        }[shape.schedule]()
        self.turns, self.steps, self.evaluations, self.has_stopped, self.saved = 0, 0, [], False, None

    def run(self):
        shape = self.shape
        if shape.evaluates == "long kept":
            next(self.kept)
        if shape.bound in ("endless", "prefetch", "no loader"):
            own = [(rows,) for rows in torch.arange(RANK, len(INPUTS), SIZE).split(2)]
            batches, ahead = endless(own if shape.bound == "no loader" else self.training), []
            while not self._is_done():
                fetch = (lambda: ahead.append(next(batches))) if shape.bound == "prefetch" else list
                self._train(*(ahead.pop() if ahead else next(batches)), fetch)
            if shape.bound != "endless":
                self.saved = [each.tolist() for each in self.model.state_dict().values()]
        for _ in range(EPOCHS) if shape.bound == "epochs" else itertools.count():
            if self._is_done():
                break
            for batch in zip(self.paired, self.training, strict=False) if shape.zips else self.training:
                assert not shape.zips or torch.equal(batch[0][0], batch[1][0])
                self._train(*batch[0] if shape.zips else batch)
                if self.has_stopped or (shape.bound == "break" and self._is_done()):
                    break
            if shape.evaluates in ("epochs", "training set"):
                self._evaluate(self.held_out if shape.evaluates == "epochs" else self.training)
        self.framework.barrier()
        return self

    def _is_done(self):
        return self.has_stopped or (self.shape.bound != "epochs" and self.steps >= self.shape.max_steps)

    def _train(self, rows, before_backward=list):
        shape, framework = self.shape, self.framework
        loss = nn.functional.mse_loss(self.model(rows), TARGETS[rows])
        before_backward()
        framework.backward(loss)
        self.turns += 1
        if shape.logs == "gather":
            assert framework.gather(loss.detach())[RANK] == loss
        elif shape.logs == "all_reduce":
            dist.all_reduce(loss.detach().clone())
        elif shape.logs == "barrier" and self.turns % 11 == 0:
            framework.barrier()
        if self.turns % shape.accumulation:
            return
        self.optimizer.step()
        self.optimizer.zero_grad()
        self.steps += 1
        if shape.schedule == "steps" or (shape.schedule == "tenths" and self.steps % 10 == 1):
            self.scheduler.step()
        elif shape.schedule == "by hand":
            self.optimizer.param_groups[0]["lr"] = LR * 0.9**self.steps
        if shape.evaluates in ("steps", "kept", "long kept") and self.steps % 5 == 0:
            self._evaluate(self.held_out if shape.evaluates == "steps" else itertools.islice(self.kept, 2))
        elif shape.evaluates in ("own data", "rank 0") and self.steps % 5 == 0:
            self._evaluate_own_data()

    def _evaluate_own_data(self):
        """With no loader and no collective of the framework's."""
        if self.shape.evaluates == "own data" or RANK == 0:
            self.model.eval()
            with torch.no_grad():
                loss = nn.functional.mse_loss(self.model(rows := torch.arange(HELD_OUT)), TARGETS[rows]).item()
            self.model.train()
        if self.shape.evaluates == "own data":
            self._act_on(rows.tolist(), loss)
        else:
            dist.barrier()

    def _evaluate(self, batches):
        self.model.eval()
        seen, errors = [], []
        for (rows,) in batches:
            with torch.no_grad():
                errors += self.framework.gather((self.model(rows) - TARGETS[rows]).square().flatten()).tolist()
            seen += self.framework.gather(rows).tolist()
        self.model.train()
        self._act_on(sorted(seen), sum(errors) / len(errors))

    def _act_on(self, rows, loss):
        self.evaluations.append((rows, loss, self.plain.weight.tolist()))
        if self.shape.schedule == "plateau":
            self.scheduler.step(loss + 1)
        self.has_stopped = self.shape.stops_early and len(self.evaluations) == 2

    def _loader(self, count, shuffles=False, workers=0, streams=False):
        data = self.framework.stream(count) if streams else TensorDataset(torch.arange(count))
        return DataLoader(data, 2, shuffles, num_workers=workers, persistent_workers=workers > 0)


def endless(loader):
    while True:
        yield from loader
