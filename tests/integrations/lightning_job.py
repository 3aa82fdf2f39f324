import collections
import contextlib
import copy
import datetime
import functools
import inspect
import os
import signal
import warnings

import lightning as L
import pytest
import torch
import torchmetrics
from lightning.pytorch import callbacks
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from tests.integrations import common
from tests.integrations.common import BATCHES, FOLDER, RANK, SETS
from torch_asydagp.integrations.lightning import AsyDAGPStrategy

warnings.filterwarnings("error", ".*loaded rank 0's checkpoint")


class Module(L.LightningModule):
    def __init__(self, slow=True):
        super().__init__()
        self.model, self.lrs = common.Model(slow), []

    def training_step(self, batch, index):
        loss = common.loss(self.model(batch[0]), batch[1])
        self.log("loss", loss, on_step=False, on_epoch=True, sync_dist=True)
        self.log("loss_step", loss)
        self.lrs.append((getattr(self.optimizers(), "progress", 0), self.optimizers().param_groups[0]["lr"]))
        return loss

    def validation_step(self, batch, index):
        self.log("held_out", common.loss(self.model(batch[0]), batch[1]), sync_dist=True)

    def configure_optimizers(self):
        sgd = common.sgd(self.model)
        schedule = torch.optim.lr_scheduler.LinearLR(sgd, 1, 0.02, self.trainer.estimated_stepping_batches)
        return [sgd], [{"scheduler": schedule, "interval": "step"}]


def trainer(options=None, **arguments):
    strategy = AsyDAGPStrategy(**options or {})
    return L.Trainer(strategy=strategy, devices=2, default_root_dir=FOLDER, enable_progress_bar=False, **arguments)


def the_manual():
    module = Module(slow=False)
    assert common.run_manual("Lightning", module=module, loader=common.loader(), devices=2)["trainer"].global_step == 60
    common.assert_agreed(module)


def work_is_shared_through_validation_and_checkpoints():
    saver = callbacks.ModelCheckpoint(
        FOLDER / "a", "{step}-{loss_step:.9f}", every_n_train_steps=30, save_top_k=1, save_last=True
    )
    timed = callbacks.ModelCheckpoint(FOLDER / "b", train_time_interval=datetime.timedelta(hours=1))
    module = Module()
    fitter = trainer({"constraint": SETS}, max_epochs=6, callbacks=[saver, timed, callbacks.LearningRateMonitor()])
    fitter.fit(module, common.loader(), common.loader())
    assert fitter.global_step == 6 * BATCHES
    common.assert_shared(module.model.computed, 6 * BATCHES)
    common.assert_agreed(module)
    common.assert_optimal(module.model.weight)
    assert module.model.frozen == 0
    late = [abs(lr - 0.05 * (1 - 0.98 * progress / 120)) > 0.005 for progress, lr in module.lrs]
    assert sum(late) <= 0.2 * len(late)
    torch.testing.assert_close(torch.load(saver.last_model_path)["state_dict"], module.state_dict(), atol=1e-6, rtol=0)
    files = sorted(path.name for path in (FOLDER / "a").iterdir())
    assert len(files) == 4 and files[1::2] == [f"{name}.rank1" for name in files[::2]], files


def no_collective_runs_in_a_step():
    class Count(L.Callback):
        def on_train_batch_end(self, *_):
            self.log("rank", module.trainer.strategy.average("rank", RANK))
            seen.append(common.collectives())

    seen, module = [], Module()
    limits = {"max_steps": 10, "accumulate_grad_batches": 2, "max_time": {"hours": 1}}
    fitter = trainer({"share_work": True}, callbacks=[Count()], **limits)
    fitter.fit(module, common.loader())
    assert len(seen) == module.model.computed and len(set(seen)) == 1, seen
    assert common.from_all([len(seen)]).sum() == 40
    assert module.model.computed == 2 * fitter.optimizers[0].stats()["steps"]


