"""Lightning and the Hugging Face Trainer under asydagp-run, while hosts are killed and started again.

Two hosts of two ranks train the language model, and validate and save as they go. The first host holds the store.
"""

import argparse
import contextlib
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.harness.hosts import Hosts, skipped_without_hosts
from examples.language import texts, transformer
from examples.reports import Report, Table, show

HOSTS, RANKS_A_HOST, LR, SAVES = 2, 2, 0.02, 10
STEPS_BETWEEN_KILLS, DEADLINE = 12, 1800


class Marking(nn.Module):
    """The language model and its loss. A sleep pads each step, and a file counts them."""

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self.model, self._pad, self._marks = transformer.Transformer(), args.pad, args.folder / f"steps-{os.getpid()}"

    def forward(self, rows: Tensor, return_loss: bool = True) -> dict[str, Tensor]:
        if self.training:
            time.sleep(self._pad)
            with self._marks.open("a") as marks:
                marks.write(".")
        return {"loss": transformer.loss(self.model, rows)}

    def optimizer(self, steps: int) -> tuple[Any, Any]:
        adamw = torch.optim.AdamW(self.parameters(), LR, fused=True)
        return adamw, transformer.schedule(adamw, steps)


def lightning(args: argparse.Namespace, model: Marking, rows: Tensor, held_out: Tensor) -> bool:
    import lightning as L

    from torch_asydagp.integrations.lightning import AsyDAGPStrategy

    class Module(L.LightningModule):
        def training_step(self, batch: Tensor) -> Tensor:
            self.log("loss", loss := self.marking(batch)["loss"], sync_dist=True)
            return loss

        def validation_step(self, batch: Tensor) -> None:
            self.log("held_out", self.marking(batch)["loss"], sync_dist=True)

        def configure_optimizers(self) -> Any:
            adamw, schedule = model.optimizer(args.steps)
            return [adamw], [{"scheduler": schedule, "interval": "step"}]

    trainer = L.Trainer(
        strategy=AsyDAGPStrategy(sync_within="host"),
        devices=RANKS_A_HOST,
        num_nodes=HOSTS,
        max_steps=args.steps,
        val_check_interval=args.steps // SAVES,
        check_val_every_n_epoch=None,
        callbacks=L.pytorch.callbacks.ModelCheckpoint(args.folder / "saved", "checkpoint-{step}", save_top_k=-1),
        default_root_dir=args.folder,
        enable_progress_bar=False,
    )
    (module := Module()).marking = model
    trainer.fit(module, DataLoader(rows, transformer.BATCH_SIZE, shuffle=True), DataLoader(held_out, 128))
    return trainer.is_global_zero


def trainer(args: argparse.Namespace, model: Marking, rows: Tensor, held_out: Tensor) -> bool:
    from transformers import TrainingArguments

    from torch_asydagp.integrations.transformers import AsyDAGPTrainer

    arguments = TrainingArguments(
        args.folder / "saved",
        per_device_train_batch_size=transformer.BATCH_SIZE,
        per_device_eval_batch_size=128,
        max_steps=args.steps,
        eval_strategy="steps",
        eval_steps=args.steps // SAVES,
        save_steps=args.steps // SAVES,
        seed=args.seed,
        use_cpu=True,
        disable_tqdm=True,
    )
    train_dataset, eval_dataset = ([{"rows": row} for row in part] for part in (rows, held_out))
    made = AsyDAGPTrainer(
        model, arguments, None, train_dataset, eval_dataset, optimizers=model.optimizer(args.steps), sync_within="host"
    )
    made.train()
    return made.is_world_process_zero()


FRAMEWORKS = {"lightning": lightning, "trainer": trainer}


def train(args: argparse.Namespace) -> None:
    rows, held_out = texts.cut(texts.standard_library(HOSTS * RANKS_A_HOST), transformer.CONTEXT)
    torch.manual_seed(args.seed)
    if FRAMEWORKS[args.frameworks[0]](args, model := Marking(args), rows, held_out):
        (args.folder / "loss").write_text(json.dumps(transformer.held_out_loss(model.model, held_out)))


def run(args: argparse.Namespace, hosts: Hosts, name: str, kills: int, folder: Path) -> list[Any]:
    """Kill the hosts in turn, over the first three quarters of the run. Return the loss and the saves."""

    def start(index: int) -> psutil.Popen:
        where = [f"--nnodes={HOSTS}", f"--node-rank={index}", f"--master-addr={hosts.address(0)}"]
        launch = [sys.executable, "-m", "torch_asydagp.launcher", *where, f"--nproc-per-node={RANKS_A_HOST}"]
        flags = [f"--{flag}={getattr(args, flag)}" for flag in ("steps", "pad", "seed")]
        script = ["-m", "benchmarks.crashes", *flags, f"--frameworks={name}", f"--folder={folder}"]
        return psutil.Popen([*hosts.on(index), *launch, *script], stdout=log, stderr=log)

    def count_saves() -> int:
        return sum(".rank" not in path.name for path in folder.glob("saved/checkpoint-*"))

    def are_all_training() -> bool:
        marks = [folder / f"steps-{child.pid}" for launcher in launchers for child in launcher.children()]
        counts = [path.stat().st_size for path in marks if path.exists()]
        return len(counts) == HOSTS * RANKS_A_HOST and min(counts) >= STEPS_BETWEEN_KILLS

    with (folder / "log").open("w") as log:
        launchers, started = list(map(start, range(HOSTS))), time.monotonic()
        try:
            for count in range(kills):
                while not are_all_training() or count_saves() < 0.7 * SAVES * (count + 1) / kills - 0.5:
                    if time.monotonic() - started > DEADLINE or any(each.poll() is not None for each in launchers):
                        raise RuntimeError(f"{name} ended after {count} kills: {(folder / 'log').read_text()[-3000:]}")
                    time.sleep(0.2)
                _kill(launchers[count % HOSTS])
                launchers[count % HOSTS] = start(count % HOSTS)
            if any(launcher.wait(DEADLINE) for launcher in launchers):
                raise RuntimeError(f"{name} failed: {(folder / 'log').read_text()[-3000:]}")
        finally:
            for launcher in launchers:
                _kill(launcher)
    return [json.loads((folder / "loss").read_text()), count_saves()]


def _kill(launcher: psutil.Popen) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        for process in (launcher, *launcher.children(recursive=True)):
            process.kill()
    launcher.wait()


def measure(args: argparse.Namespace) -> Report:
    rows = [["Framework", "Kills", "Loss over the undisturbed run's", f"Checkpoints, of {SAVES}"]]
    with Hosts(HOSTS, megabits=args.megabits) as hosts:
        for name in args.frameworks:
            with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
                loss, saves = run(args, hosts, name, args.kills, Path(one))
                undisturbed, _ = run(args, hosts, name, 0, Path(other))
            rows.append([name.title(), args.kills, f"{loss / undisturbed - 1:+.1%}", saves])
    yield Table("crashes", rows)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--frameworks", nargs="+", choices=FRAMEWORKS, default=list(FRAMEWORKS))
parser.add_argument("--kills", type=int, default=5)
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--pad", type=float, default=0.15, help="seconds of sleep in a step, as if on an accelerator")
parser.add_argument("--megabits", type=float, default=100, help="what a host may send a second")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)

if __name__ == "__main__":
    arguments = parser.parse_args()
    with skipped_without_hosts():
        train(arguments) if arguments.folder else show(measure(arguments))
