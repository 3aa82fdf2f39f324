"""With data that all ranks can read, an epoch covers every row once."""

import collections
import os
import random
import signal
import time

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, DistributedSampler

from tests.support import quadratic
from tests.support.harness import Job, run, shared_array
from torch_asydagp import Faults
from torch_asydagp.job.data.cells import Cells
from torch_asydagp.job.data.deal import Deal


def loader(rows, batch_size, shuffle=True, **options):
    return DataLoader(range(rows), batch_size, sampler=DistributedSampler(range(rows), shuffle=shuffle), **options)


def train(rank, x, opt, batches, *, every=1, slow=0):
    seen = []
    for batch in batches:
        time.sleep(0.3 if rank == slow else 0.004)
        seen.append(batch.tolist())
        if len(seen) % every == 0:
            quadratic.step(rank, x, opt)
    return seen


def counts(*results):
    return collections.Counter(row for batches in results for batch in batches for row in batch)


def test_cells_are_sets():
    generator = random.Random(0)
    for _ in range(300):
        runs = [[(generator.randrange(30), generator.randrange(30)) for _ in range(4)] for _ in range(2)]
        (a, b), (x, y) = map(Cells.of, runs), ({cell for run in each for cell in range(*run)} for each in runs)
        for cells, expected in ((a | b, x | y), (a & b, x & y), (a - b, x - y)):
            assert cells.edges == Cells.of((cell, cell + 1) for cell in expected).edges and len(cells) == len(expected)


def test_dealing_anew_leaves_exactly_the_rows_that_were_not_done():
    generator = random.Random(0)
    for _ in range(100):
        rows, done = generator.randrange(20, 200), Cells()
        deal, left = Deal(rows, 1, rows, 1, 0), set(range(rows))
        for ranks in generator.sample(range(2, 8), 3):
            deal, done = deal.deal_anew(done, Deal(rows, ranks, -(-rows // ranks), 1, 0))
            places = deal.places(0)
            to_do = [places[cell] for run in (deal.until(1) - done).runs() for cell in range(*run)]
            assert set(to_do) == left and len(to_do) < len(left) + ranks
            new = Cells.of((start := generator.randrange(deal.span), min(deal.span, start + 9)) for _ in range(2))
            done, left = done | new, left - {places[cell] for run in new.runs() for cell in range(*run)}


@pytest.mark.processes
@pytest.mark.parametrize(
    ("epochs", "every", "options"),
    [(1, 1, {}), (3, 1, {"shuffle": False}), (1, 4, {}), (1, 1, {"drop": 1.0})],
    ids=["one epoch", "in order", "with accumulation", "with every update lost"],
)
def test_quick_ranks_take_the_rows_of_a_slow_one(epochs, every, options):
    def job(rank):
        x, opt = quadratic.make(rank, faults=Faults(drop=options.get("drop", 0.0)))
        seen = train(rank, x, opt, opt.batches(loader(597, 5, options.get("shuffle", True)), epochs), every=every)
        return seen, opt.finish().epochs

    seen, made = zip(*run(3, job), strict=True)
    assert counts(*seen) == collections.Counter(list(range(597)) * epochs)
    assert 2 * len(seen[0]) < len(seen[1]) and made[0] == {rank: len(seen[rank]) / 40 for rank in range(3)}


@pytest.mark.processes
def test_a_rank_that_begins_late_asks_for_whole_accumulations():
    def job(rank):
        x, opt = quadratic.make(rank)
        time.sleep(1.2 * (rank == 2))
        seen = train(rank, x, opt, opt.batches(loader(2400, 5), 1), every=4)
        opt.finish()
        return seen

    assert counts(*run(3, job)) == collections.Counter(range(2400))


@pytest.mark.processes
def test_ranks_in_step_take_ddps_batches():
    def job(rank):
        (x, opt), seen, data = quadratic.make(rank), [], loader(50, 4, drop_last=True)
        for batch in opt.batches(data, 2):
            seen += train(rank, x, opt, [batch], slow=None)
            dist.barrier()
        opt.finish()
        assert seen == [batch.tolist() for epoch in range(2) for batch in data.sampler.set_epoch(epoch) or data]

    run(3, job)


@pytest.mark.processes
def test_workers_load_the_rows_that_a_rank_is_given():
    def job(rank):
        x, opt = quadratic.make(rank)
        seen = train(rank, x, opt, opt.batches(loader(200, 4, num_workers=1, multiprocessing_context="fork"), 2))
        opt.finish()
        return seen

    slow, quick = run(2, job, fresh=True)
    assert counts(slow, quick) == collections.Counter(list(range(200)) * 2) and len(quick) > 1.5 * len(slow)


@pytest.mark.processes
def test_groups_share_rows_too():
    def job(rank):
        x, opt = quadratic.make(rank, sync_within=2)
        seen = train(rank, x, opt, opt.batches(loader(800, 2), 1))
        opt.finish()
        return seen

    found = counts(*(seen := run(4, job)))
    assert len(found) == 800 and found.total() < 1.02 * 800 and len(seen[0]) == len(seen[1]) < len(seen[2])


@pytest.mark.processes
@pytest.mark.parametrize("returns", [False, True])
def test_a_crash_misses_no_row(returns, tmp_path):
    def job(rank, stage):
        x, opt = quadratic.make(rank, lost_after=2)
        for turn, batch in enumerate(opt.batches(loader(1800, 3), 1)):
            if rank == 0 and not stage[0] and turn == 40:
                stage[0] = 1
                os.kill(os.getpid(), signal.SIGKILL)
            stage[1] |= rank == 0 and stage[0]
            time.sleep(0.2 if returns and stage[0] and not stage[1] else 0.015)
            quadratic.step(rank, x, opt)
            with open(tmp_path / str(rank), "a") as log:
                print(*batch.tolist(), file=log)
        return opt.finish().ranks

    with Job(3, job, stage := shared_array("q", 2), restartable=True) as ranks:
        ranks.wait_for(lambda: stage[0], "the crash")
        if returns:
            ranks.start(0)
        assert ranks.results([1, 2], stay=True)[0] == (0, 1, 2)[1 - returns :]
    rows = " ".join(path.read_text() for path in tmp_path.iterdir()).split()
    assert len(set(rows)) == 1800 and len(rows) < 1.02 * 1800 and stage[1] == returns


@pytest.mark.processes
def test_the_place_in_the_data_is_the_jobs_in_a_world_of_any_size(tmp_path):
    def job(rank, name, epochs, batch_size, most):
        x, opt = quadratic.make(rank)
        if (tmp_path / f"{name - 1}-0").exists():
            opt.load_state_dict(torch.load(tmp_path / f"{name - 1}-0", weights_only=True))
        batches = opt.batches(loader(600, batch_size), epochs)
        seen = train(rank, x, opt, (batch for batch in batches if opt.progress < most or batches.close()))
        opt.finish()
        torch.save(opt.state_dict(), tmp_path / f"{name}-{rank}")
        return seen

    seen = [*run(3, job, 0, 2, 4, 20), *run(2, job, 1, 2, 6, 45), *run(3, job, 2, 2, 2, 1000)]
    found = counts(*seen)
    assert len(found) == 600 and min(found.values()) == 2 and found.total() < 1.02 * 1200


@pytest.mark.processes
def test_ranks_whose_shared_datasets_differ_are_told():
    def job(rank):
        x, opt = quadratic.make(rank)
        train(rank, x, opt, opt.batches(loader(40000 + 100 * rank, 2), 1))

    for failure in run(2, job, allow_failures=True):
        assert failure.kind is ValueError and "leave out the DistributedSampler" in failure.message
