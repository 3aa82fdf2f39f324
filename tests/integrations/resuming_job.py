"""Each framework trains up to a checkpoint within its first epoch. A later launch, on any number of ranks, ends it.

The arguments are a folder, and "save" or "resume". Each rank adds the rows that it trains on to a file there.
"""

import os
import sys
import time
from pathlib import Path

import lightning as L
import torch
import torch.distributed as dist
import transformers
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
from torch_asydagp.integrations.lightning import AsyDAGPStrategy
from torch_asydagp.integrations.transformers import AsyDAGPTrainer

FOLDER, RESUMES = Path(sys.argv[1]), sys.argv[2] == "resume"
RANK, SIZE = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
ROWS, EPOCHS, SAVED_AT = 600, 2, 30


class Model(nn.Linear):
    def __init__(self, name):
        super().__init__(1, 1)
        self.log = FOLDER / f"{name}-rows-{RANK}"

    def forward(self, labels):
        time.sleep(0.005 if RANK or "stream" in self.log.name else 0.1)
        with open(self.log, "a") as log:
            print(*labels.tolist(), file=log)
        return {"loss": super().forward(labels[:, None] / ROWS).square().mean()}


def lightning():
    class Module(L.LightningModule):
        def training_step(self, rows):
            return self.model(rows)["loss"]

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    saver = L.pytorch.callbacks.ModelCheckpoint(FOLDER, "saved", every_n_train_steps=SAVED_AT)
    limits = {"max_epochs": EPOCHS, "enable_checkpointing": False} if RESUMES else {"callbacks": [saver]}
    limits |= {"max_steps": -1 if RESUMES else SAVED_AT, "logger": False, "enable_progress_bar": False}
    (module := Module()).model = Model("lightning")
    L.Trainer(strategy=AsyDAGPStrategy(), accelerator="cpu", devices=SIZE, **limits).fit(
        module, DataLoader(torch.arange(ROWS), 4, shuffle=True), ckpt_path=FOLDER / "saved.ckpt" if RESUMES else None
    )


def trainer(rows=None, name="trainer", **options):
    class Stop(transformers.TrainerCallback):
        def on_save(self, args, state, control, **_):
            control.should_training_stop = not RESUMES

    usual = {"use_cpu": True, "disable_tqdm": True, "report_to": "none", "per_device_train_batch_size": 4}
    args = transformers.TrainingArguments(
        FOLDER / name, num_train_epochs=EPOCHS, save_steps=SAVED_AT, **usual, **options
    )
    made = AsyDAGPTrainer(Model(name), args, None, rows or [{"labels": row} for row in range(ROWS)], callbacks=[Stop])
    made.train(str(FOLDER / name / f"checkpoint-{SAVED_AT}") if RESUMES else None)
    assert not RESUMES or (made.state.global_step == EPOCHS * ROWS / 4 / SIZE and made._get_learning_rate() == 0)


def stream():
    """Its rows are each rank's own, so only the count of steps and the schedule can be right."""

    class Stream(IterableDataset):
        def __len__(self):
            return ROWS

        def __iter__(self):
            return ({"labels": row} for row in range(ROWS))

    trainer(Stream(), "stream", accelerator_config={"dispatch_batches": False})


def accelerate():
    it, model = AsyDAGPAccelerator(cpu=True), Model("accelerate")
    loader = DataLoader(torch.arange(ROWS), 4, shuffle=True)
    model, optimizer, loader = it.prepare(model, torch.optim.SGD(model.parameters(), 0.1), loader)
    if RESUMES:
        it.load_state(FOLDER / "state")
    for rows in it.batches(loader, EPOCHS if RESUMES else 0.6):
        it.backward(model(rows)["loss"])
        optimizer.step()
    it.save_state(FOLDER / ("last" if RESUMES else "state"))
    it.end_training()


for script in (lightning, trainer, stream, accelerate):
    torch.manual_seed(SIZE)
    script()
if dist.is_initialized():
    dist.destroy_process_group()
