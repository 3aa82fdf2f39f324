"""A rank whose data or constraint is its own is away for a while, or for good."""

import contextlib
import itertools
import os
import random
import signal
import time

import pytest
import torch
from torch import nn, optim

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from torch_asydagp import AsyDAGP, RankLostError, constraints

pytestmark = pytest.mark.processes
STEPS, BLOWS = 200, [signal.SIGKILL, signal.SIGSTOP]


def classes():
    generator, labels = torch.Generator().manual_seed(0), torch.arange(6).repeat(100)
    return 0.6 * torch.randn(6, 16, generator=generator)[labels] + torch.randn(600, 16, generator=generator), labels


def pause_for(blow, loop):
    """A plain loop uses up its batches in the 2 s that it takes to notice a freeze, so it must last far longer."""
    return 0.1 if (blow, loop) == (signal.SIGSTOP, "own loop") else 0.01


def train(rank, board, blow, moment, loop="batches"):
    """Each rank alone has two classes. `board` has their steps, and whether rank 2 has been struck."""
    os.environ["TORCHELASTIC_MAX_RESTARTS"] = "1"
    (inputs, labels), model = classes(), nn.Linear(16, 6)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    opt = AsyDAGP(optim.Adam(model.parameters(), 0.02), model=model)
    opt.follow(optim.lr_scheduler.CosineAnnealingLR(opt, STEPS))
    torch.manual_seed(rank)
    loader = torch.utils.data.DataLoader((labels // 2 == rank).nonzero()[:, 0], 20, True)
    own = itertools.islice(itertools.chain(*[loader] * (STEPS // 10)), board[rank], None)
    for rows in opt.batches(loader, STEPS / 10) if loop == "batches" else own:
        if blow and rank == 2 and opt.progress >= moment * STEPS and not board[3]:
            board[3] = 1
            time.sleep(3) if blow == "busy" else os.kill(os.getpid(), blow)
        time.sleep(pause_for(blow, loop))
        opt.zero_grad()
        nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
        opt.step()
        board[rank] += 1
    summary = opt.finish()
    return nn.functional.cross_entropy(model(inputs), labels).item(), summary


@pytest.fixture(scope="module")
def undisturbed():
    return run(3, train, [0] * 4, None, 0, fresh=True)[0][0]


@pytest.mark.parametrize(
    ("blow", "moment", "loop"),
    [
        (signal.SIGKILL, 0.85, "batches"),
        (signal.SIGSTOP, 0.1, "batches"),
        (signal.SIGKILL, 0.1, "own loop"),
        *(
            pytest.param(blow, round(random.Random(seed).random(), 2), loop, marks=pytest.mark.soak)
            for loop, blows in [("batches", [*BLOWS, "busy"] * 3), ("own loop", BLOWS * 3)]
            for seed, blow in enumerate(blows)
        ),
    ],
)
def test_an_outage_leaves_the_loss_as_it_would_have_been(blow, moment, loop, undisturbed):
    with Job(3, train, board := shared_array("q", 4), blow, moment, loop, restartable=True) as job:
        job.wait_for(lambda: board[3], "the blow")
        time.sleep(STEPS * pause_for(blow, loop) + 1)  # Longer than the whole run.
        if blow == signal.SIGKILL:
            job.start(2)
        job.signal(2, signal.SIGCONT)
        loss, summary = job.results()[0]
    print(f"the loss is {loss / undisturbed:.3f} times an undisturbed run's")
    assert loss < 1.03 * undisturbed and summary.complete
    assert list(summary.steps.values()) == pytest.approx(board[:3], abs=2), "a kill may cost the count of one or two"


def test_a_step_counts_if_its_batch_did():
    """Or a loop could end with its schedule a step short."""

    def train(rank, board):
        (x, opt), seen = quadratic.make(rank), []
        for taken, _ in enumerate(opt.batches(range(60)), 1):
            quadratic.step(rank, x, opt)
            counted = opt.state_dict()["asydagp"]["work"]
            seen.append(counted["batches"][rank] - counted["steps"][rank])
            board[0] |= taken > counted["steps"][rank]
            while rank and not board[0]:
                time.sleep(0.02)
            time.sleep(0 if board[0] else 0.02)
        opt.finish()
        return set(seen)

    with Job(2, train, shared_array("q", 1)) as job:
        assert job.results() == [{0}, {0}]


def test_a_tolerance_is_not_met_while_a_rank_that_raised_is_awaited():
    def solve(rank, board):
        os.environ["TORCHELASTIC_MAX_RESTARTS"] = "1"
        x, opt = quadratic.make(rank)
        with opt:
            for number in opt.steps(tol=1e-8):
                if rank and number == 10 and not board[1]:
                    board[1] = 1
                    raise KeyError
                quadratic.step(rank, x, opt)
                board[0] += not rank
        return quadratic.values(x)

    def until_it_raises(rank, board):
        with contextlib.suppress(KeyError):
            return solve(rank, board)
        os._exit(1)

    with Job(2, until_it_raises, board := shared_array("q", 2), restartable=True) as job:
        job.wait_for(lambda: board[1] and board[0] > 500, "more steps than rank 0 needs to settle")
        job.start(1)
        quadratic.assert_all_at(job.results(), quadratic.optimum(range(2)))


@pytest.mark.parametrize("blow", BLOWS)
@pytest.mark.soak
def test_a_convex_problem_is_exact_after_an_outage_that_outlasts_its_steps(blow):
    def solve(rank, board):
        os.environ["TORCHELASTIC_MAX_RESTARTS"] = "1"
        x, opt = quadratic.make(rank, constrained=True)
        for _ in opt.steps(mean=1200):
            if rank == 2 and opt.progress >= 20 and not board[3]:
                board[3] = 1
                os.kill(os.getpid(), blow)
            quadratic.step(rank, x, opt)
            board[rank] += 1
        opt.finish()
        return quadratic.values(x)

    with Job(3, solve, board := shared_array("q", 4), restartable=True) as job:
        job.wait_for(lambda: board[0] + board[1] > 3600, "more than the whole loop's steps")
        job.start(2) if blow == signal.SIGKILL else job.signal(2, signal.SIGCONT)
        quadratic.assert_all_at(job.results(), quadratic.optimum(range(3), constrained=True))


@pytest.mark.parametrize(("victim", "on_lost", "raises"), [(2, None, True), (2, "continue", False), (0, None, False)])
def test_finish_raises_for_a_lost_constraint_once_the_others_agree(victim, on_lost, raises):
    def solve(rank):
        x = quadratic.variable()
        opt = AsyDAGP([x], quadratic.LR, constraint=constraints.Box(5, None) if rank == 2 else None, on_lost=on_lost)
        for number in opt.steps(20):
            quadratic.step(rank, x, opt)
            if rank == victim and number == 5:
                os.kill(os.getpid(), signal.SIGKILL)
        outcomes = []
        for _ in range(2):
            try:
                outcomes.append(((), opt.finish().lost))
            except RankLostError as error:
                outcomes.append((error.ranks, error.summary.lost))
        return outcomes, x.tolist()

    with Job(3, solve) as job:
        first, second = job.results([rank for rank in range(3) if rank != victim])
    assert first == second and first[0] == [((victim,) * raises, (victim,))] * 2
