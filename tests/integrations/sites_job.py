"""Each framework with data of the rank's own, and with a local head of its own shape that a checkpoint must keep."""

import lightning as L
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader

from tests.integrations.common import FOLDER, RANK, run_cases
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
from torch_asydagp.integrations.lightning import AsyDAGPStrategy
from torch_asydagp.integrations.transformers import AsyDAGPTrainer

ROWS, POOLED = torch.full(([36, 4][RANK],), 10.0 * RANK), 1.0
QUIET = {
    "accelerator": "cpu",
    "devices": 2,
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.head = nn.Parameter(torch.zeros(1)), nn.Linear(1, 2 + RANK)

    def forward(self, labels):
        return {"loss": ((self.x - labels).square().mean() + (self.head.bias - 5 - RANK).square().sum()) / 2}

    def assert_has_its_head(self):
        assert self.head.bias.tolist() == pytest.approx([5 + RANK] * (2 + RANK), abs=0.01), self.head.bias


def loader():
    return DataLoader(ROWS, [9, 1][RANK])


def sgd(model):
    return torch.optim.SGD(model.parameters(), 0.3)


def lightning():
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model()

        def training_step(self, rows):
            return self.model(rows)["loss"]

        validation_step = training_step

        def configure_optimizers(self):
            return sgd(self)

    def trainer(module, **options):
        strategy = AsyDAGPStrategy(local=module.model.head)
        return L.Trainer(
            strategy=strategy, use_distributed_sampler=False, enable_checkpointing=False, **QUIET, **options
        )

    (first := trainer(module := Module(), max_epochs=30, limit_val_batches=0)).fit(module, loader())
    assert module.model.x.item() == pytest.approx(POOLED, abs=0.02)
    first.save_checkpoint(FOLDER / "sites.ckpt")
    trainer(module := Module()).validate(module, loader(), FOLDER / "sites.ckpt", verbose=False)
    module.model.assert_has_its_head()


def fabric():
    def start():
        model = Model()
        (it := L.Fabric(strategy=AsyDAGPStrategy(local=model.head.parameters()), accelerator="cpu", devices=2)).launch()
        return it, *it.setup(model, sgd(model))

    it, model, optimizer = start()
    for rows in it.strategy.batches(it.setup_dataloaders(loader(), use_distributed_sampler=False), 40):
        optimizer.zero_grad()
        it.backward(model(rows)["loss"])
        optimizer.step()
    assert model.x.item() == pytest.approx(POOLED, abs=0.02)
    it.save(FOLDER / "sites.pt", {"model": model, "optimizer": optimizer})
    optimizer.finish()
    it, model, optimizer = start()
    it.load(FOLDER / "sites.pt", {"model": model, "optimizer": optimizer})
    optimizer.finish()
    model.module.assert_has_its_head()


def trainer():
    def start():
        usual = {"use_cpu": True, "disable_tqdm": True, "report_to": "none", "max_grad_norm": 0, "max_steps": 120}
        args = transformers.TrainingArguments(FOLDER / "sites", save_steps=119, lr_scheduler_type="constant", **usual)
        model, rows = Model(), [{"labels": 10.0 * RANK}] * 64
        options = {"local": [model.head], "weight": [9, 1], "share_work": False}
        return model, AsyDAGPTrainer(model, args, None, rows, optimizers=(sgd(model), None), **options)

    for checkpoint in (None, str(FOLDER / "sites/checkpoint-119")):
        model, made = start()
        made.train(checkpoint)
        model.assert_has_its_head()
        assert checkpoint or model.x.item() == pytest.approx(POOLED, abs=0.02)


def accelerate():
    def start():
        it = AsyDAGPAccelerator(cpu=True, local=(model := Model()).head)
        return it, *it.prepare(model, sgd(model))

    it, model, optimizer = start()
    for rows in it.batches(loader(), 40):
        optimizer.zero_grad()
        it.backward(model(rows)["loss"])
        optimizer.step()
    assert model.x.item() == pytest.approx(POOLED, abs=0.02)
    it.save_state(FOLDER / "sites-state")
    it.wait_for_everyone()
    it.free_memory()
    it, model, optimizer = start()
    it.load_state(FOLDER / "sites-state")
    model.assert_has_its_head()
    it.free_memory()


run_cases(lightning, fabric, trainer, accelerate)
