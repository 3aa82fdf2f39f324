import copy
import datetime
import warnings

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks

from tests.integrations import common
from tests.integrations.common import BATCHES, FOLDER, RANK, SETS
from torch_asydagp.integrations.lightning import AsyDAGPStrategy

warnings.filterwarnings("error", ".*loaded rank 0's checkpoint|.*DistributedDataParallel")


class Module(L.LightningModule):
    def __init__(self, slow=True):
        super().__init__()
        self.model, self.lrs = common.Model(slow), []

    def training_step(self, batch, index):
        loss = common.loss(self.model(batch[0]), batch[1])
        self.log("loss", loss, on_step=True, on_epoch=True, sync_dist=True)
        self.lrs.append((self.optimizers().progress, self.optimizers().param_groups[0]["lr"]))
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
            self.log("rank", float(RANK), sync_dist=True)
            seen.append(common.collectives())

    seen, module = [], Module()
    fitter = trainer(max_steps=10, accumulate_grad_batches=2, max_time={"hours": 1}, callbacks=[Count()])
    fitter.fit(module, common.loader())
    assert len(seen) == 20 and len(set(seen)) == 1, seen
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


def manual_optimization_trains_with_a_warning():
    class Manual(Module):
        def training_step(self, batch, index):
            self.optimizers().zero_grad()
            self.manual_backward(super().training_step(batch, index))
            self.optimizers().step()

    module = Manual(slow=False)
    module.automatic_optimization = False
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(max_epochs=2).fit(module, common.loader())
    assert any("same number of steps" in str(each.message) for each in caught) == (RANK == 0)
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
                fabric.backward(loss := common.loss(model(inputs), targets))
            optimizer.step()
            optimizer.zero_grad()
            assert fabric.all_reduce(loss.detach()) == loss
        assert common.collectives() == before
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


CASES = [
    the_manual,
    work_is_shared_through_validation_and_checkpoints,
    no_collective_runs_in_a_step,
    resuming_gives_each_rank_its_own_state,
    early_stopping,
    manual_optimization_trains_with_a_warning,
    the_manual_for_fabric,
    fabric_validates_saves_and_resumes,
]
common.run_cases(*CASES)
