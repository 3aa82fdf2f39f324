"""Each framework loses rank 0's group, goes on without it, and takes it back.

A word after the framework's name varies that:

    late      the group is back only for the last validation
    frozen    rank 1 is stopped for a while instead
    resumed   the group resumes from an old checkpoint, and gradients accumulate
    added     the job starts without its second group, which comes in the middle
    orphaned  the other group is lost too, before it has taken the first one back
    evaluating  the group is lost within a validation
    stopped   rank 0 gets SIGTERM, and there are no groups
    plain     the script's own loop does not use batches(), so the group cannot come back

This imports the frameworks once and forks the ranks, in the environment that `asydagp-run` gives them.
"""

import atexit
import collections
import faulthandler
import gc
import json
import multiprocessing
import os
import signal
import sys
import time
import warnings
from pathlib import Path

os.environ.update(ASYDAGP_RESTARTS_ALONE="1", TORCH_GLOO_LAZY_INIT="1", GLOO_SOCKET_IFNAME="lo", ASYDAGP_SECRET="ours")
os.environ.update(TORCHELASTIC_RUN_ID="test", TORCHELASTIC_MAX_RESTARTS="3", TORCHELASTIC_USE_AGENT_STORE="True")

import lightning as L
import pytest
import torch
import torch.distributed as dist
import torchmetrics
import transformers
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader

from tests.support.harness import command, free_port
from torch_asydagp import RankLostError
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
from torch_asydagp.integrations.lightning import AsyDAGPStrategy
from torch_asydagp.integrations.transformers import AsyDAGPTrainer

SIZE, EPOCHS, BATCHES = 4, 9, 6
DIES_IN, IS_AWAITED_IN = 1, 4  # Epochs.
INPUTS = torch.randn(SIZE * BATCHES * 2, 3, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS @ torch.tensor([[1.0], [-1.0], [0.2]])


class Rank:
    """What a script of any framework does at its hooks, and what it has seen."""

    def __init__(self, folder, way):
        self.folder, self.number, self.is_restarted = folder, int(os.environ["RANK"]), (folder / "died").exists()
        self.validations, self.computed, self.way = {}, 0, way
        self.accumulation = 2 if self.way == "resumed" else 1
        self.options = {"lost_after": 3} | ({} if way == "stopped" else {"sync_within": "host"})
        self.victims = range(1 if way == "stopped" else 2)

    def checkpoint(self, pattern):
        is_due = self.is_restarted and self.way == "resumed"
        return str(min((self.folder / "saved").glob(pattern), key=lambda path: len(path.name))) if is_due else None

    def compute(self, model, rows, epoch):
        self.computed += 1
        if self.is_restarted:
            if self.way == "orphaned" and self.number < 2 and epoch >= DIES_IN:
                self._await(range(2, 4))
        elif self.way == "added":
            if epoch >= DIES_IN:
                (self.folder / "died").touch()
                self._await(range(2, 4))
        elif epoch >= IS_AWAITED_IN and self.way != "late":
            self._await_the_others()
        elif self.way != "evaluating":
            self._die_in(epoch)
        with open(self.folder / f"rows-{self.number}", "a") as log:
            print(*rows.tolist(), file=log)
        time.sleep(0.02)
        return errors(model, rows).mean()

    def evaluate(self, model, rows, epoch):
        self.evaluated = getattr(self, "evaluated", 0) + (epoch == DIES_IN)
        if self.way == "evaluating" and self.evaluated == 2:
            self._die_in(epoch)
        return errors(model, rows)

    def note(self, model, epoch, error):
        """Whoever has evaluated them, the mean must be that of all the rows."""
        if not self.is_restarted or self.computed:
            assert error == pytest.approx(errors(model, torch.arange(len(INPUTS))).mean().item(), rel=1e-3, abs=1e-7)
        self.validations[epoch] = error
        if epoch == EPOCHS - 1:
            self._await_the_others()

    def _die_in(self, epoch):
        if self.number == (self.way == "frozen") and epoch >= DIES_IN and not (self.folder / "died").exists():
            (self.folder / "died").touch()
            os.kill(os.getpid(), {"frozen": signal.SIGSTOP, "stopped": signal.SIGTERM}.get(self.way, signal.SIGKILL))

    def _await_the_others(self):
        if self.number > 1 and not self.is_restarted:
            self._await(self.victims)
            if self.way == "orphaned":
                os.kill(os.getpid(), signal.SIGKILL)

    def _await(self, ranks):
        (self.folder / f"awaited-{ranks[0]}").touch()
        while not all((self.folder / f"back-{number}").exists() for number in ranks):
            time.sleep(0.05)

    def start(self):
        if self.is_restarted:
            (self.folder / f"back-{self.number}").touch()

    def end(self, model, optimizer, **facts):
        dist.all_gather_object(ranks := [None] * dist.get_world_size(), self.number)
        facts["collectives"] = dist.group.WORLD.calls  # By these, a rank tells that another waits for it in one.
        facts |= {"ranks": ranks, "weight": model.weight.tolist(), "lr": optimizer.param_groups[0]["lr"]}
        own = {"validations": self.validations, "computed": self.computed}
        (self.folder / f"result-{self.number}").write_text(json.dumps({"shared": facts, **own}))


def errors(model, rows):
    return (nn.functional.linear(INPUTS[rows], model.weight, model.bias) - TARGETS[rows]).square().flatten()


def data():
    return torch.arange(len(INPUTS))


def lightning(rank):
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear, self.error = nn.Linear(3, 1), torchmetrics.MeanMetric()

        def prepare_data(self):
            (rank.folder / "prepared").touch()

        def on_train_start(self):
            rank.start()

        def training_step(self, batch):
            loss = rank.compute(self.linear, batch, self.current_epoch)
            self.log("loss", loss, on_step=rank.way == "resumed", on_epoch=True, sync_dist=True)
            return loss

        def validation_step(self, batch):
            self.error.update(rank.evaluate(self.linear, batch, self.current_epoch))
            self.log("error", self.error)

        def on_validation_end(self):
            if not self.trainer.sanity_checking:
                rank.note(self.linear, self.current_epoch, self.trainer.callback_metrics["error"].item())

        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.1 * rank.accumulation)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.8)]

    saving = ModelCheckpoint(rank.folder / "saved", "{epoch}", monitor="error", save_top_k=EPOCHS)
    trainer = L.Trainer(
        strategy=AsyDAGPStrategy(**rank.options),
        **{"accelerator": "cpu", "devices": 2, "num_nodes": 2, "max_epochs": 50, "log_every_n_steps": 1},
        callbacks=[saving, EarlyStopping("error", min_delta=1e3, patience=EPOCHS - 1)],
        logger=CSVLogger(rank.folder),
        accumulate_grad_batches=rank.accumulation,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module := Module(), DataLoader(data(), 2), DataLoader(data(), 4), ckpt_path=rank.checkpoint("*.ckpt"))
    logged = "".join(path.read_text() for path in rank.folder.glob("lightning_logs/*/metrics.csv"))
    assert rank.number or f"\n{IS_AWAITED_IN - 1}," in logged, logged
    rank.end(module.linear, trainer.optimizers[0], step=trainer.global_step, best=sorted(saving.best_k_models))


