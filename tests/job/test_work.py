"""progress, steps(mean=n) and batches(): work that the ranks share."""

import itertools
import os
import time

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from torch_asydagp import AsyDAGP, Faults


class Stream(IterableDataset):
    def __init__(self, length):
        self.length = length

    def __iter__(self):
        return iter(range(self.length))


def take(opt, x, loader, epochs, *, every=1, most=None, rank=0, pause=0.0, **options):
    taken = []
    for batch in itertools.islice(opt.batches(loader, epochs, **options), most):
        taken.append(int(batch))
        time.sleep(pause)
        if len(taken) % every == 0:
            quadratic.step(rank, x, opt)
    return taken


@pytest.mark.processes
@pytest.mark.parametrize("drop", [0.0, 1.0])
def test_the_quick_ranks_take_most_of_the_steps(drop):
    def train(rank):
        x, opt = quadratic.make(rank, faults=Faults(drop=drop))
        seen = []
        for _ in opt.steps(mean=100):
            quadratic.step(rank, x, opt)
            seen.append(opt.progress)
            time.sleep(0.2 * (rank == 2))
        assert seen == sorted(seen) and {type(each) for each in seen} == {int}
        assert opt.progress >= 100
        return opt.finish().steps

    steps = run(3, train)[0]
    assert sum(steps.values()) >= 300 and steps[2] < 50 < min(steps[0], steps[1])


@pytest.mark.processes
@pytest.mark.parametrize("sized", [True, False])
def test_batches_of_unlike_loaders_add_up_to_the_epochs_and_end_on_a_step(sized):
    def train(rank):
        x, opt = quadratic.make(rank)
        length = [5, 9][rank]
        taken = take(opt, x, range(length) if sized else Stream(length), 4, every=3, rank=rank, pause=0.02)
        assert taken == [index % length for index in range(len(taken))]
        return len(taken), opt.finish().steps[rank]

    counts, steps = zip(*run(2, train), strict=True)
    assert 4 * 14 <= sum(counts) < 5 * 14 and counts == tuple(3 * each for each in steps)


@pytest.mark.processes
def test_a_loop_runs_to_its_own_goal_though_ranks_have_resumed_at_different_ones():
    def train(rank):
        (x, opt), reached = quadratic.make(rank), {}
        for goal in (10, 40, 70)[rank:]:
            for _ in opt.steps(mean=goal):
                quadratic.step(rank, x, opt)
            reached[goal] = opt.progress
        opt.finish()
        return all(progress >= goal for goal, progress in reached.items())

    assert run(2, train) == [True, True]


@pytest.mark.processes
def test_a_rank_with_an_empty_loader_holds_nobody_up():
    def train(rank):
        x, opt = quadratic.make(rank)
        taken = take(opt, x, range(7 * rank), 2, rank=rank)
        opt.finish()
        return len(taken)

    assert run(2, train) == [0, 14]


def test_alone_it_is_the_usual_loop_over_epochs_and_resumes_in_mid_epoch():
    def loader():
        return DataLoader(range(10), sampler=DistributedSampler(range(10), num_replicas=1, rank=0))

    expected, plain = [], loader()
    for epoch in range(3):
        plain.sampler.set_epoch(epoch)
        expected += map(int, plain)
    (x, opt), (y, resumed) = quadratic.make(0), quadratic.make(0)
    first = take(opt, x, loader(), 3, most=14)
    resumed.load_state_dict(opt.state_dict())
    assert resumed.progress == 14
    assert first + take(resumed, y, loader(), 3) == expected != list(range(10)) * 3


@pytest.mark.parametrize("loader", [range(4), Stream(4)], ids=["sized", "stream"])
def test_epochs_count_from_the_start_of_training(loader):
    x, opt = quadratic.make(0)
    assert [take(opt, x, loader, epochs) for epochs in (1, 1.5, 2)] == [[0, 1, 2, 3], [0, 1], [2, 3]]
    with pytest.raises(ValueError, match="Pass a larger epochs"):
        take(opt, x, loader, 1)


