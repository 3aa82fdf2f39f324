"""Finding each other: after earlier attempts, with ranks that come late, and with strangers about."""

import math
import os
import signal
import time
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from tests.transport.test_membership import Board, conclude, keep_training
from torch_asydagp import AsyDAGP, Topology
from torch_asydagp.transport.links import board as board_module

pytestmark = pytest.mark.processes


@pytest.mark.parametrize("secret", ["", "ours"])
def test_nothing_that_earlier_attempts_left_in_the_store_counts(secret):
    """The second attempt has a slow rank and a failure, and the third another world size and other settings."""

    def attempt(rank, number):
        os.environ["ASYDAGP_SECRET"] = secret
        time.sleep(rank * (number[0] == 2))
        for _ in range(2):
            x, opt = quadratic.make(rank, **{0: {}, 1: {"pace": -rank}, 2: {"compress": True}}[number[0]])
            summary = quadratic.solve(rank, x, opt, tol=1e-7)
        return quadratic.values(x), summary.complete

    number = shared_array("i", 1)
    with Job(3, attempt, number, restartable=True) as job:
        assert all(complete for _, complete in job.results())
        number[0] = 1
        for rank in range(3):
            job.start(rank)
        assert all("pace must be" in failure.message for failure in job.results(allow_failures=True))
        number[0], job.size = 2, 2
        for rank in range(2):
            job.start(rank)
        points, complete = zip(*job.results(), strict=True)
    assert all(complete)
    quadratic.assert_all_at(points, quadratic.optimum(range(2)), atol=1e-5)


@pytest.mark.parametrize(("secret", "told"), [("ours", "pace must be"), ("", "ValueError: see that rank's own output")])
def test_a_rank_that_comes_after_another_has_failed_and_gone_is_told(secret, told):
    def start(rank, has_failed):
        os.environ["ASYDAGP_SECRET"] = secret
        while rank and not has_failed[0]:
            time.sleep(0.05)
        try:
            quadratic.make(rank, pace=rank - 1)
        finally:
            has_failed[0] = 1

    first, second = run(2, start, shared_array("i", 1), allow_failures=True)
    assert "pace must be" in first.message and told in second.message


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("GLOO_SOCKET_IFNAME", "nowhere0", "Unable to find address for: nowhere0"),
        ("GLOO_DEVICE_TRANSPORT", "UV", "libuv"),
        ("GLOO_DEVICE_TRANSPORT", "TCP_TLS", "leave GLOO_DEVICE_TRANSPORT unset"),
    ],
)
def test_all_ranks_hear_why_one_can_make_no_link(name, value, cause):
    def start(rank):
        if rank == 1:
            os.environ[name] = value
        quadratic.make(rank)

    assert all(cause in failure.message for failure in run(2, start, allow_failures=True))


@pytest.mark.soak
def test_a_job_grows_as_ranks_come_and_shrinks_on_sigterm():
    board = Board(4)
    options = {"min_ranks": 2, "topology": Topology.ring(4), "lost_after": 1000}
    with Job(4, keep_training, board, options, restartable=True, first=[1, 3]) as job:
        board.wait_until_optimal(job, [1, 3])
        job.start(0)
        board.wait_until_optimal(job, [0, 1, 3])
        job.signal(1, signal.SIGTERM)
        job.start(2)
        job.wait_for(lambda: job.processes[1].exitcode == 143 and board.rows[2, -1] == 3, "the change")
        summary, starts = conclude(job, board, [0, 2, 3])
    assert summary.lost == (1,) and starts[0].any() and starts[1].any() and not starts[2].any()
    assert [each for each in job.warnings[3] if "rank 1 (it got SIGTERM)" in each]
    assert not [each for each in job.warnings[3] if "lost rank 0" in each or "lost rank 2" in each]


