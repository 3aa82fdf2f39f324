"""Ranks that are killed, frozen and restarted."""

import os
import signal
import time

import numpy as np
import pytest
import torch

from tests.support import quadratic
from tests.support.harness import Job, shared_array
from torch_asydagp import AsyDAGP, RankLostError, Topology
from torch_asydagp.job.absences import Absences
from torch_asydagp.model.lockstep import Point
from torch_asydagp.transport.joining import Joining
from torch_asydagp.transport.state_transfer import Taker

pytestmark = pytest.mark.processes

LOST_AFTER = 2.0


class Board:
    """Shared memory: each rank shows its x and the ranks that it counts, and the test says when to stop."""

    def __init__(self, size):
        self._rows = shared_array("d", size * (quadratic.DIMENSION + 1))
        self.stop, self.pause, self.paused = shared_array("i", 1), shared_array("i", 1), shared_array("i", size)

    @property
    def rows(self):
        return np.frombuffer(self._rows).reshape(-1, quadratic.DIMENSION + 1)

    def wait_until_optimal(self, job, ranks, atol=1e-6, constrained=True):
        expected = [*quadratic.optimum(ranks, constrained), len(ranks)]
        job.wait_for(lambda: np.allclose(self.rows[ranks], expected, atol=atol, rtol=0), f"the optimum of {ranks}")


def keep_training(rank, board, options):
    x, opt = quadratic.make(rank, constrained=True, **{"lost_after": LOST_AFTER, "on_lost": "continue", **options})
    start = quadratic.values(x)
    for _ in opt.steps(seconds=float("inf")):
        while board.pause[0]:
            board.paused[rank] = 1
            time.sleep(0.01)
        quadratic.step(rank, x, opt)
        board.rows[rank] = [*x.tolist(), opt.stats()["live_ranks"]]
        if opt._manager.lockstep.any(Point.TURN, bool(board.stop[0])):  # A group's ranks must leave together.
            break
    summary = quadratic.solve(rank, x, opt, tol=1e-8)
    return quadratic.values(x), summary, start


def conclude(job, board, ranks):
    board.stop[0] = 1
    points, summaries, starts = zip(*job.results(ranks), strict=True)
    quadratic.assert_all_at(points, quadratic.optimum(ranks, constrained=True))
    assert all(summary == summaries[0] and summary.ranks == tuple(ranks) for summary in summaries)
    assert summaries[0].complete == (len(ranks) == job.size)
    return summaries[0], starts


GRAPHS = {"ring": Topology.ring, "exponential": Topology.exponential, "star": Topology.star}


@pytest.mark.parametrize(
    ("graph", "victim", "blow"),
    [
        pytest.param("ring", 0, signal.SIGKILL, marks=pytest.mark.soak),
        pytest.param("exponential", 2, signal.SIGSTOP, marks=pytest.mark.soak),
        ("star", 0, signal.SIGKILL),
    ],
)
def test_survivors_reach_their_own_optimum_and_exit_cleanly(graph, victim, blow):
    board, survivors = Board(4), [rank for rank in range(4) if rank != victim]
    with Job(4, keep_training, board, {"topology": GRAPHS[graph](4)}) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.signal(victim, blow)
        summary, _ = conclude(job, board, survivors)
    assert summary.lost == (victim,)
    for rank in survivors:
        (warning,) = [message for message in job.warnings[rank] if "no longer count" in message]
        assert (
            f"lost rank {victim} ({'its connections broke' if blow == signal.SIGKILL else 'silent for 2 s'})."
            in warning
        )


@pytest.mark.parametrize(
    ("graph", "victim", "blow"),
    [
        ("ring", 3, signal.SIGKILL),
        pytest.param("exponential", 0, signal.SIGKILL, marks=pytest.mark.soak),
        pytest.param("ring", 0, signal.SIGSTOP, marks=pytest.mark.soak),
        pytest.param("star", 0, signal.SIGSTOP, marks=pytest.mark.soak),
    ],
)
def test_a_lost_rank_comes_back_and_all_reach_the_full_optimum(graph, victim, blow):
    board, survivors = Board(4), [rank for rank in range(4) if rank != victim]
    with Job(4, keep_training, board, {"topology": GRAPHS[graph](4)}, restartable=True) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.signal(victim, blow)
        board.wait_until_optimal(job, survivors, atol=1e-4)
        if blow == signal.SIGKILL:
            board.pause[0] = 1  # The survivors stand still, so that what the newcomer is given is known.
            job.wait_for(lambda: sum(board.paused) == 3, "the pause")
            held = board.rows[survivors, :-1].tolist()
            job.start(victim)
            job.wait_for(lambda: board.paused[victim], "the restart")
            board.pause[0] = 0
        else:
            job.signal(victim, signal.SIGCONT)
        job.wait_for(lambda: (board.rows[:, -1] == 4).all(), "the return")
        _, starts = conclude(job, board, [0, 1, 2, 3])
    if blow == signal.SIGKILL:
        assert list(starts[victim]) in held


