import collections
import copy
import functools
import itertools
import time
import warnings
import weakref

import accelerate
import pytest
import torch
import transformers

from tests.integrations import common
from tests.integrations.common import BATCHES, FOLDER, RANK, SETS
from torch_asydagp import AsyDAGP, constraints
from torch_asydagp.integrations.accelerate import AsyDAGPAccelerator
from torch_asydagp.integrations.transformers import AsyDAGPTrainer

warnings.filterwarnings("error", ".*loaded rank 0's checkpoint")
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
    suspended = iter(held_out)
    next(suspended)
    for epoch in range(8):
        before = common.collectives()
        for loss in train(accelerator, model, optimizer, accelerator.batches(training, epoch + 1)):
            accelerator.average("loss", loss)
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


def a_loop_that_counts_its_own_steps_saves_what_it_does_under_ddp():
    def run(kind, resumes=False):
        accelerator, model, saved = kind(), common.Model(), []
        model.weight.data.zero_()
        loader = torch.utils.data.DataLoader(torch.ones(2 * BATCHES, 3))
        prepared, optimizer, loader = accelerator.prepare(model, torch.optim.SGD([model.weight], 1.0), loader)
        if resumes:
            accelerator.load_state(FOLDER / "step_15")
        for step, batch in enumerate(
            accelerator.skip_first_batches(loader, 15) if resumes else loader, 1 + 15 * resumes
        ):
            accelerator.backward(prepared(batch).sum())
            optimizer.step()
            optimizer.zero_grad()
            if step % 5 == 0:
                accelerator.save_state(FOLDER / f"step_{step}")
                saved.append(model.weight[0, 0].item())
        accelerator.wait_for_everyone()
        assert model.computed == len(saved) * 5
        return saved

    expected = run(accelerate.Accelerator)
    assert expected == [-5, -10, -15, -20]
    first, resumed = run(AsyDAGPAccelerator), run(AsyDAGPAccelerator, resumes=True)
    moves = [*torch.tensor([0, *first]).diff().tolist(), resumed[0] - first[2]]
    assert moves == pytest.approx([-5] * 5, abs=2), moves
    assert common.from_all(first).diff(dim=0).abs().max() == 0


def a_plain_loop_says_once_which_line_would_be_quicker():
    accelerator, model, optimizer, training, _ = make()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            list(train(accelerator, model, optimizer, training))
    assert model.computed == 2 * BATCHES
    assert sum("accelerator.batches(loader, epochs)" in str(each.message) for each in caught) == (RANK == 0)


def batches_cover_every_row_once_across_a_resume():
    def start():
        accelerator, model = AsyDAGPAccelerator(), common.Model()
        loader = torch.utils.data.DataLoader(torch.arange(len(common.INPUTS)), 4, shuffle=True)
        return accelerator, *accelerator.prepare(model, common.sgd(model), loader)

    seen = collections.Counter()
    for epochs in (0.5, 2):
        accelerator, model, optimizer, loader = start()
        if seen:
            accelerator.load_state(FOLDER / "half")
        for rows in accelerator.batches(loader, epochs):
            seen.update(rows.tolist())
            accelerator.backward(common.loss(model(common.INPUTS[rows]), common.TARGETS[rows]))
            optimizer.step()
        accelerator.save_state(FOLDER / "half")
        accelerator.wait_for_everyone()
    assert common.of_the_job(seen) == collections.Counter(2 * list(range(len(common.INPUTS))))
    common.assert_shared(seen.total() / 4, 2 * BATCHES)


def free_memory_lets_the_model_go():
    accelerator, model, optimizer, training, held_out = make()
    next(train(accelerator, model, optimizer, training))
    references = weakref.ref(model), weakref.ref(model.weight)
    del model, optimizer, training, held_out
    accelerator.free_memory()
    assert [reference() for reference in references] == [None, None]


def language_model(slow=True):
    torch.manual_seed(RANK)
    config = transformers.LlamaConfig(
        vocab_size=16, hidden_size=16, intermediate_size=16, num_hidden_layers=1, num_attention_heads=2
    )
    model = transformers.LlamaForCausalLM(config)
    model.computed = 0

    def count(*_):
        model.computed += model.training
        time.sleep(0.2 * RANK * model.training * slow)

    model.register_forward_pre_hook(count)
    return model


def arguments(name, kind=transformers.TrainingArguments, **changes):
    usual = {"per_device_train_batch_size": 4, "learning_rate": 0.03, "use_cpu": True, "disable_tqdm": True}
    return kind(str(FOLDER / name), **{**usual, "report_to": "none", **changes})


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
    assert trainer.state.num_input_tokens_seen == pytest.approx(50 * 2 * 2 * 4 * 8, rel=0.03)
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    first = 2.8 if hasattr(trainer, "_loss_shifts_labels") else 2.8 * 7 / 8  # Older ones count the first token too.
    assert (RANK or len(losses) > 40) and losses[0] == pytest.approx(first, abs=0.2) and losses[-1] < 0.5


