"""Each framework's own DDP against its AsyDAGP class, on the language model, with one rank of four 5 times slower."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.harness.real import computing_time
from benchmarks.harness.trial import Outcome, Trial, excess, mean
from examples.language import texts, transformer
from examples.reports import Report, Table, show

WORLD, SLOWNESS, LR = 4, 5, 0.02


class Padded(nn.Module):
    """The language model and its loss. Each step first sleeps for `pause` seconds."""

    def __init__(self, pause: float) -> None:
        super().__init__()
        self.model, self.started, self._pause = transformer.Transformer(), 0.0, pause

    def forward(self, rows: Tensor) -> dict[str, Tensor]:
        self.started = self.started or time.monotonic()
        time.sleep(max(0.0, self._pause))
        return {"loss": transformer.loss(self.model, rows)}

    def optimizer(self, steps: int) -> tuple[Any, Any]:
        adamw = torch.optim.AdamW(self.parameters(), LR)
        return adamw, transformer.schedule(adamw, steps)


def lightning(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str) -> None:
    import lightning as L

    from torch_asydagp.integrations.lightning import AsyDAGPStrategy

    class Module(L.LightningModule):
        def training_step(self, batch: Tensor, _: int) -> Tensor:
            self.log("loss", loss := self.padded(batch)["loss"], sync_dist=True)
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
    _own_loop(library, *library.setup(model, adamw), schedule, library.setup_dataloaders(_loader(rows)))


def accelerate(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str, *, counts: bool = False) -> None:
    from accelerate import Accelerator

    from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator

    library = (AsyDAGPAccelerator if ours else Accelerator)(cpu=True)
    loader = _loader(torch.cat([rows] * 2) if counts else rows)
    _own_loop(library, *library.prepare(model, *model.optimizer(WORLD * steps), loader), steps if counts else None)


def trainer(ours: bool, model: Padded, rows: Tensor, steps: int, folder: str) -> None:
    from transformers import PrinterCallback, Trainer, TrainingArguments

    from torch_asydagp.integrations.transformers import AsyDAGPTrainer

    usual = {"use_cpu": True, "disable_tqdm": True, "save_strategy": "no", "logging_steps": 10, "num_train_epochs": 1}
    args = TrainingArguments(folder, per_device_train_batch_size=transformer.BATCH_SIZE, **usual)
    kind, data = AsyDAGPTrainer if ours else Trainer, [{"rows": row} for row in rows]
    library = kind(model, args, train_dataset=data, optimizers=model.optimizer(steps))
    library.remove_callback(PrinterCallback)
    library.train()


FRAMEWORKS = {each.__name__: each for each in (lightning, fabric, accelerate, trainer)}
FRAMEWORKS["accelerate-counted"] = functools.partial(accelerate, counts=True)


def train_all(args: argparse.Namespace) -> None:
    """This is one of torchrun's ranks."""
    rank = int(os.environ["RANK"])
    rows, held_out = texts.cut(texts.standard_library(WORLD), transformer.CONTEXT)
    pause = args.pad * (SLOWNESS if rank == WORLD - 1 else 1) - computing_time(Trial())

    def train(name: str, ours: bool, seed: int) -> Outcome:
        torch.manual_seed(seed)
        chosen, model = rows[torch.randperm(len(rows))[: WORLD * transformer.BATCH_SIZE * args.steps]], Padded(pause)
        with tempfile.TemporaryDirectory() as folder:
            FRAMEWORKS[name](ours, model, chosen, args.steps, folder)
        return Outcome(seconds=time.monotonic() - model.started, loss=transformer.held_out_loss(model.model, held_out))

    table = [["Framework", "Its DDP, seconds", "Times sooner", "Loss over DDP's"]]
    for name in args.frameworks:
        theirs, ours = zip(*((train(name, False, seed), train(name, True, seed)) for seed in args.seeds), strict=True)
        seconds = mean(theirs).seconds
        table.append([name.title(), f"{seconds:.0f}", f"{seconds / mean(ours).seconds:.2f}", excess(ours, theirs)])
    if rank == 0:
        args.table.write_text(json.dumps(table)) if args.table else show([Table("frameworks", table)])


def measure(args: argparse.Namespace) -> Report:
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", f"--nproc-per-node={WORLD}"]
    flags = [
        "--frameworks",
        *args.frameworks,
        "--seeds",
        *map(str, args.seeds),
        f"--steps={args.steps}",
        f"--pad={args.pad}",
    ]
    with tempfile.NamedTemporaryFile() as table:
        subprocess.run([sys.executable, *launch, "--", __file__, *flags, f"--table={table.name}"], check=True)
        yield Table("frameworks", json.load(table))


def _loader(rows: Tensor) -> DataLoader:
    return DataLoader(rows, transformer.BATCH_SIZE, shuffle=True)


def _own_loop(
    library: Any, model: nn.Module, optimizer: Any, schedule: Any, loader: Any, limit: int | None = None
) -> None:
    """It gathers the loss at every step, as for a log, and may `break` at a count of steps."""
    gather = getattr(library, "gather", None) or library.all_gather
    for step, batch in enumerate(loader, 1):
        library.backward(loss := model(batch)["loss"])
        gather(loss.detach()).mean().item()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        if step == limit:
            break


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--frameworks", nargs="+", choices=FRAMEWORKS, default=list(FRAMEWORKS))
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--pad", type=float, default=0.07, help="the seconds that a quick rank's step takes")
parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
parser.add_argument("--table", type=Path, help=argparse.SUPPRESS)

if __name__ == "__main__":
    arguments = parser.parse_args()
    train_all(arguments) if "RANK" in os.environ else show(measure(arguments))