def resuming_gives_each_rank_its_own_state():
    class Check(L.Callback):
        def on_train_start(self, trainer, module):
            common.assert_own_state(trainer.optimizers[0], saved)
            checked.append(trainer.optimizers[0].progress)
            torch.distributed.barrier()  # Or a rank that is ahead would move the progress first.

    saver = callbacks.ModelCheckpoint(FOLDER / "c", save_last=True)
    first, checked, module = trainer(max_epochs=1, callbacks=[saver]), [], Module()
    first.fit(Module(), common.loader())
    saved = copy.deepcopy(first.optimizers[0].state_dict())
    trainer(max_epochs=3, callbacks=[Check()]).fit(module, common.loader(), ckpt_path=saver.last_model_path)
    assert checked == [pytest.approx(BATCHES, abs=3)]
    common.assert_shared(module.model.computed, 2 * BATCHES)


def early_stopping():
    module = Module()
    fitter = trainer(max_epochs=50, val_check_interval=8, callbacks=[callbacks.EarlyStopping("held_out", 10, 2)])
    fitter.fit(module, common.loader(), common.loader())
    assert fitter.global_step == BATCHES + 8
    common.assert_agreed(module)


def manual_optimization_takes_ddps_steps():
    class Manual(Module):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    module = Manual(slow=False)
    module.automatic_optimization = False
    trainer(max_epochs=2).fit(module, common.loader())
    assert module.model.computed == 2 * BATCHES
    common.assert_agreed(module)
    assert common.loss(module.model(common.INPUTS), common.TARGETS) < 0.05


def the_manual_for_fabric():
    model = common.Model()
    sgd = common.sgd(model)
    scheduler = torch.optim.lr_scheduler.LinearLR(sgd, 1, 0.02, 3 * BATCHES)
    names = {"model": model, "optimizer": sgd, "scheduler": scheduler, "loader": common.loader(), "loss": common.loss}
    common.run_manual("Fabric", devices=2, **names)
    common.assert_shared(model.computed, 3 * BATCHES)
    common.assert_agreed(model)
    assert sgd.param_groups[0]["lr"] == pytest.approx(0.001)


def fabric_validates_saves_and_resumes():
    def make():
        fabric = L.Fabric(strategy=AsyDAGPStrategy(constraint=SETS), devices=2)
        fabric.launch()
        model = common.Model()
        return fabric, model, *fabric.setup(model, common.sgd(model))

    fabric, plain, model, optimizer = make()
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.6)
    training, held_out = fabric.setup_dataloaders(common.loader(), common.loader())
    for _ in range(6):
        before = common.collectives()
        for inputs, targets in training:
            with fabric.no_backward_sync(model):
                fabric.backward(common.loss(model(inputs), targets))
            optimizer.step()
            optimizer.zero_grad()
        assert common.collectives() == before and plain.computed == BATCHES * (1 + scheduler.last_epoch)
        scheduler.step()
        with torch.no_grad():
            assert fabric.all_reduce(sum(1 for _ in held_out) + RANK, reduce_op="sum") == 2 * BATCHES + 1
    assert scheduler.last_epoch == 6
    common.assert_optimal(plain.weight)
    fabric.save(FOLDER / "fabric.ckpt", {"model": model, "optimizer": optimizer, "epoch": 6})
    fabric, _, other, resumed = make()
    fabric.load(FOLDER / "fabric.ckpt", state := {"model": other, "optimizer": resumed, "epoch": 0})
    common.assert_own_state(resumed, optimizer.state_dict())
    assert state["epoch"] == 6 and torch.equal(other.weight, model.weight)


def data_of_a_ranks_own_shares_work_only_if_asked():
    class Seeing(Module):
        def training_step(self, batch, index):
            seen.update(batch[2].tolist())
            return super().training_step(batch, index)

    seen, data = collections.Counter(), TensorDataset(common.INPUTS, common.TARGETS, torch.arange(len(common.INPUTS)))
    loader = DataLoader(data, 8, sampler=range(RANK, len(data), 2), num_workers=1, persistent_workers=True)
    with pytest.warns(RuntimeWarning, match="pass share_work=True") if RANK == 0 else contextlib.nullcontext():
        (fitter := trainer(max_epochs=3, use_distributed_sampler=False)).fit(Seeing(slow=3), loader)
    assert [seen[row] for row in loader.sampler] == [3] * len(loader.sampler)
    seen.clear()
    (fitter := trainer({"share_work": True}, max_epochs=5, use_distributed_sampler=False)).fit(Seeing(), loader)
    counts, epochs = [seen[row] for row in loader.sampler], fitter.optimizers[0].finish().epochs
    assert max(counts) - min(counts) <= 1 and epochs[RANK] == pytest.approx(sum(counts) / len(counts)), counts
    assert epochs[0] > 6 > 4 > epochs[1]