def the_trainer_stops_early_with_its_best_model():
    every = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    model, stop = language_model(), transformers.EarlyStoppingCallback(1, 10.0)
    trainer = AsyDAGPTrainer(model, arguments("c", num_train_epochs=9, **every), None, DATA, DATA, callbacks=[stop])
    assert trainer.train().global_step == 2 * BATCHES
    common.assert_agreed(model)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric)


def accelerate_stops_all_ranks_on_a_trigger():
    for setter in range(2):
        accelerator, model, optimizer, training, _ = make()
        epochs, is_set = 0, False
        while not is_set and epochs < 9:
            epochs += 1
            for count, _ in enumerate(train(accelerator, model, optimizer, training)):
                if (RANK, epochs, count) == (setter, 1, 0):
                    accelerator.set_trigger()
                if is_set := accelerator.check_trigger():
                    break
        assert epochs == 1 and not accelerator.check_trigger()
        common.assert_agreed(model)


def a_gathered_loss_is_that_of_the_same_turn_on_each_rank():
    accelerator, model, optimizer, training, _ = make()
    with pytest.warns(RuntimeWarning, match="call average"):
        for turn, (inputs, _) in enumerate(accelerator.batches(training)):
            loss = 0 * model(inputs).sum() + turn + RANK
            assert accelerator.gather(loss.detach()).tolist() == [turn, turn + 1]
            accelerator.backward(loss)
            optimizer.step()
    assert model.computed == BATCHES


def another_subclass_of_the_trainer_keeps_its_ways():
    model, args = language_model(), arguments("i", transformers.Seq2SeqTrainingArguments, max_steps=20)
    names = common.run_manual("The Hugging Face Trainer", 1)
    (trainer := names["Mine"](model, args, train_dataset=DATA)).train()
    common.assert_shared(model.computed, 20)
    assert trainer.evaluate(DATA[:4], max_length=4)["eval_loss"] < 2 and trainer._gen_kwargs["max_length"] == 4


def the_trainer_evaluates_all_rows_in_a_callback_with_a_subclass_and_a_scaler():
    class Evaluate(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step % 7 == 0:
                rows.append(len(trainer.predict(DATA[:19]).label_ids))
                losses.append(trainer.evaluate(DATA[:19])["eval_loss"])
                common.assert_agreed(model)

    class Own(AsyDAGPTrainer):
        def create_optimizer(self):
            self.optimizer = torch.optim.Adam(self.model.parameters(), 0.02)

    rows, losses, model = [], [], language_model()
    trainer = Own(model, arguments("d", max_steps=21, max_grad_norm=0), None, DATA, callbacks=[Evaluate()])
    with_scaler(trainer).train()
    common.assert_shared(model.computed, 21)
    assert rows == [19] * 3 and losses[2] < losses[0] and common.from_all(losses).diff(dim=0).abs().max() == 0


def with_scaler(trainer):
    accelerator = trainer.accelerator
    accelerator.scaler = torch.amp.GradScaler("cpu")
    accelerator.unscale_gradients = lambda: accelerator.scaler.unscale_(trainer.optimizer.optimizer)
    return trainer


def the_trainer_ends_though_every_step_is_skipped():
    model = language_model(slow=False)
    model.lm_head.register_forward_hook(lambda _, __, logits: logits * torch.nan)
    assert with_scaler(AsyDAGPTrainer(model, arguments("e", max_steps=12), None, DATA)).train().global_step == 12


def the_trainer_keeps_in_step_for_a_collective_in_the_loss():
    class Gathering(AsyDAGPTrainer):
        def compute_loss(self, *args, **kwargs):
            assert self.accelerator.gather(torch.tensor([self.state.global_step])).diff() == 0
            return super().compute_loss(*args, **kwargs)

    model = language_model()
    Gathering(model, arguments("f", max_steps=8), None, DATA).train()
    assert model.computed == 8


def the_trainer_does_what_it_does_under_ddp():
    def run(changes, ours, slow):
        def count(model, _, inputs):
            rows.update(inputs["input_ids"][:, 0].tolist() * model.training)

        def metrics(result):
            evaluated.append((trainer.state.global_step, result.label_ids.tolist()))
            common.assert_agreed(model)
            return {"constant": 1.0}

        model, rows, evaluated = language_model(slow), collections.Counter(), []
        model.register_forward_pre_hook(count, with_kwargs=True)
        args = arguments("g", per_device_train_batch_size=2, train_sampling_strategy="sequential", **changes)
        kind = AsyDAGPTrainer if ours else transformers.Trainer
        (trainer := kind(model, args, None, DATA[:16], DATA[:19], compute_metrics=metrics)).train()
        return model, rows, (trainer.state.global_step, trainer.optimizer.param_groups[0]["lr"], evaluated)

    plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0}}
    for changes in (
        {"max_steps": 14, "eval_strategy": "steps", "eval_steps": 5, "gradient_accumulation_steps": 2},
        {"num_train_epochs": 4, "eval_strategy": "epoch", "metric_for_best_model": "constant", **plateau},
    ):
        common.assert_like_ddp(functools.partial(run, changes))