@pytest.mark.parametrize("blow", [signal.SIGKILL, pytest.param(signal.SIGSTOP, marks=pytest.mark.soak)])
def test_survivors_end_without_a_rank_before_the_deadline_only_if_it_is_surely_gone(blow):
    board = Board(4)
    with Job(4, keep_training, board, {"lost_after": 1000}) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.signal(2, blow)
        if blow == signal.SIGKILL:
            board.wait_until_optimal(job, [0, 1, 3], atol=1e-9)
        else:
            job.wait_for(lambda: (board.rows[[0, 1, 3], -1] == 3).all(), "rank 2 to be set aside")
            board.stop[0] = 1
            assert not job.pipes[0].poll(2)
            job.signal(2, signal.SIGCONT)
        conclude(job, board, [0, 1, 3] if blow == signal.SIGKILL else [0, 1, 2, 3])
    assert any(job.warnings.values()) == (blow == signal.SIGKILL)


def test_a_restart_by_a_launcher_loses_nobody_and_an_old_checkpoint_does_not_set_the_rank_back(tmp_path):
    def train(rank, board):
        os.environ["TORCHELASTIC_MAX_RESTARTS"] = "1"
        x, opt = quadratic.make(rank, constrained=True)
        first, given = None, quadratic.values(x)
        if restarted := (tmp_path / str(rank)).exists():
            values, state = torch.load(tmp_path / str(rank))
            x.data.copy_(values)
            opt.load_state_dict(state)
            assert opt.stats()["steps"] >= opt.progress - 50 > 2
        while not board.stop[0]:
            quadratic.step(rank, x, opt)
            first = quadratic.values(x) if first is None else first
            if not restarted and opt.stats()["steps"] == 2:
                torch.save([x.detach(), opt.state_dict()], tmp_path / str(rank))
            board.rows[rank] = [*x.tolist(), 3]
        summary = quadratic.solve(rank, x, opt, tol=1e-8)
        return quadratic.values(x), summary, (first, given)

    board = Board(3)
    with Job(3, train, board, restartable=True) as job:
        board.wait_until_optimal(job, [0, 1, 2])
        job.kill(1)
        board.rows[1] = 0
        job.start(1)
        job.wait_for(board.rows[1].any, "the return")
        _, firsts = conclude(job, board, [0, 1, 2])
    np.testing.assert_array_equal(*firsts[1])
    assert not any(job.warnings.values())


@pytest.mark.parametrize("wraps", [pytest.param(False, marks=pytest.mark.soak), True])
def test_a_thawed_rank_takes_its_neighbours_parameters_and_jolts_nobody(wraps):
    def train(rank, board):
        x = quadratic.variable()
        source = (torch.optim.SGD([x], 0.05),) if wraps else ([x], 0.05)
        opt, jumps = AsyDAGP(*source, lost_after=LOST_AFTER), []
        while not board.stop[0]:
            before, x.grad = x[0].item(), torch.full_like(x, -1.0)
            opt.step()
            jumps += [x[0].item() - before] * board.pause[0]
            board.rows[rank] = x[0].item()
        opt.finish()
        return min(jumps)

    board = Board(3)
    with Job(3, train, board) as job:
        job.wait_for(board.rows.all, "the start")
        job.signal(0, signal.SIGSTOP)
        job.wait_for(lambda: board.rows[1, 0] > board.rows[0, 0] + 100, "the others to move on")
        board.pause[0] = 1  # The jumps count from here on.
        job.signal(0, signal.SIGCONT)
        mark = board.rows[1, 0] + 10
        job.wait_for(lambda: board.rows.min() > mark, "all to move on")
        board.stop[0] = 1
        assert min(job.results()) > -1, "its old x would pull a neighbour back by 50, and its old p by 3"


@pytest.mark.parametrize(("graph", "lost_after", "giver"), [("complete", 1000, 1), ("star", LOST_AFTER, 0)])
def test_a_restarted_rank_is_not_held_up_by_an_out_of_date_one_that_waits_for_it(graph, lost_after, giver):
    def train(rank, board, is_behind):
        if is_behind[0]:  # It is linked to rank 0 first.
            poll = Taker.poll
            Taker.poll = lambda it, links, givers: poll(it, links, givers[: 1 if it._asked is None else None])
        x, opt = quadratic.make(rank, topology=getattr(Topology, graph)(3), lost_after=lost_after)
        transport, wait = opt._manager.transport, Absences.wait

        def wait_in_view(absences):  # A step waits for a rank that is set aside, and would not get to show that.
            if transport.view.membership.held:
                board.rows[rank, -1] = len(transport.view.membership.active)
                wait(absences)

        Absences.wait = wait_in_view
        while not (is_behind[0] or (rank == 0 and board.pause[0])):
            quadratic.step(rank, x, opt)
            board.rows[rank] = [*x.tolist(), opt.stats()["live_ranks"]]
        held, board.paused[rank] = x.tolist(), 1
        while not board.paused[2]:
            is_behind[0] |= transport.is_behind
            time.sleep(0.01)
        return held, opt.finish().complete

    board, is_behind = Board(3), shared_array("i", 1)
    with Job(3, train, board, is_behind, restartable=True) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.kill(2)
        board.pause[0] = 1
        job.wait_for(lambda: board.paused[0], "the pause")
        job.signal(0, signal.SIGSTOP)
        job.wait_for(lambda: board.rows[1, -1] == 1, "rank 0 to be set aside")
        job.signal(0, signal.SIGCONT)
        job.wait_for(lambda: board.paused[1], "rank 0 to learn that it is behind")
        job.start(2)
        held, are_complete = zip(*job.results(), strict=True)
    assert held[2] == held[giver] != held[1 - giver] and all(are_complete)