def trainer(rank):
    class Model(nn.Linear):
        def forward(self, labels):
            if self.training:
                return {"loss": rank.compute(self, labels, made.state.epoch)}
            return {"loss": rank.evaluate(self, labels, round(made.state.epoch) - 1).mean()}

    class Hooks(transformers.TrainerCallback):
        def on_train_begin(self, *_, **__):
            rank.start()

        def on_evaluate(self, args, state, control, metrics, **_):
            rank.note(made.model, round(state.epoch) - 1, metrics["eval_loss"])

    rows = [{"labels": row} for row in data()]
    arguments = transformers.TrainingArguments(
        rank.folder / "saved",
        **{
            "per_device_train_batch_size": 2,
            "per_device_eval_batch_size": 4,
            "learning_rate": 0.2,
            "optim": "sgd",
            "num_train_epochs": 50,
        },
        **{"eval_strategy": "epoch", "save_strategy": "epoch", "metric_for_best_model": "loss", "logging_steps": 2},
        **{"use_cpu": True, "ddp_backend": "gloo", "report_to": "tensorboard"},
        gradient_accumulation_steps=rank.accumulation,
    )
    stopping = transformers.EarlyStoppingCallback(EPOCHS - 1, 1e3)
    made = AsyDAGPTrainer(
        Model(3, 1), arguments, train_dataset=rows, eval_dataset=rows, callbacks=[Hooks, stopping], **rank.options
    )
    made.train(rank.checkpoint("checkpoint-*"))
    runs = [EventAccumulator(str(path)).Reload() for path in rank.folder.glob("saved/runs/*/events*")]
    logged = [event.step for run in runs if "eval/loss" in run.Tags()["scalars"] for event in run.Scalars("eval/loss")]
    assert rank.number or IS_AWAITED_IN * BATCHES // rank.accumulation in logged, logged
    rank.end(made.model, made.optimizer, step=made.state.global_step, best=made.state.best_model_checkpoint)


def evaluate(rank, model, loader, gather, epoch):
    try:
        return [gather(rank.evaluate(model, rows, epoch)).flatten() for rows in loader]
    except RankLostError:
        assert rank.way == "evaluating"
        return evaluate(rank, model, loader, gather, epoch)


def own_loop(rank, model, optimizer, loaders, batches, backward, gather, save):
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.8)
    rank.start()
    for epoch in range(EPOCHS):
        for batch in loaders[0] if rank.way == "plain" else batches(loaders[0], epoch + 1):
            optimizer.zero_grad()
            backward(rank.compute(model, batch, epoch))
            optimizer.step()
        scheduler.step()
        with torch.no_grad():
            found = evaluate(rank, model, loaders[1], gather, epoch)
        rank.note(model, epoch, torch.cat(found).mean().item())
        save(rank.folder / "saved" / f"epoch-{epoch}")
    rank.end(model, optimizer)


