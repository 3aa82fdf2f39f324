"""One script under DDP, and under AsyDAGP with a fault at a random moment. Alike data would hide most differences."""

import itertools
import os
import random
import signal
import time
from typing import NamedTuple

import pytest
import torch
from torch import nn, optim
from torch.utils.data import DataLoader, DistributedSampler

from tests.job.test_outages import pause_for
from tests.support.harness import Job, run, shared_array
from torch_asydagp import AsyDAGP

pytestmark = pytest.mark.processes
RANKS, ROWS, BATCH, EPOCHS, WORDS = 3, 2400, 20, 6, 40
STEPS = EPOCHS * ROWS // (RANKS * BATCH)


class Case(NamedTuple):
    split: str
    is_skewed: bool
    bits: int | None
    blow: signal.Signals
    victim: int
    moment: float


def random_case(seed):
    draw = random.Random(seed)
    split, is_skewed = ["sorted", "shared", "own loop"][seed % 3], seed % 2 == 0
    blow = draw.choice([signal.SIGKILL, signal.SIGSTOP])
    return Case(split, is_skewed, draw.choice([None, 8, 4]), blow, draw.randrange(RANKS), round(draw.random(), 2))


def data(is_skewed):
    """Texts of 6 classes, in order. Words follow Zipf's law, and the odd ones never occur. A few rows weigh much."""
    generator, labels = torch.Generator().manual_seed(0), torch.arange(ROWS) * 6 // ROWS
    odds = torch.randn(6, WORDS, generator=generator).exp() / torch.arange(1, WORDS + 1)
    words = 2 * torch.multinomial(odds[labels], 5, True, generator=generator)
    weights = 1 + 9.0 * is_skewed * (torch.rand(ROWS, generator=generator) < 0.05)
    return words, labels, weights / weights.mean()


def train(rank, case, board=None):
    """With no `board` it is DDP. Otherwise that has the ranks' steps, and whether the blow has come."""
    os.environ["TORCHELASTIC_MAX_RESTARTS"] = "1"
    torch.manual_seed(0)
    model = nn.Sequential(nn.EmbeddingBag(2 * WORDS, 8, padding_idx=0), nn.Linear(8, 6))
    forward, (words, labels, weights) = model, data(case.is_skewed)
    opt, bound = optim.AdamW(model.parameters(), 0.03, weight_decay=0), 1.0 if case.is_skewed else torch.inf
    scheduler = optim.lr_scheduler.CosineAnnealingLR(opt, STEPS)
    if case.split == "shared":
        loader = DataLoader(range(ROWS), BATCH, sampler=DistributedSampler(range(ROWS)))
    else:
        loader = DataLoader(torch.arange(ROWS).chunk(RANKS)[rank], BATCH, shuffle=True)
    batches = itertools.islice(itertools.chain(*[loader] * EPOCHS), board[rank] if board else 0, None)
    if board is None:
        forward = nn.parallel.DistributedDataParallel(model)
    else:
        opt = AsyDAGP(opt, model=model, max_grad_norm=bound, compress=case.bits)
        opt.follow(scheduler)
        batches = batches if case.split == "own loop" else opt.batches(loader, EPOCHS)

    def loss_on(rows, forward):
        return (
            nn.functional.cross_entropy(forward(words[rows]), labels[rows], reduction="none") * weights[rows]
        ).mean()

    for rows in batches:
        opt.zero_grad()
        loss_on(rows, forward).backward()
        if board is None:
            nn.utils.clip_grad_norm_(model.parameters(), bound)
        elif rank == case.victim and board[rank] >= 0.9 * case.moment * STEPS and not board[RANKS]:
            board[RANKS] = 1
            os.kill(os.getpid(), case.blow)
        else:
            time.sleep(pause_for(case.blow, case.split))
        opt.step()
        scheduler.step()
        if board is not None:
            board[rank] += 1
    assert board is None or opt.finish().complete
    return loss_on(slice(None), model).item(), model[0].weight.detach()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 12))])
def test_a_fault_at_a_random_moment_ends_near_ddps_model(seed):
    expected, ddps_rows = run(RANKS, train, case := random_case(seed))[0]
    with Job(RANKS, train, case, board := shared_array("q", RANKS + 1), restartable=True) as job:
        job.wait_for(lambda: board[RANKS], "the blow")
        time.sleep(6)
        job.start(case.victim) if case.blow == signal.SIGKILL else job.signal(case.victim, signal.SIGCONT)
        (loss, rows), *others = job.results()
    print(f"{case}: the loss is {loss / expected:.3f} times DDP's")
    assert loss < 1.03 * expected and all(torch.equal(rows, theirs) for _, theirs in others)
    assert torch.equal(rows[1::2], ddps_rows[1::2]) and not rows[0].any()
