"""follow(), against the same schedulers stepped by hand."""

import gc
import pickle
import time
import weakref

import pytest
import torch
from torch import optim
from torch.optim import lr_scheduler as schedulers

from tests.support import quadratic
from tests.support.harness import run
from torch_asydagp import AsyDAGP

# Each with the last step at which it is defined, or still falls.
SCHEDULES = {
    "one cycle": (lambda opt: schedulers.OneCycleLR(opt, 0.1, total_steps=20, anneal_strategy="linear"), 19),
    "cosine": (lambda opt: schedulers.CosineAnnealingLR(opt, 20), 20),
    "steps": (lambda opt: schedulers.StepLR(opt, 7), 30),
    "restarts": (lambda opt: schedulers.CosineAnnealingWarmRestarts(opt, 8), 30),
    "function": (lambda opt: schedulers.LambdaLR(opt, lambda step: 1 - step / 20), 20),
    "in sequence": (
        lambda opt: schedulers.SequentialLR(
            opt, [schedulers.LinearLR(opt, total_iters=5), schedulers.CosineAnnealingLR(opt, 15)], [5]
        ),
        20,
    ),
    "chained": (
        lambda opt: schedulers.ChainedScheduler([schedulers.LinearLR(opt), schedulers.ExponentialLR(opt, 0.9)]),
        30,
    ),
}


def sgd(x):
    return optim.SGD([x], lr=0.1, momentum=0.5)


def by_hand(name):
    make, end = SCHEDULES[name]
    opt = sgd(quadratic.variable())
    schedule, lrs = make(opt), [opt.param_groups[0]["lr"]]
    for _ in range(end):
        opt.step()
        schedule.step()
        lrs.append(opt.param_groups[0]["lr"])
    return lrs + lrs[-1:] * (30 - end)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize("saves_scheduler", [True, False])
def test_it_keeps_to_the_schedule_through_a_resume_and_stops_at_its_end(name, saves_scheduler, tmp_path):
    lrs = []
    for goal in (12, 31):
        x = quadratic.variable()
        opt = AsyDAGP(sgd(x))
        schedule = opt.follow(SCHEDULES[name][0](opt))
        if lrs:
            saved, saved_schedule = torch.load(tmp_path / "saved", weights_only=True)
            opt.load_state_dict(saved)
            if saves_scheduler:
                schedule.load_state_dict(saved_schedule)
        for _ in opt.steps(mean=goal):
            lrs.append(opt.param_groups[0]["lr"])
            quadratic.step(0, x, opt)
            schedule.step()  # Left over from DDP.
        torch.save([opt.state_dict(), schedule.state_dict()], tmp_path / "saved")
    assert lrs == pytest.approx(by_hand(name), abs=1e-12)


@pytest.mark.processes
def test_quick_and_slow_ranks_are_at_the_jobs_lr():
    def train(rank):
        x = quadratic.variable()
        inner = sgd(x)
        schedule, seen = SCHEDULES["one cycle"][0](inner), []
        with AsyDAGP(inner) as opt:
            opt.follow(schedule)
            for _ in opt.steps(25, mean=30):
                before = opt.progress
                quadratic.step(rank, x, opt)
                seen.append((before, opt.param_groups[0]["lr"], opt.progress))
                time.sleep(0.03 * rank)
        return seen

    expected = by_hand("one cycle") + by_hand("one cycle")[-1:] * 100
    for before, lr, after in (each for seen in run(2, train) for each in seen):
        assert lr in expected[before : after + 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda opt: schedulers.StepLR(opt, 30), "has cut the lr to 0.01 after 30 steps"),
        (lambda opt: schedulers.CosineAnnealingLR(opt, 20), "has cut the lr"),
        (lambda opt: schedulers.StepLR(opt, 150), r"step\(\) was called only once in 100 steps"),
    ],
)
def test_one_that_counts_epochs_stops_the_first_epoch(make, message):
    opt = AsyDAGP(sgd(x := quadratic.variable()))
    schedule = opt.follow(make(opt))
    with pytest.raises(RuntimeError, match=f"{message}.* leave follow"):
        for _ in opt.batches(range(100), 1):
            assert opt.param_groups[0]["lr"] > 0.011
            quadratic.step(0, x, opt)
        schedule.step()


@pytest.mark.parametrize("calls", [1, 4])
def test_the_scripts_own_calls_set_the_unit(calls):
    opt = AsyDAGP(sgd(x := quadratic.variable()))
    schedule = opt.follow(schedulers.StepLR(opt, 10))
    for batch in opt.batches(range(40), 1):
        if batch % calls == calls - 1:
            quadratic.step(0, x, opt)
        schedule.step()
    assert schedule.last_epoch == 40 and opt.param_groups[0]["lr"] == pytest.approx(1e-5)


def test_what_cannot_be_followed_is_refused():
    opt = AsyDAGP(sgd(quadratic.variable()))
    with pytest.raises(TypeError, match="follows a metric"):
        opt.follow(schedulers.ReduceLROnPlateau(opt))
    with pytest.raises(ValueError, match="another optimizer"):
        opt.follow(schedulers.StepLR(sgd(quadratic.variable()), 1))
    with pytest.raises(TypeError, match="takes a torch learning-rate scheduler"):
        opt.follow(lambda step: 1.0)


def test_a_followed_scheduler_does_not_keep_the_optimizer_alive():
    opt = AsyDAGP(sgd(quadratic.variable()))
    opt.follow(schedulers.StepLR(opt, 1))
    alive = weakref.ref(opt)
    del opt
    gc.collect()
    assert alive() is None


@pytest.mark.filterwarnings("ignore:Seems like `optimizer.step")  # torch says that of any unpickled one.
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("name", ["cosine", "in sequence", "chained"])
def test_a_followed_scheduler_is_pickled_as_the_plain_one_and_goes_on_from_there(name, wraps):
    x, y = quadratic.variable(), quadratic.variable()
    opt, plain = AsyDAGP(optim.SGD([x], 0.1)) if wraps else AsyDAGP([x], 0.1), optim.SGD([y], 0.1)
    followed, expected = opt.follow(SCHEDULES[name][0](opt)), SCHEDULES[name][0](plain)
    for number in range(10):
        if number == 3:
            twin = pickle.loads(pickle.dumps(followed))
        for part in (opt, plain, expected, *((twin.optimizer, twin) if number >= 3 else ())):
            part.step()
    assert type(twin) is type(expected)
    assert twin.get_last_lr() == followed.get_last_lr() == pytest.approx(expected.get_last_lr())