def accelerate(rank):
    it, model = AsyDAGPAccelerator(cpu=True, **rank.options), nn.Linear(3, 1)
    parts = it.prepare(model, torch.optim.SGD(model.parameters(), 0.1), DataLoader(data(), 2), DataLoader(data(), 4))
    own_loop(rank, *parts[:2], parts[2:], it.batches, it.backward, it.gather_for_metrics, it.save_state)
    it.end_training()


def fabric(rank):
    it, model = (
        L.Fabric(accelerator="cpu", strategy=AsyDAGPStrategy(**rank.options), devices=2, num_nodes=2),
        nn.Linear(3, 1),
    )
    it.launch()
    model, optimizer = it.setup(model, torch.optim.SGD(model.parameters(), 0.1))
    loaders = it.setup_dataloaders(DataLoader(data(), 2), DataLoader(data(), 4))
    own_loop(
        rank,
        model,
        optimizer,
        loaders,
        it.strategy.batches,
        it.backward,
        it.all_gather,
        lambda path: it.save(path, {"it": optimizer}),
    )


def rank_main(script, way, folder, port, number):
    os.setsid()  # As under a launcher. Linux shares the CPU by session, so other tests' ranks would starve these.
    place = {"RANK": number, "LOCAL_RANK": number % 2, "GROUP_RANK": number // 2, "MASTER_PORT": port}
    os.environ.update({name: str(value) for name, value in place.items()})
    os.environ.update(WORLD_SIZE=str(SIZE), LOCAL_WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    if way == "added":
        os.environ["ASYDAGP_MIN_RANKS"] = "2"
    warnings.simplefilter("ignore")
    faulthandler.dump_traceback_later(150, exit=True)  # The log then shows where a job hangs.
    try:
        script(Rank(folder, way))
    except Exception as error:
        sys.last_value = error
        raise
    finally:
        atexit._run_exitfuncs()  # multiprocessing would not.


def run(script, way, folder):
    def start(number):
        ranks[number] = multiprocessing.get_context("fork").Process(
            target=rank_main, args=(script, way, folder, port, number)
        )
        ranks[number].start()

    ranks, port = {}, free_port()
    folder.mkdir()
    with command(["asydagp-run", "--store=only", f"--master-port={port}"], folder / "store"):
        for number in range(2 if way == "added" else SIZE):
            start(number)
        for first in {"added": [2], "orphaned": [0, 2]}.get(way, [0]):
            while not (folder / f"awaited-{first}").exists():
                assert ranks[2 - first].is_alive() and ranks[3 - first].is_alive()
                if first == 0 and not ranks[0].is_alive() and way != "stopped":
                    ranks[1].kill()
                time.sleep(0.05)
            if way == "frozen":  # It finds that it has been given up, and raises.
                os.kill(ranks[1].pid, signal.SIGCONT)
            for number in range(first, first + (1 if way == "stopped" else 2)):
                if number in ranks:
                    ranks[number].join()
                start(number)
        for process in ranks.values():
            process.join()
            assert process.exitcode == 0
    check(script, way, folder)


def check(script, way, folder):
    members = list(range(2 if way in ("late", "plain") else 0, SIZE))
    assert sorted(path.name for path in folder.glob("result-*")) == [f"result-{number}" for number in members]
    results = [json.loads((folder / f"result-{number}").read_text()) for number in members]
    shared, last = results[0]["shared"], str(EPOCHS - 1)
    survivor = results[0 if way in ("added", "orphaned") else -1]["validations"]
    assert all(each["shared"] == shared for each in results) and shared["ranks"] == members, results
    counts = collections.Counter(" ".join(path.read_text() for path in folder.glob("rows-*")).split())
    if way not in ("plain", "orphaned"):
        assert len(counts) == len(INPUTS) and min(counts.values()) == EPOCHS, counts
    print(f"{counts.total() / EPOCHS / len(INPUTS) - 1:.1%} of the rows were repeated")
    torch.testing.assert_close(shared["weight"], [[1.0, -1.0, 0.2]], atol=0.1, rtol=0)
    assert list(survivor) == list(map(str, range(EPOCHS))) and survivor[last] < 0.1 * survivor["0"], survivor
    assert all(each["validations"][last] == survivor[last] and each["computed"] for each in results), results
    saved = [path for path in (folder / "saved").iterdir() if ".rank" not in path.name and path.name != "runs"]
    repeated = [path for path in saved if path.name.endswith("-v1.ckpt")]  # Orphans count from zero again.
    assert len(saved) - len(repeated) == EPOCHS, saved
    assert len(repeated) == IS_AWAITED_IN * (way == "orphaned" and script is lightning), saved
    assert all(path.is_file() or (path / "model.safetensors").exists() for path in saved)


if __name__ == "__main__":
    gc.freeze()  # Or each rank would copy the whole heap in its first collection.
    for name in sys.argv[2:]:
        framework, _, way = name.partition("-")
        run(globals()[framework], way, Path(sys.argv[1]) / name)
        print(f"{name} has outlived its crash", flush=True)
