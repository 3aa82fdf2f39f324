"""The manual's code, as it stands there. tests/integrations runs that of docs/frameworks.md."""

import os
import re
import time

import pytest
import torch
from scipy.optimize import minimize
from torch import nn

from tests.manual.pages import PAGES, blocks
from tests.support.harness import output_of, run, torchrun
from torch_asydagp import AsyDAGP, Topology

ON_RANKS = {"README.md", "docs/guide.md", "docs/groups.md"}


def data(seed):
    inputs = torch.randn(32, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return inputs, inputs.sum(1, keepdim=True)


def script(rank=0):
    """What the reader's own script has already."""
    torch.manual_seed(rank)
    model, (inputs, targets) = nn.Linear(2, 1, dtype=torch.float64), data(rank)

    def train_on(batch):
        names["opt"].zero_grad()
        nn.functional.mse_loss(model(batch[0]), batch[1]).backward()
        names["opt"].step()

    names = {"torch": torch, "os": os, "AsyDAGP": AsyDAGP, "rank": rank, "model": model, "train_on": train_on}
    names |= {"inputs": inputs, "targets": targets, "loader": [(inputs, targets)] * 20, "validate": nn.Module.eval}
    names["loss_fn"] = nn.functional.mse_loss
    return names


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=f"{page}-{place}")
        for page in sorted(set(PAGES) - ON_RANKS - {"docs/frameworks.md"})
        for place, code in enumerate(blocks(page, "python"))
    ],
)
def test_a_block_runs_and_prints_what_it_says(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = script()
    names["opt"] = AsyDAGP(torch.optim.SGD(names["model"].parameters(), 0.1), model=names["model"])
    exec(code, names)
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)", code, re.M)


def test_the_topology_file(tmp_path):
    (tmp_path / "edges").write_text(*blocks("docs/topologies.md", "text"))
    assert Topology.from_file(tmp_path / "edges") == Topology.from_edges(3, [(0, 1), (1, 2), (2, 0), (0, 2)])


@pytest.mark.processes
def test_the_readmes_change_to_a_ddp_script(tmp_path):
    def train(rank):
        names = script(rank)
        names["opt"] = torch.optim.SGD(names["model"].parameters(), 0.2)
        names["scheduler"] = torch.optim.lr_scheduler.LinearLR(names["opt"], 1.0, 0.5, 60)
        (diff,) = blocks("README.md", "diff")
        os.chdir(tmp_path)
        exec("\n".join(line[1:] for line in diff.splitlines() if not line.startswith("-")), names)
        return names["model"].weight.detach()

    first, second = run(2, train, fresh=True)
    assert torch.equal(first, second) and (first - 1).abs().max() < 0.01
    assert len(list(tmp_path.glob("runs/mine/rank*"))) == 2


@pytest.mark.processes
def test_the_readmes_constraints_end_at_a_solvers_optimum():
    private = torch.tensor([[1.0, 0.0]], dtype=torch.float64), torch.tensor([[0.0]], dtype=torch.float64)

    def train(rank):
        names = script(rank)
        names["my_inputs"], names["my_targets"] = private
        exec(*blocks("README.md", "python"), names)
        return nn.utils.parameters_to_vector(names["model"].parameters()).tolist()

    def loss(w, inputs, targets):
        return ((inputs.numpy() @ w[:2] + w[2] - targets.numpy()[:, 0]) ** 2).mean()

    limits = [lambda w: 1 - w @ w, lambda w: 0.1 - loss(w, *private)]
    optimum = minimize(
        lambda w: loss(w, *data(0)) + loss(w, *data(1)),
        [0.0, 0.0, 0.0],
        constraints=[{"type": "ineq", "fun": each} for each in limits],
        tol=1e-14,
    ).x
    assert max(abs(each(optimum)) for each in limits) < 1e-8, "both are active"
    assert run(2, train) == [pytest.approx(optimum, abs=1e-4)] * 2


@pytest.mark.processes
def test_the_guides_script_under_torchrun(tmp_path):
    code = blocks("docs/guide.md", "python")[0]
    (tmp_path / "train.py").write_text(f"import os\nos.chdir({str(tmp_path)!r})\n{code}")
    output_of([*torchrun(2), tmp_path / "train.py"], tmp_path / "log")
    assert (torch.load(tmp_path / "model.pt")["weight"] - 1).abs().max() < 0.01


@pytest.mark.processes
def test_the_guides_loop_with_a_counter_resumes_at_the_jobs_step(tmp_path):
    def train(rank, max_steps):
        names, seen = script(rank), []
        names |= {"max_steps": max_steps, "save_every": 40, "evaluate": lambda model: None}
        names["lr_at"] = lambda step: seen.append(step) or 0.1 * (1 - step / 200)
        names["get_batch"] = lambda: time.sleep(0.02 if rank else 0.1) or names["loader"][0]
        names["loss_on"] = lambda batch: names["loss_fn"](names["model"](batch[0]), batch[1])
        os.chdir(tmp_path)
        exec(blocks("docs/guide.md", "python")[1], names)
        return seen, names["model"].weight.detach()

    (slow, _), (quick, _) = run(2, train, 100, fresh=True)
    (_, first), (resumed, second) = run(2, train, 160, fresh=True)
    assert len(quick) > 2 * len(slow) and 80 <= resumed[0] < 100 and resumed[-1] < 160
    assert torch.equal(first, second) and (first - 1).abs().max() < 0.01


@pytest.mark.processes
@pytest.mark.parametrize("code", blocks("docs/groups.md", "python"), ids=["whole", "sharded"])
def test_groups(code):
    def train(rank):
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.fsdp import fully_shard

        names = script(rank)
        names |= {"init_device_mesh": init_device_mesh, "fully_shard": fully_shard}
        names |= {"device_type": "cpu", "hosts": 2, "ranks_a_host": 2}
        exec(code, names)
        before = loss(names["model"])
        for batch in names["opt"].batches(names["loader"]):
            names["train_on"](batch)
        names["opt"].finish()
        return before, loss(names["model"])

    @torch.no_grad()
    def loss(model):
        inputs, targets = data(0)
        return nn.functional.mse_loss(model(inputs), targets).item()

    (before, after), *others = run(4, train)
    assert [loss for _, loss in others] == [after] * 3
    assert after < 0.99 * before
