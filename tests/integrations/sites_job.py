"""Each framework with data of the rank's own, and with a local head of its own shape that a checkpoint must keep."""

import lightning as L
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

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
    return DataLoader(ROWS, [6, 2][RANK])  # So neither the ranks' batches nor their numbers go by the rows.


def private_on_rank_1():
    from opacus.data_loader import DPDataLoader

    return DPDataLoader.from_data_loader(DataLoader(TensorDataset(ROWS), 2)) if RANK else loader()


class Stream(IterableDataset):
    def __iter__(self):
        return iter(ROWS)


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

    def trainer(module, shards=False, **options):
        strategy = AsyDAGPStrategy(local=module.model.head)
        return L.Trainer(
            strategy=strategy, use_distributed_sampler=shards, enable_checkpointing=False, **QUIET, **options
        )

    with pytest.raises(ValueError, match=r"have \[36, 4\] rows.*use_distributed_sampler=False"):
        trainer(module := Module(), shards=True, limit_val_batches=0).fit(module, loader())
    with pytest.raises(ValueError, match="more steps than Opacus has allowed"):
        trainer(module := Module(), limit_val_batches=0).fit(module, private_on_rank_1())
    trainer(module := Module(), max_epochs=30, limit_val_batches=0).fit(module, DataLoader(Stream(), [9, 1][RANK]))
    assert module.model.x.item() == pytest.approx(POOLED, abs=0.02)
    (first := trainer(module := Module(), max_epochs=20, val_check_interval=4)).fit(module, loader(), loader())
    assert module.model.x.item() == pytest.approx(POOLED, abs=0.02) and first.global_step == 120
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
    it, model, optimizer = start()
    plain = it.setup_dataloaders(DataLoader(ROWS, len(ROWS)), use_distributed_sampler=False)
    for _ in range(100):
        for rows in plain:
            optimizer.zero_grad()
            it.backward(model(rows)["loss"])
            optimizer.step()
    assert model.x.item() == pytest.approx(POOLED, abs=0.02)
    optimizer.finish()
    it, model, optimizer = start()
    capped = it.setup_dataloaders(private_on_rank_1(), use_distributed_sampler=False)
    for _ in it.strategy.batches(capped, 3):
        it.backward(model(ROWS)["loss"])
        optimizer.step()
    assert 0 < optimizer.finish().steps[1] <= 6


def trainer():
    class OfASite(AsyDAGPTrainer):
        def get_train_dataloader(self):
            return DataLoader(self.train_dataset, [6, 2][RANK], shuffle=True, collate_fn=self.data_collator)

    def start(kind=OfASite):
        usual = {"use_cpu": True, "disable_tqdm": True, "report_to": "none", "max_grad_norm": 0, "max_steps": 120}
        args = transformers.TrainingArguments(FOLDER / "sites", save_steps=119, lr_scheduler_type="constant", **usual)
        model, rows = Model(), [{"labels": row} for row in ROWS]
        return model, kind(model, args, None, rows, optimizers=(sgd(model), None), local=[model.head])

    with pytest.raises(ValueError, match=r"have \[36, 4\] rows.*get_train_dataloader"):
        start(AsyDAGPTrainer)[1].train()
    for checkpoint in (None, str(FOLDER / "sites/checkpoint-119")):
        model, made = start()
        made.train(checkpoint)
        model.assert_has_its_head()
        assert checkpoint or model.x.item() == pytest.approx(POOLED, abs=0.02)


def accelerate():
    def start():
        it = AsyDAGPAccelerator(cpu=True, local=(model := Model()).head, weight=[9, 1])
        return it, *it.prepare(model, sgd(model))

    it, model, optimizer = start()
    for rows in it.batches(list(loader()), 40, max_steps=1000):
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
