"""Each framework's own DDP against its AsyDAGP class, on the language model, with four ranks of uneven speed."""

import argparse
import functools
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.harness.real import computing_time
from benchmarks.harness.trial import Outcome, Trial, excess, mean
from examples.language import texts, transformer
from examples.reports import Report, Table

WORLD, LR = 4, 0.02
SLOW, STALLS = "one rank 5 times slower", "one step in ten 10 times longer"


class Padded(nn.Module):
    """The language model and its loss. Each step first sleeps for `pause()` seconds."""

    def __init__(self, pause: Callable[[], float]) -> None:
        super().__init__()
        self.model, self.started, self._pause = transformer.Transformer(), 0.0, pause

    def forward(self, rows: Tensor) -> dict[str, Tensor]:
        self.started = self.started or time.monotonic()
        time.sleep(max(0.0, self._pause()))
        return {"loss": transformer.loss(self.model, rows)}

    def optimizer(self, steps: int) -> tuple[Any, Any]:
        adamw = torch.optim.AdamW(self.parameters(), LR)
        return adamw, transformer.schedule(adamw, steps)


def lightning(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str) -> None:
    import lightning as L

    from torch_asydagp.integrations.lightning import AsyDAGPStrategy

    class Module(L.LightningModule):
        def training_step(self, batch: Tensor, _: int) -> Tensor:
            loss = self.padded(batch)["loss"]
            self.log("loss", strategy.average("loss", loss) if ours else loss, sync_dist=not ours)
            return loss

        def configure_optimizers(self) -> Any:
            adamw, schedule = model.optimizer(steps)
            return [adamw], [{"scheduler": schedule, "interval": "step"}]

    module, strategy = Module(), AsyDAGPStrategy() if ours else "ddp"
    module.padded = model
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "default_root_dir": folder}
    L.Trainer(strategy=strategy, devices=WORLD, max_epochs=1, **quiet).fit(module, _loader(rows))


def fabric(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str) -> None:
    import lightning as L

    from torch_asydagp.integrations.lightning import AsyDAGPStrategy

    library = L.Fabric(strategy=AsyDAGPStrategy() if ours else "ddp", devices=WORLD)
    library.launch()
    adamw, schedule = model.optimizer(steps)
    (module, optimizer), loader = library.setup(model, adamw), library.setup_dataloaders(_loader(rows))
    if ours:
        optimizer.follow(schedule)
        _own_loop(library, module, optimizer, schedule, library.strategy.batches(loader), library.strategy.average)
    else:
        _own_loop(library, module, optimizer, schedule, loader, lambda _, loss: library.all_reduce(loss))


def accelerate(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str, *, is_plain: bool = False) -> None:
    from accelerate import Accelerator

    from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator

    library = (AsyDAGPAccelerator if ours else Accelerator)(cpu=True)
    *parts, loader = library.prepare(model, *model.optimizer(WORLD * steps), _loader(rows))
    if is_plain:
        _own_loop(library, *parts, loader, lambda *_: None)
    elif ours:
        _own_loop(library, *parts, library.batches(loader), library.average)
    else:
        _own_loop(library, *parts, loader, lambda _, loss: library.reduce(loss, "mean"))


def trainer(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str) -> None:
    from transformers import PrinterCallback, Trainer, TrainingArguments

    from torch_asydagp.integrations.transformers import AsyDAGPTrainer

    usual = {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no", "logging_steps": 10, "num_train_epochs": 1}
    args = TrainingArguments(folder, per_device_train_batch_size=transformer.BATCH_SIZE, **usual)
    kind, data = AsyDAGPTrainer if ours else Trainer, [{"rows": row} for row in rows]
    library = kind(model, args, train_dataset=data, optimizers=model.optimizer(steps))
    library.remove_callback(PrinterCallback)
    library.train()


CASES = {
    "lightning": ("Lightning", SLOW, lightning),
    "trainer": ("Trainer", SLOW, trainer),
    "accelerate": ("Accelerate, with `batches()`", SLOW, accelerate),
    "fabric": ("Fabric, with `batches()`", SLOW, fabric),
    "plain-slow": ("Accelerate, unchanged", SLOW, functools.partial(accelerate, is_plain=True)),
    "plain-stalls": ("Accelerate, unchanged", STALLS, functools.partial(accelerate, is_plain=True)),
}


def train_all(args: argparse.Namespace) -> None:
    """This is one of torchrun's ranks."""
    rank, computing = int(os.environ["RANK"]), computing_time(Trial())
    rows, held_out = texts.cut(texts.standard_library(WORLD), transformer.CONTEXT)

    def train(name: str, ours: bool, seed: int) -> Outcome:
        (_, trouble, script), luck = CASES[name], random.Random(WORLD * seed + rank)

        def pause() -> float:
            is_slow, stalls = trouble == SLOW and rank == WORLD - 1, trouble == STALLS and luck.random() < 0.1
            return args.pad * (5 if is_slow else 10 if stalls else 1) - computing

        torch.manual_seed(seed)
        chosen, model = rows[torch.randperm(len(rows))[: WORLD * transformer.BATCH_SIZE * args.steps]], Padded(pause)
        with tempfile.TemporaryDirectory() as folder:
            script(ours, model, chosen, args.steps, folder)
        return Outcome(seconds=time.monotonic() - model.started, loss=transformer.held_out_loss(model.model, held_out))

    table = [["Framework", "Cluster", "Its DDP, seconds", "Times sooner", "Loss over DDP's"]]
    for name in args.cases:
        theirs, ours = zip(*((train(name, False, seed), train(name, True, seed)) for seed in args.seeds), strict=True)
        seconds = mean(theirs).seconds
        table.append([*CASES[name][:2], f"{seconds:.0f}", f"{seconds / mean(ours).seconds:.2f}", excess(ours, theirs)])
    if rank == 0:
        args.table.write_text(json.dumps(table))


def measure(args: argparse.Namespace) -> Report:
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={WORLD}"]
    flags = ["--cases", *args.cases, "--seeds", *map(str, args.seeds), f"--steps={args.steps}", f"--pad={args.pad}"]
    with tempfile.NamedTemporaryFile() as table:
        subprocess.run([sys.executable, *launch, "-m", "--", __name__, *flags, f"--table={table.name}"], check=True)
        yield Table("frameworks", json.load(table))


def _loader(rows: Tensor) -> DataLoader:
    return DataLoader(rows, transformer.BATCH_SIZE, shuffle=True)


def _own_loop(library: Any, model: nn.Module, optimizer: Any, schedule: Any, batches: Any, log: Any) -> None:
    for batch in batches:
        library.backward(loss := model(batch)["loss"])
        log("loss", loss.detach())
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--pad", type=float, default=0.07, help="the seconds that a quick rank's step takes")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument("--table", type=Path, help=argparse.SUPPRESS)

if __name__ == "__main__":  # A rank that `measure` has started.
    train_all(parser.parse_args())