def one_group_accumulates_and_clips_as_ddp_does():
    args = arguments("h", max_steps=4, gradient_accumulation_steps=3, optim="sgd", save_strategy="no")
    ours = AsyDAGPTrainer(language_model(slow=False), args, train_dataset=DATA, sync_within=2)
    ours.train()
    (theirs := transformers.Trainer(language_model(slow=False), args, train_dataset=DATA)).train()
    torch.testing.assert_close(ours.model.state_dict(), theirs.model.state_dict())
    assert ours.optimizer.optimizer._manager.lockstep.reductions == 4


def the_trainer_counts_every_token_equally_and_clips_as_ddp_does():
    class Unigram(torch.nn.Linear):
        def forward(self, labels, num_items_in_batch=None, **_):
            logits = self.bias.expand(labels.numel(), 2)
            return {
                "loss": torch.nn.functional.cross_entropy(logits, labels.flatten(), reduction="sum")
                / num_items_in_batch
            }

    def train(kind):
        torch.nn.init.zeros_((model := Unigram(1, 2)).bias)
        args = arguments("i", per_device_train_batch_size=1, learning_rate=0.1, num_train_epochs=1, save_strategy="no")
        kind(
            model,
            args,
            None,
            [{"labels": torch.tensor([0] * 30 if row % 2 else [1] * 2 + [-100] * 28)} for row in range(400)],
        ).train()
        return model.bias.softmax(0)[0].item()

    ours, theirs = train(AsyDAGPTrainer), train(transformers.Trainer)
    assert theirs - 0.05 < ours < 15 / 16 + 0.02, "the long rows' share of the tokens; by rows it would be 0.5"


def accelerate_clips_the_jobs_gradient_around_an_optimizer_that_holds_ours():
    for clip in ("clip_grad_norm_", "clip_grad_value_"):
        accelerator, model = AsyDAGPAccelerator(), common.Point()
        ours = AsyDAGP(torch.optim.SGD(model.parameters(), 0.2), model=model)
        holder = torch.optim.SGD(ours.param_groups)
        holder.base, holder.step = ours, ours.step
        model, optimizer = accelerator.prepare(model, holder)
        for _ in accelerator.batches(range(100), 1):
            accelerator.backward(model())
            getattr(accelerator, clip)(model.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
        model.assert_optimal()


def accelerate_goes_on_from_state_that_was_loaded_before_prepare():
    model = common.Point()
    with AsyDAGP(inner := torch.optim.SGD(model.parameters(), 0.2, momentum=0.5), model=model) as first:
        for _ in range(7):
            model().backward()
            first.step()
    assert AsyDAGPAccelerator().prepare(model, inner)[1].optimizer.progress == 0
    inner.load_state_dict(first.state_dict())
    assert AsyDAGPAccelerator().prepare(model, inner)[1].optimizer.progress == 7


def the_end_of_training_ends_an_endless_loop():
    accelerator, model, optimizer, training, _ = make()
    losses = train(accelerator, model, optimizer, (batch for _ in itertools.count() for batch in training))
    for _ in range(30):
        next(losses)
    accelerator.end_training()
    summary = optimizer.optimizer.finish()
    assert summary.steps == {0: 30, 1: 30} and summary.complete


CASES = [
    the_manual_for_accelerate,
    accelerate_accumulates_logs_validates_saves_and_resumes,
    a_loop_that_counts_its_own_steps_saves_what_it_does_under_ddp,
    a_plain_loop_says_once_which_line_would_be_quicker,
    batches_cover_every_row_once_across_a_resume,
    free_memory_lets_the_model_go,
    the_manual_for_the_trainer,
    the_trainer_shares_the_work_logs_evaluates_saves_and_resumes,
    the_trainer_stops_early_with_its_best_model,
    accelerate_stops_all_ranks_on_a_trigger,
    a_gathered_loss_is_that_of_the_same_turn_on_each_rank,
    another_subclass_of_the_trainer_keeps_its_ways,
    the_trainer_evaluates_all_rows_in_a_callback_with_a_subclass_and_a_scaler,
    the_trainer_ends_though_every_step_is_skipped,
    the_trainer_keeps_in_step_for_a_collective_in_the_loss,
    the_trainer_does_what_it_does_under_ddp,
    one_group_accumulates_and_clips_as_ddp_does,
    the_trainer_counts_every_token_equally_and_clips_as_ddp_does,
    accelerate_clips_the_jobs_gradient_around_an_optimizer_that_holds_ours,
    accelerate_goes_on_from_state_that_was_loaded_before_prepare,
    the_end_of_training_ends_an_endless_loop,  # It destroys the process group.
]
common.run_cases(*CASES)