def a_signal_handler_saves_a_checkpoint():
    class Signal(L.Callback):
        def on_train_start(self, trainer, module):
            trainer.optimizers[0]._inner.register_step_pre_hook(self.send)

        def send(self, *_):
            if module.model.computed == 3:
                os.kill(os.getpid(), signal.SIGUSR2)

    module, fitter = Module(), trainer(max_epochs=1, callbacks=[Signal()])
    signal.signal(signal.SIGUSR2, lambda *_: fitter.save_checkpoint(FOLDER / "requeued.ckpt"))
    fitter.fit(module, common.loader())
    assert torch.load(FOLDER / "requeued.ckpt.rank1")[0]["asydagp"]["steps"] == 3
    assert torch.load(FOLDER / "requeued.ckpt")["optimizer_states"][0]["asydagp"]["steps"] >= 3


def a_backbone_is_unfrozen_and_that_run_resumes():
    class Tuned(Module):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.backbone = torch.nn.Linear(3, 3)

        def training_step(self, batch, index):
            weights.append((self.current_epoch, self.backbone.weight.sum().item()))
            return common.loss(self.model(self.backbone(batch[0])), batch[1])

        def configure_optimizers(self):
            return common.sgd(self.model)

    saver = callbacks.ModelCheckpoint(FOLDER / "d", save_last=True)
    trusting = {"weights_only": False} if "weights_only" in inspect.signature(L.Trainer.fit).parameters else {}
    for epochs in (2, 3):
        weights, module = [], Tuned()
        fitter = trainer(max_epochs=epochs, callbacks=[callbacks.BackboneFinetuning(1), saver])
        fitter.fit(module, common.loader(), ckpt_path=saver.last_model_path or None, **trusting)
        common.assert_agreed(module)
        if epochs == 2:  # As under DDP, the callback does not unfreeze it again on resuming.
            assert len({weight for epoch, weight in weights if epoch == 0}) == 1 < len({each for _, each in weights})
        assert fitter.optimizers[0].progress == pytest.approx(epochs * BATCHES, abs=3)
        assert len(fitter.optimizers[0].param_groups) == 2


