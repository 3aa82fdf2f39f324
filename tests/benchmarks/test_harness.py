"""What the benchmarks' figures rest on: the rivals, the count of bytes, the tuner and the file of results."""

import argparse
import json
import math

import pytest
import torch

from benchmarks import few_bytes, run
from benchmarks.harness import outer_steps, real, results, runs, simulated, time_to_loss, tuning
from benchmarks.harness.trial import Outcome, Trial
from examples.reports import Chart, Table, panel

SMALL = Trial("perceptron", "DDP", optimizer="SGD", lr=0.05, ranks=2, steps=12, split="sorted", is_simulated=True)


@pytest.mark.processes
def test_simulated_ddp_is_torchs():
    assert real.run(SMALL).loss == pytest.approx(simulated.run(SMALL).loss, rel=1e-4)


def test_a_large_models_defaults_send_few_bits():
    usual, large = (simulated.run(SMALL.but(method="AsyDAGP", as_large=each)).megabytes for each in (False, True))
    assert large < usual / 3


def test_diloco_that_averages_at_every_step_is_ddp():
    """SGD's move is linear in its gradients."""
    ours, theirs = simulated.run(SMALL.but(method="DiLoCo", period=1, outer_lr=1, momentum=0)), simulated.run(SMALL)
    assert (ours.loss, ours.megabytes) == pytest.approx((theirs.loss, theirs.megabytes), rel=1e-4)


def test_sparseloco_sends_the_largest_values_and_keeps_the_rest_for_later():
    model, change = torch.zeros(8), torch.tensor([[8.0, -6.0, 3.0, -1.0, 0.5, 0.0, 0.0, 0.0]])
    outer_step = outer_steps.SparseLoCo(model, 1, outer_lr=0.5, decay=0.5, density=0.5)
    outer_step(change)
    assert (-2 * model).tolist() == [7.0, -7.0, 2.0, -2.0, 0.0, 0.0, 0.0, 0.0]
    assert outer_step._errors.tolist() == [[1.0, 1.0, 1.0, 1.0, 0.5, 0.0, 0.0, 0.0]]
    outer_step(0 * change)
    assert (-2 * model).tolist() == [7.5, -6.5, 2.5, -1.5, 0.0, 0.0, 0.0, 0.0]
    assert outer_steps.sparse_bytes(8, 3, 0.5) == 2 * (math.log2(70) + 8 + 32) / 8


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        ("AsyDAGP", {}),
        ("DiLoCo", {"outer_lr": 1, "momentum": 0}),
        ("SparseLoCo", {"outer_lr": 1, "decay": 1, "period": 1}),
    ],
)
def test_each_method_keeps_to_its_budget_of_bytes(method, setting):
    trial = few_bytes.within_budget(SMALL.but(method=method, steps=130), 26, **setting)
    ddp = 130 * 4 * (785 * 48 + 490) / 1e6
    assert 26 - 1e-9 <= ddp / simulated.run(trial).megabytes < 28


def test_the_tuner_follows_a_valley_and_tries_nothing_twice():
    def costs(settings):
        tried.extend((each["a"], each["b"]) for each in settings)
        return [(a - b) ** 2 + 2 * (b - 7) ** 2 for a, b in tried[-len(settings) :]]

    tried, axes = [], [tuning.along(name, range(10)) for name in "ab"]
    assert tuning.climb({"a": 0, "b": 0}, axes, costs) == {"a": 7, "b": 7}
    assert len(set(tried)) == len(tried) < 50


def test_a_setting_is_searched_for_once_unless_asked(monkeypatch, tmp_path):
    def tuned(best, *flags):
        tuning.add_flags(parser := argparse.ArgumentParser())
        costs = lambda settings: [abs(each["lr"] - best) for each in settings]  # noqa: E731
        return tuning.tuned(parser.parse_args(flags), "name", {"lr": 0.01}, [tuning.LR], costs)["lr"]

    monkeypatch.setattr(tuning, "STORED", tmp_path / "tuned.json")
    tuning.STORED.write_text("{}")
    assert [tuned(0.3, "--untuned"), tuned(0.3), tuned(0.05), tuned(0.05, "--tune")] == [0.01, 0.3, 0.3, 0.05]


@pytest.fixture
def made(monkeypatch):
    """The real trials that are run. Each step takes half a second, and takes 0.01 off a loss of 5."""
    trials = []

    def train(trial):
        trials.append(trial)
        return Outcome(5 - 0.01 * trial.steps, seconds=1 + trial.steps / 2, starting=1)

    monkeypatch.setattr(real, "run", train)
    monkeypatch.setattr(runs, "_known", {})
    monkeypatch.setattr(runs, "_journal", None)
    return trials


@pytest.mark.parametrize("method", ["AsyDAGP", "DDP"])
@pytest.mark.parametrize(("goal", "steps"), [(3.8, 120), (2.5, 250), (0.5, math.inf)])
def test_the_time_to_a_loss(made, method, goal, steps):
    arrival = time_to_loss.arrival(Trial(method=method, steps=200, pad=0.5), goal, [0])
    assert arrival.seconds == pytest.approx(steps / 2)


def test_a_stopped_benchmark_goes_on_from_its_journal(made, tmp_path):
    runs.keep_journal(tmp_path / "journal")
    runs.outcomes([Trial(steps=100)], [0])
    runs._known.clear()
    runs.keep_journal(tmp_path / "journal")
    assert [each.loss for each in runs.outcomes([Trial(steps=100)], [0, 1])[0]] == [4, 4]
    assert [trial.seed for trial in made] == [0, 1]


def test_results_survive_their_file_and_fill_a_page(tmp_path):
    chart = Chart("c", [panel({"one": [(1, 2.00001), (2, math.inf), (3, 4)]}, xscale="log")])
    stored = {
        name: {"minutes": 1, **results.record([Table("t", [["a", "b"], [name, "[1, 2]"]]), chart])} for name in "xy"
    }
    results.write(stored, tmp_path / "results.json")
    assert results.read(tmp_path / "results.json") == json.loads(json.dumps(stored))
    assert chart.panels[0]["curves"] == {"one": [[1, 3], [2, 4]]}
    page = results.filled("Before\n<!-- table: t -->\nstale\n<!-- end -->\nafter", stored)
    rows = "| a | b |\n| --- | --- |\n| x | [1, 2] |\n| y | [1, 2] |"
    assert page == f"Before\n<!-- table: t -->\n\n{rows}\n\n<!-- end -->\nafter"


@pytest.mark.parametrize("part", run.PARTS.values(), ids=run.PARTS)
def test_each_part_takes_its_flags(part):
    for flags in (part.flags, part.quick):
        assert callable(run.prepared(part, flags or "", tunes=True))