def test_a_late_rank_takes_the_jobs_step_and_the_work_is_that_of_the_whole_world():
    def train(rank, seen):
        x, opt = quadratic.make(rank, min_ranks=1)
        first = opt.stats()["steps"]
        scheduler = torch.optim.lr_scheduler.StepLR(opt, 1, 0.5)
        if rank == 0:
            quadratic.step(rank, x, opt)
            scheduler.step()
        while seen[0] < 100 or (rank == 0 and opt.stats()["live_ranks"] < 2):
            quadratic.step(rank, x, opt)
            seen[0] = opt.progress
            time.sleep(0.002)
        taken = 0
        for _ in opt.batches(range(10), 30):
            quadratic.step(rank, x, opt)
            taken += 1
            time.sleep(0.004)  # Steps with no gradient to compute would starve the thread that brings the counts.
        quadratic.step(rank, x, opt)
        return first, taken, opt.finish().lost, opt.param_groups[0]["lr"]

    seen = shared_array("i", 1)
    with Job(3, train, seen, restartable=True, first=[0]) as job:
        job.wait_for(lambda: seen[0] >= 100, "progress")
        job.start(2)
        firsts, taken, lost, lrs = zip(*job.results([0, 2]), strict=True)
    assert firsts[0] == 0 and firsts[1] >= 100 and 900 <= sum(taken) < 950 and lost == ((1,), (1,))
    assert lrs == (quadratic.LR / 2,) * 2, "a scheduler that nobody follows has started again on the late rank"


def hold_or_climb(rank, board, climbers, set_up=0.0):
    """The loss is flat, but for the `climbers`' first hundred steps. So any later change of x comes from mixing."""
    x, frozen, lowest = quadratic.variable(), torch.tensor(float(rank)), math.inf
    params = (time.sleep(set_up) or each for each in (x, frozen))
    opt = AsyDAGP(params, lr=1.0, min_ranks=1, lost_after=1000)
    start = x[0].item()
    while not board.stop[0]:
        steps, ranks = opt.stats()["steps"], opt.stats()["live_ranks"]
        if rank in climbers or ranks > len(board.rows) - len(climbers) or steps < 10:
            x.grad = torch.full_like(x, -float(rank in climbers and steps < 100))
            opt.step()
        board.rows[rank] = [*x.tolist(), ranks]
        lowest = min(lowest, x[0].item()) if steps >= 100 else lowest
        time.sleep(0.002)
    opt.finish()
    return start, lowest, x[0].item(), frozen.item()


def test_a_late_rank_joins_however_long_its_set_up_takes():
    board = Board(2)
    with Job(2, hold_or_climb, board, [0], restartable=True, first=[0]) as job:
        job.wait_for(lambda: board.rows[0, 0] == 100, "the climb")
        job.args = board, [0], 0.75
        job.start(1)
        job.wait_for(lambda: (board.rows[:, -1] == 2).all(), "the join")
        board.stop[0] = 1
        assert job.results()[1][0] == 100
    assert not any(job.warnings.values())


def test_no_rank_starts_afresh_while_a_card_might_be_live(monkeypatch):
    monkeypatch.setenv("ASYDAGP_SECRET", "ours")
    store = dist.HashStore()
    watcher, writer = board_module.Board(0, 2, 1), board_module.Board(1, 2, 1)
    with mock.patch.object(board_module, "time") as clock:

        def undecided_at(now):
            clock.monotonic.return_value = now
            watcher.read(store, [1])
            return list(watcher.undecided())

        assert not undecided_at(0.0)
        writer.post(store)
        assert undecided_at(10.0) == undecided_at(12.9) == [1]
        clock.monotonic.return_value = 50.0
        assert watcher.undecided(), "time without a look says nothing"
        assert not undecided_at(50.0) and not watcher.is_live(1)
        board_module.Board(1, 2, 1).post(store)
        assert undecided_at(51.0) == [1], "a restarted rank's card is new"