def a_collective_in_every_step_is_whole_and_a_logged_loss_is_the_mean():
    class Gathering(Module):
        def training_step(self, batch, index):
            assert self.all_gather(torch.tensor([index])).flatten().tolist() == [index] * 2
            self.log("rank", float(RANK), sync_dist=True)
            return super().training_step(batch, index)

    module, fitter = Gathering(), trainer(max_epochs=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitter.fit(module, common.loader())
    assert module.model.computed == BATCHES and fitter.callback_metrics["rank"] == 0.5
    assert sum("every step makes a collective" in str(each.message) for each in caught) == 1


def training_ends_though_every_step_is_skipped():
    class Spoilt(Module):
        def training_step(self, batch, index):
            return super().training_step(batch, index) * torch.nan

    plugin = L.pytorch.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    (fitter := trainer(max_epochs=1, plugins=[plugin])).fit(Spoilt(slow=False), common.loader())
    assert fitter.global_step == BATCHES and fitter.optimizers[0].progress == 0


def scripts_do_what_they_do_under_ddp():
    class Script(L.LightningModule):
        def __init__(self, slow, plateau):
            super().__init__()
            self.model, self.plateau, self.rows, self.evaluated = common.Model(slow), plateau, collections.Counter(), []
            self.mean, self.held_out = torchmetrics.MeanMetric(), torchmetrics.CatMetric()

        def training_step(self, batch, index):
            self.rows.update(batch[2].tolist())
            self.mean.update(loss := common.loss(self.model(batch[0]), batch[1]))
            self.log("mean", self.mean, on_step=False, on_epoch=True)
            return loss

        def on_train_batch_end(self, output, batch, index):
            if index % 8 == 7:
                torch.distributed.barrier()

        def validation_step(self, batch, index):
            self.held_out.update(batch[2])
            self.log("held_out", 1 + common.loss(self.model(batch[0]), batch[1]), sync_dist=True)

        def on_validation_epoch_end(self):
            self.evaluated.append((self.global_step, sorted(self.held_out.compute().tolist())))
            self.held_out.reset()
            assert common.from_all(self.model.weight.detach()).diff(dim=0).abs().max() == 0

        def configure_optimizers(self):
            sgd, schedules = common.sgd(self.model), torch.optim.lr_scheduler
            if self.plateau:
                plateau = schedules.ReduceLROnPlateau(sgd, patience=0, threshold=0.999)
                return [sgd], [{"scheduler": plateau, "monitor": "held_out"}]
            return [sgd], [{"scheduler": schedules.ExponentialLR(sgd, 0.98), "interval": "step"}]

    def run(plateau, arguments, ours, slow):
        data = TensorDataset(common.INPUTS, common.TARGETS, torch.arange(len(common.INPUTS)))
        module, stop = Script(slow, plateau), [callbacks.EarlyStopping("held_out", 10.0, 1)] * plateau
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "default_root_dir": FOLDER}
        fitter = L.Trainer(
            strategy=AsyDAGPStrategy(share_work=True) if ours else "ddp",
            devices=2,
            callbacks=stop,
            **quiet,
            **arguments,
        )
        training = DataLoader(data, 4, sampler=DistributedSampler(data, 2, RANK, shuffle=False))
        fitter.fit(module, training, DataLoader(Subset(data, range(22)), 4))
        lr = fitter.optimizers[0].param_groups[0]["lr"]
        return module.model, module.rows, (fitter.global_step, lr, module.evaluated)

    for shape in (
        (False, {"max_steps": 16, "val_check_interval": 6, "accumulate_grad_batches": 2}),
        (True, {"max_epochs": 5}),
    ):
        common.assert_like_ddp(functools.partial(run, *shape))


def one_group_accumulates_and_clips_as_ddp_does():
    def run(strategy):
        L.seed_everything(0)
        fitter = L.Trainer(
            **{"strategy": strategy, "devices": 2, "max_epochs": 1, "barebones": True},
            **{"accumulate_grad_batches": 4, "gradient_clip_val": 0.5},
        )
        fitter.fit(module := Module(slow=False), DataLoader(common.loader().dataset, 4))
        return module.model.weight, fitter.optimizers[0]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (ours, optimizer), (theirs, _) = run(AsyDAGPStrategy(sync_within=2)), run("ddp")
    torch.testing.assert_close(ours, theirs)
    assert optimizer._manager.lockstep.reductions == BATCHES // 4


def clipping_leaves_the_optimum_where_it_is():
    class Clipped(L.LightningModule):
        def training_step(self, _):
            return self.point()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.2)

    for algorithm in ("norm", "value"):
        (module := Clipped()).point = common.Point()
        trainer(max_epochs=1, barebones=True, gradient_clip_val=1, gradient_clip_algorithm=algorithm).fit(
            module, DataLoader(range(200))
        )
        module.point.assert_optimal()
    (fabric := L.Fabric(strategy=AsyDAGPStrategy(), devices=2)).launch()
    model, optimizer = fabric.setup(point := common.Point(), torch.optim.SGD(point.parameters(), 0.2))
    for _ in fabric.strategy.batches(range(100), 1):
        fabric.backward(model())
        fabric.clip_gradients(model, optimizer, max_norm=1)
        optimizer.step()
        optimizer.zero_grad()
    point.assert_optimal()


