import copy
import time
import warnings

import pytest
import torch
import transformers
from accelerate.utils import ProjectConfiguration

from tests.integrations import common
from tests.integrations.common import BATCHES, FOLDER, RANK, SETS
from torch_asydagp import constraints
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
from torch_asydagp.integrations.transformers import AsyDAGPTrainer

warnings.filterwarnings("error", ".*loaded rank 0's checkpoint|.*DistributedDataParallel")
# Each token is the one before plus one, so a model that has learnt has a loss near zero, against log 16 = 2.8.
DATA = [dict.fromkeys(("input_ids", "labels"), (torch.arange(8) + start) % 16) for start in range(2 * BATCHES * 4)]


def the_manual_for_accelerate():
    model = common.Model()
    sgd = common.sgd(model)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(sgd, 0.05, total_steps=3 * 2 * BATCHES)
    names = {"model": model, "optimizer": sgd, "scheduler": scheduler, "loader": common.loader(), "loss": common.loss}
    common.run_manual("Accelerate", **names)
    common.assert_shared(model.computed, 3 * BATCHES)
    common.assert_agreed(model)
    assert scheduler.last_epoch == 3 * 2 * BATCHES - 1 and model.frozen == 0


def make(**options):
    accelerator, model = AsyDAGPAccelerator(constraint=dict(enumerate(SETS)), **options), common.Model()
    optimizer, training, held_out = accelerator.prepare(common.sgd(model), common.loader(), common.loader())
    return accelerator, accelerator.prepare(model), optimizer, training, held_out


def train(accelerator, model, optimizer, training):
    for inputs, targets in training:
        with accelerator.accumulate(model):
            accelerator.backward(loss := common.loss(model(inputs), targets))
            optimizer.step()
            optimizer.zero_grad()
        yield loss.detach()


def accelerate_accumulates_logs_validates_saves_and_resumes():
    accelerator, model, optimizer, training, held_out = make(gradient_accumulation_steps=2)
    if RANK == 0:
        next(iter(training))  # A look at the data is no training.
    suspended = iter(held_out)
    next(suspended)
    for epoch in range(8):
        before = common.collectives()
        for loss in train(accelerator, model, optimizer, training):
            assert accelerator.gather(loss).mean() == loss
        assert common.collectives() == before
        optimizer.param_groups[0]["lr"] *= 0.8 if epoch < 5 else 0.3
        assert sum(len(accelerator.gather_for_metrics(targets)) for _, targets in held_out) == len(common.TARGETS)
    common.assert_shared(model.computed, 8 * BATCHES)
    common.assert_optimal(model.weight)
    accelerator.save_state(FOLDER / "state")
    accelerator.wait_for_everyone()
    accelerator, other, resumed, _, _ = make()
    accelerator.load_state(FOLDER / "state")
    common.assert_own_state(resumed, optimizer.state_dict())
    assert torch.equal(other.weight, model.weight)


def accelerate_saves_and_breaks_within_an_epoch():
    project = ProjectConfiguration(FOLDER / "project", automatic_checkpoint_naming=True)
    accelerator, model, optimizer, training, _ = make(project_config=project)
    for count, _ in enumerate(train(accelerator, model, optimizer, training)):
        if count % 5 == 1:
            accelerator.save_state()
        if RANK == 0 and count == 12:
            break
    common.assert_agreed(model)
    assert optimizer.optimizer.progress < BATCHES - 3
    assert accelerator.save_state().name == "checkpoint_3"
    for _ in train(accelerator, model, optimizer, accelerator.skip_first_batches(training, 13)):
        pass
    assert optimizer.optimizer.progress == pytest.approx(BATCHES, abs=2)


def language_model(slow=True):
    torch.manual_seed(RANK)
    config = transformers.LlamaConfig(
        vocab_size=16, hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2
    )
    model = transformers.LlamaForCausalLM(config)
    model.computed = 0

    def count(*_):
        model.computed += model.training
        time.sleep(0.1 * RANK * model.training * slow)

    model.register_forward_pre_hook(count)
    return model


def arguments(name, **changes):
    usual = {"per_device_train_batch_size": 4, "learning_rate": 0.03, "use_cpu": True, "disable_tqdm": True}
    return transformers.TrainingArguments(str(FOLDER / name), **{**usual, "report_to": "none", **changes})


def the_manual_for_the_trainer():
    model = language_model(slow=False)
    trainer = common.run_manual("The Hugging Face Trainer", model=model, args=arguments("a"), dataset=DATA)["trainer"]
    common.assert_agreed(model)
    assert trainer.state.global_step == 3 * BATCHES and trainer.evaluate(DATA)["eval_loss"] < 0.3
    assert trainer.train().global_step == 3 * BATCHES


def the_trainer_shares_the_work_logs_evaluates_saves_and_resumes():
    class Watch(transformers.TrainerCallback):
        def on_train_begin(self, *_, optimizer, **__):
            if 30 in saved:
                common.assert_own_state(optimizer, saved[30])

        def on_step_end(self, args, state, control, **_):
            seen[state.global_step] = common.collectives()

        def on_save(self, args, state, control, optimizer, **_):
            saved[state.global_step] = copy.deepcopy(optimizer.state_dict())

    seen, saved = {}, {}
    every = {"eval_strategy": "steps", "eval_steps": 30, "save_steps": 30, "logging_steps": 1}
    args = arguments("b", max_steps=50, gradient_accumulation_steps=2, include_num_input_tokens_seen="all", **every)
    for resume, steps in ((None, 50), (str(FOLDER / "b/checkpoint-30"), 20)):
        model, box = language_model(), constraints.Box(-1.5, 1.5)
        trainer = AsyDAGPTrainer(model, args, None, DATA, DATA[:16], callbacks=[Watch()], constraint={1: box})
        trainer.train(resume)
        common.assert_shared(model.computed, 2 * steps)
        common.assert_agreed(model)
        assert seen[1] == seen[30] and seen[31] == seen[50]
        assert max(param.abs().max() for param in model.parameters()) < 1.501
        last = transformers.LlamaForCausalLM.from_pretrained(FOLDER / "b/checkpoint-50")
        torch.testing.assert_close(last.state_dict(), model.state_dict(), atol=1e-4, rtol=0)
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    assert len(losses) == 50 and losses[0] == pytest.approx(2.8, abs=0.2) and losses[-1] < 0.5


def the_trainer_stops_early_with_its_best_model():
    every = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    model, stop = language_model(), transformers.EarlyStoppingCallback(1, 10.0)
    trainer = AsyDAGPTrainer(model, arguments("c", num_train_epochs=9, **every), None, DATA, DATA, callbacks=[stop])
    assert trainer.train().global_step == 2 * BATCHES
    common.assert_agreed(model)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric)


CASES = [
    the_manual_for_accelerate,
    accelerate_accumulates_logs_validates_saves_and_resumes,
    accelerate_saves_and_breaks_within_an_epoch,
    the_manual_for_the_trainer,
    the_trainer_shares_the_work_logs_evaluates_saves_and_resumes,
    the_trainer_stops_early_with_its_best_model,
]
common.run_cases(*CASES)