def test_a_rank_that_is_set_aside_before_anyone_trains_still_hands_the_model_on():
    def train(rank):
        get_model = Joining._get_model

        def stall_once_first(self, *arguments):
            get_model(self, *arguments)
            if rank == 0 and self._holds_model:
                time.sleep(3.5)  # Under the lock, and so without heartbeats, as on an overloaded host.

        Joining._get_model = stall_once_first
        x = torch.full((3,), 1.0 + rank, requires_grad=True)
        opt = AsyDAGP([x], lr=0.1)
        return x.tolist(), opt.finish().complete

    with Job(3, train, deadline=30) as job:
        assert job.results() == [([1.0] * 3, True)] * 3


def test_a_ring_survives_the_loss_of_rank_0_together_with_the_store():
    board = Board(4)
    with Job(4, keep_training, board, {"topology": Topology.ring(4)}) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.kill(0)
        del job.store
        conclude(job, board, [1, 2, 3])


def test_parts_that_cannot_link_up_each_report_their_own_result():
    board = Board(5)
    with Job(5, keep_training, board, {"topology": Topology.ring(5)}) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        del job.store
        job.kill(0)
        job.kill(3)
        assert conclude(job, board, [1, 2])[0].lost == (0, 3, 4)
        assert conclude(job, board, [4])[0].lost == (0, 1, 2, 3)
    assert "this result is that of rank 4 alone" in job.warnings[4][-1]


@pytest.mark.parametrize("victim", [0, 2])
def test_finish_ends_without_a_rank_that_dies_inside_it(victim):
    def train(rank):
        x = quadratic.variable(5.0)

        def project(z):
            if rank == victim and finishing:
                signal.raise_signal(signal.SIGKILL)
            return quadratic.rank_set(rank).project(z)

        finishing = False
        opt = AsyDAGP([x], lr=0.1, constraint=project, lost_after=LOST_AFTER, on_lost="continue")
        quadratic.step(rank, x, opt)
        finishing = True
        return opt.finish().lost, x.tolist()

    with Job(4, train) as job:
        results = job.results([rank for rank in range(4) if rank != victim])
    assert results == [((victim,), results[0][1])] * 3


def test_on_lost_raise():
    board = Board(3)
    with Job(3, keep_training, board, {"on_lost": "raise"}) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        job.kill(1)
        for failure in job.results([0, 2], allow_failures=True):
            assert failure.kind is RankLostError and "rank 1 (its connections broke)" in failure.message


def test_a_rank_that_computes_for_longer_than_the_deadline_is_not_lost():
    def train(rank):
        x, opt = quadratic.make(rank, lost_after=1.0, on_lost="raise")
        until = time.monotonic() + 3 * rank
        while time.monotonic() < until:
            sum(range(1000))  # Busy in Python, so it competes for the interpreter lock.
        return quadratic.solve(rank, x, opt).complete

    with Job(2, train) as job:
        assert job.results() == [True, True]


def test_a_whole_job_restarts_on_the_same_store():
    board = Board(3)
    with Job(3, keep_training, board, {}, restartable=True) as job:
        job.wait_for(board.rows[:, -1].all, "the start")
        for act in (job.kill, job.start):
            for rank in range(3):
                act(rank)
        _, starts = conclude(job, board, [0, 1, 2])
    assert not np.any(starts)


def test_a_profiler_may_end_while_receives_are_posted():
    def train(rank):
        x, opt = quadratic.make(rank)
        for _ in range(2):
            with torch.profiler.profile() as profile:
                for _ in range(40):
                    quadratic.step(rank, x, opt)
        quadratic.solve(rank, x, opt)
        return quadratic.values(x), sum(event.name == "aten::mv" for event in profile.events())

    with Job(2, train) as job:
        points, recorded = zip(*job.results(), strict=True)
    quadratic.assert_all_at(points, quadratic.optimum(range(2)))
    assert min(recorded) >= 40