class Counting(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.model, self.rows = common.Model(), collections.Counter()

    def training_step(self, rows, index):
        self.rows.update(rows.tolist())
        self.log("rows", float(len(rows)), on_step=False, on_epoch=True, reduce_fx="sum", sync_dist=True)
        self.log("rank", float(RANK), on_step=False, on_epoch=True, sync_dist=True)
        return common.loss(self.model(common.INPUTS[rows]), common.TARGETS[rows])

    def configure_optimizers(self):
        return common.sgd(self.model)


ROWS = DataLoader(torch.arange(len(common.INPUTS)), 4, shuffle=True)


def an_epoch_covers_every_row_once_and_its_mean_is_not_by_speed():
    import pytorch_lightning

    from torch_asydagp.integrations import pytorch_lightning as ours

    members = {name: vars(Counting)[name] for name in ("training_step", "configure_optimizers")}
    other = type("Other", (pytorch_lightning.LightningModule,), members)()
    other.model, other.rows = common.Model(), collections.Counter()
    usual = {"devices": 2, "max_epochs": 1, "logger": False, "enable_checkpointing": False}
    for module, fitter in (
        (Counting(), trainer(max_epochs=1)),
        (other, pytorch_lightning.Trainer(strategy=ours.AsyDAGPStrategy(), enable_progress_bar=False, **usual)),
    ):
        fitter.fit(module, ROWS)
        common.assert_shared(module.model.computed, BATCHES)
        assert common.of_the_job(module.rows) == collections.Counter(range(len(ROWS.dataset)))
        assert fitter.callback_metrics == {"rows": len(ROWS.dataset), "rank": 0.5}


def a_hook_of_the_scripts_own_sees_every_step_once():
    class Hook(L.Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            seen.append((trainer.global_step, index))

    seen = []
    with pytest.warns(RuntimeWarning, match="Hook has a hook for each") if RANK == 0 else contextlib.nullcontext():
        trainer(max_epochs=2, callbacks=[Hook()]).fit(Counting(), ROWS)
    assert seen == [(1 + step, step % BATCHES) for step in range(2 * BATCHES)]


def a_stop_on_one_rank_ends_the_fit_on_all_at_one_step():
    class Stopping(Counting):
        def training_step(self, rows, index):
            self.trainer.should_stop |= RANK == 1 and self.model.computed == 2
            return super().training_step(rows, index)

    (fitter := trainer(max_epochs=9)).fit(module := Stopping(), ROWS)
    first, second = common.from_all([fitter.global_step])
    assert first == second <= BATCHES
    common.assert_agreed(module)


def a_trial_run_before_the_fit_is_undone():
    module = Counting()
    module.lr = 0.05
    finder = callbacks.LearningRateFinder(num_training_steps=5, early_stop_threshold=None, update_attr=False)
    forget = callbacks.LambdaCallback(on_train_start=lambda *_: module.rows.clear())
    (fitter := trainer(max_epochs=1, callbacks=[finder, forget])).fit(module, ROWS)
    assert fitter.global_step == BATCHES == fitter.optimizers[0].progress
    assert common.of_the_job(module.rows) == collections.Counter(range(len(ROWS.dataset)))


def a_sharded_model_is_refused():
    from torch.distributed.fsdp import fully_shard

    fabric = L.Fabric(strategy=AsyDAGPStrategy(sync_within=2), devices=2)
    fabric.launch()
    model = fully_shard(torch.nn.Linear(2, 2), mesh=torch.distributed.init_device_mesh("cpu", (2,)))
    with pytest.raises(ValueError, match="only rank 0's shards"):
        fabric.setup(model, torch.optim.SGD(model.parameters(), 0.1))


CASES = [
    the_manual,
    work_is_shared_through_validation_and_checkpoints,
    no_collective_runs_in_a_step,
    resuming_gives_each_rank_its_own_state,
    early_stopping,
    manual_optimization_takes_ddps_steps,
    the_manual_for_fabric,
    fabric_validates_saves_and_resumes,
    data_of_a_ranks_own_shares_work_only_if_asked,
    a_signal_handler_saves_a_checkpoint,
    a_backbone_is_unfrozen_and_that_run_resumes,
    a_collective_in_every_step_is_whole_and_a_logged_loss_is_the_mean,
    training_ends_though_every_step_is_skipped,
    scripts_do_what_they_do_under_ddp,
    one_group_accumulates_and_clips_as_ddp_does,
    clipping_leaves_the_optimum_where_it_is,
    an_epoch_covers_every_row_once_and_its_mean_is_not_by_speed,
    a_hook_of_the_scripts_own_sees_every_step_once,
    a_stop_on_one_rank_ends_the_fit_on_all_at_one_step,
    a_trial_run_before_the_fit_is_undone,
    a_sharded_model_is_refused,
]
common.run_cases(*CASES)