@pytest.mark.processes
def test_workers_are_kept_from_epoch_to_epoch():
    x, opt = quadratic.make(0)
    loader = DataLoader(range(2), num_workers=1, collate_fn=lambda _: os.getpid())
    workers = take(opt, x, loader, 3)
    opt.finish()
    assert len(workers) == 6 and len(set(workers)) == 1 and not loader.persistent_workers


def test_the_progress_bar(capsys):
    x, opt = quadratic.make(0)
    take(opt, x, range(4), 2, progress_bar=True)
    assert "8/8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda opt: opt.batches(iter([1]), 2), "pass a DataLoader or a list"),
        (lambda opt: opt.batches(3, 2), "pass a DataLoader or a list"),
        (lambda opt: opt.batches([1], -1), "epochs must be"),
        (lambda opt: opt.steps(mean=1.5), "mean must be an integer"),
    ],
)
def test_bad_arguments(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt(quadratic.make(0)[1])


@pytest.mark.processes
def test_progress_survives_a_checkpoint_in_a_world_of_any_size(tmp_path):
    def first(rank):
        x, opt = quadratic.make(rank)
        for _ in range(10 + 20 * rank):
            quadratic.step(rank, x, opt)
        opt.finish()
        torch.save(opt.state_dict(), tmp_path / str(rank))
        return opt.progress

    def second(rank):
        with quadratic.make(rank)[1] as opt:
            opt.load_state_dict(torch.load(tmp_path / str(rank % 2), weights_only=True))
            return opt.progress

    assert run(2, first) == run(2, second) == [20, 20] and run(3, second) == [20] * 3


@pytest.mark.processes
@pytest.mark.parametrize("follows", [True, False])
def test_a_rank_that_rejoins_takes_the_jobs_progress_and_schedule(follows):
    def train(rank, board):
        x, opt = quadratic.make(rank)
        schedule, start = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: 0.5 if step > 150 else 1), None
        if follows:
            opt.follow(schedule)
        while not board[2]:
            quadratic.step(rank, x, opt)
            start = start or (opt.progress, opt.param_groups[0]["lr"])
            schedule.step()
            board[rank] = opt.progress
        opt.finish()
        return start

    board = shared_array("i", 3)
    with Job(2, train, board, restartable=True) as job:
        job.wait_for(lambda: board[0] > 200, "progress")
        job.kill(1)
        board[1] = 0
        job.start(1)
        job.wait_for(lambda: board[1], "the return")
        board[2] = 1
        progress, lr = job.results()[1]
    assert progress > 200 and lr == quadratic.LR / 2


@pytest.mark.processes
def test_in_a_plain_loop_a_rank_that_ends_early_lets_the_others_go_on_and_finish_says_what_was_wasted():
    def train(rank):
        x, generator = torch.zeros(1000, requires_grad=True), torch.Generator().manual_seed(rank)
        opt = AsyDAGP(torch.optim.SGD([x], lr=0.01))
        for number in range(300):
            if rank and number == 30:
                dist.barrier()  # Rank 0 is done by now.
                time.sleep(4 + rank / 10)
                before = x.mean().item()
            x.grad = -0.2 + torch.randn(1000, generator=generator)
            opt.step()
        if not rank:
            dist.barrier()
        moved = x.mean().item() - before if rank else None
        return moved, opt.finish().complete

    with Job(3, train) as job:
        results = job.results()
    for moved, complete in results[1:]:
        assert complete and moved > 0.5 * 270 * 0.01 * 0.2, "held by rank 0, it would move a few steps' worth"
    assert [len(job.warnings[rank]) for rank in range(3)] == [1, 0, 0]
    assert "opt.batches(loader, epochs) shares the work" in job.warnings[0][0]
