"""For the jobs that test_frameworks.py launches: a regression with a known optimum, and a slow rank 1."""

import faulthandler
import gc
import os
import re
import sys
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from scipy.optimize import lsq_linear
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_asydagp import constraints

RANK, FOLDER = int(os.environ["RANK"]), Path(sys.argv[1])
BATCHES = 20  # In an epoch, on each of two ranks.
_generator = torch.Generator().manual_seed(0)
INPUTS = torch.randn(2 * BATCHES * 4, 3, generator=_generator)
TARGETS = INPUTS @ torch.tensor([[1.0], [-1.0], [0.2]])
SETS = [constraints.Box(None, 0.8), constraints.Box(-0.8, None)]
OPTIMUM = lsq_linear(INPUTS.double().numpy(), TARGETS[:, 0].double().numpy(), (-0.8, 0.8)).x
loss = nn.functional.mse_loss


class Model(nn.Module):
    """It starts differently on each rank, and counts what it computes."""

    def __init__(self, slow=True):
        super().__init__()
        self.weight, self.frozen = (
            nn.Parameter(torch.full((1, 3), 0.1 * RANK)),
            nn.Parameter(torch.ones(1) * RANK, False),
        )
        self.register_buffer("recent", torch.zeros(1))
        self.computed, self.slow = 0, slow

    def forward(self, inputs):
        if torch.is_grad_enabled():
            self.computed += 1
            self.recent = inputs.mean().view(1)
            time.sleep(0.08 * RANK * self.slow)
        return inputs @ self.weight.T + self.frozen


class Point(nn.Module):
    """Clipping each rank's own gradient at 1 would stop it at 1, between the ranks' targets of 0 and 10."""

    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(1))

    def forward(self):
        return (self.x - 10 * RANK).square().sum() / 2

    def assert_optimal(self):
        assert abs(self.x.item() - 5) < 0.1, self.x


def loader():
    return DataLoader(TensorDataset(INPUTS, TARGETS), 4, shuffle=True)


def sgd(model):
    return torch.optim.SGD([model.weight], lr=0.05, momentum=0.5)


def from_all(values):
    own = torch.as_tensor(values, dtype=torch.float64).flatten()
    dist.all_gather(found := [torch.empty_like(own) for _ in range(2)], own)
    return torch.stack(found)


def collectives():
    return dist.group.WORLD._get_sequence_number_for_group()


def assert_agreed(model):
    first, second = from_all(torch.cat([tensor.flatten().double() for tensor in model.state_dict().values()]))
    assert torch.equal(first, second)


def assert_shared(computed, each):
    quick, slow = from_all([computed]).flatten().tolist()
    assert quick > 1.5 * slow and each <= (quick + slow) / 2 <= 1.1 * each, (quick, slow)


def of_the_job(rows):
    dist.all_gather_object(found := [None] * 2, rows)
    return found[0] + found[1]


def assert_like_ddp(run):
    """`run(ours, slow)` returns the model, a Counter of the rows trained on, and what must be as under DDP."""
    _, theirs, expected = run(False, False)
    for slow in (False, True):
        model, rows, outcome = run(True, slow)
        assert outcome == expected, (outcome, expected)
        assert_agreed(model)
        assert of_the_job(rows) == of_the_job(theirs), (rows, theirs)


def assert_optimal(weight):
    assert weight.abs().max() <= 0.8 + 1e-5
    np.testing.assert_allclose(weight.detach()[0], OPTIMUM, atol=0.1)


def assert_own_state(optimizer, saved):
    now = optimizer.state_dict()
    assert saved["asydagp"]["rank"] == RANK and now["asydagp"]["steps"] == saved["asydagp"]["steps"]
    assert torch.equal(now["asydagp"]["vectors"]["g"], saved["asydagp"]["vectors"]["g"])
    torch.testing.assert_close(now["state"], saved["state"], atol=0, rtol=0)


def run_manual(section, block=0, **names):
    text = (Path(__file__).parents[2] / "docs/frameworks.md").read_text().split(f"## {section}\n")[1]
    os.chdir(FOLDER)
    exec(re.findall(r"```python\n(.*?)```", text, re.S)[block], names)
    return names


def run_cases(*cases):
    gc.freeze()  # Accelerate collects at every turn.
    for case in [case for case in cases if any(word in case.__name__ for word in sys.argv[2:] or [""])]:
        faulthandler.dump_traceback_later(150, exit=True)
        case()
        if dist.is_initialized():
            dist.barrier()
        print(f"rank {RANK} is done with {case.__name__}", flush=True)
    print(f"rank {RANK} is done with all cases", flush=True)
    if dist.is_initialized():
        dist.destroy_process_group()  # Or a thread of gloo's may still be releasing the barrier at exit, and abort.