@pytest.mark.parametrize(("trained", "fresh"), [(0, [1]), (2, [0, 1])], ids=["one each", "outnumbered"])
def test_two_jobs_that_meet_keep_the_trained_model(trained, fresh):
    board = Board(1 + len(fresh))
    with Job(len(board.rows), hold_or_climb, board, [trained], restartable=True, first=[trained]) as job:
        job.wait_for(lambda: board.rows[trained, 0] == 100, "the climb")
        job.signal(trained, signal.SIGSTOP)
        for rank in fresh:
            job.start(rank)
        job.wait_for(lambda: (board.rows[fresh, -1] == len(fresh)).all(), "a second job")
        job.signal(trained, signal.SIGCONT)
        job.wait_for(lambda: (board.rows[:, -1] == job.size).all() and board.rows[:, 0].all(), "the meeting")
        job.wait_for(lambda: np.ptp(board.rows[:, 0]) < 1e-9, "agreement")
        board.stop[0] = 1
        starts, lowest, ends, frozen = zip(*job.results(), strict=True)
    assert not any(starts) and set(frozen) == {trained}
    assert [lowest[trained], *ends] == pytest.approx([100] * (1 + job.size))
    assert all(any("replaces its own" in each for each in job.warnings[rank]) for rank in fresh)
    assert not job.warnings[trained]


def test_a_rank_that_comes_after_the_end_or_with_other_settings_fails_alone():
    board = Board(3)
    with Job(3, keep_training, board, {"min_ranks": 2}, restartable=True, first=[0, 1]) as job:
        job.wait_for(board.rows[:2, -1].all, "the start")
        job.args = board, {"min_ranks": 2, "compress": 8}
        job.start(2)
        assert "disagree on compress" in job.results([2], allow_failures=True)[0].message
        conclude(job, board, [0, 1])
        job.args = board, {"min_ranks": 2}
        job.start(2)
        assert "the job has finished" in job.results([2], allow_failures=True)[0].message


def test_a_stranger_can_neither_join_nor_end_the_job():
    def train(rank, board, secret, options):
        os.environ["ASYDAGP_SECRET"] = secret
        return keep_training(rank, board, options)

    board = Board(2)
    with Job(2, train, board, "ours", {}, restartable=True, first=[0]) as job:
        for secret, options, cause in (("theirs", {}, "another ASYDAGP_SECRET"), ("", {"pace": -1}, "pace must be")):
            job.args = board, secret, options
            job.start(1)
            assert cause in job.results([1], allow_failures=True)[0].message
        assert not board.rows.any()
        job.args = board, "ours", {}
        job.start(1)
        conclude(job, board, [0, 1])
    assert any("rank 1 came with another ASYDAGP_SECRET" in each for each in job.warnings[0])


def test_a_link_is_refused_unless_its_other_end_has_the_key():
    def start(rank):
        from torch_asydagp.transport.links import keys

        if rank == 1:  # As if a stranger had reached gloo's port first.
            keys.Cipher._key = lambda *_: keys.AESGCM(bytes(32))
        x, opt = quadratic.make(rank)
        quadratic.solve(rank, x, opt)

    assert all("did not prove that it has" in each.message for each in run(2, start, allow_failures=True))


def test_with_no_secret_nobody_can_take_the_place_of_a_rank_that_has_died():
    def train(rank, board):
        del os.environ["ASYDAGP_SECRET"]
        return keep_training(rank, board, {})

    board = Board(3)
    with Job(3, train, board, restartable=True) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.kill(2)
        board.rows[2] = 0
        job.start(2)
        assert "secrets.token_hex" in job.results([2], allow_failures=True)[0].message and not board.rows[2].any()
        assert conclude(job, board, [0, 1])[0].lost == (2,)


def test_late_ranks_need_a_secret_and_other_ids_are_other_jobs():
    def start(rank):
        with pytest.raises(ValueError, match=r"takes late ranks needs ASYDAGP_SECRET.*secrets.token_hex"):
            quadratic.make(rank, min_ranks=1)
        os.environ["TORCHELASTIC_RUN_ID"] = f"job {rank}"
        quadratic.make(rank)

    assert all("disagree on the job's --rdzv-id" in each.message for each in run(2, start, allow_failures=True))


def test_a_secret_from_a_file_reads_like_a_clean_one():
    def train(rank):
        os.environ["ASYDAGP_SECRET"] = ["ours", "ours\r\n"][rank]
        return quadratic.solve(rank, *quadratic.make(rank)).complete

    assert all(run(2, train, fresh=True))
