"""FSDP2 within each group, with `sync_within`."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn, optim
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh

from tests.model.test_shards import data, step, whole
from tests.support.harness import run
from torch_asydagp import AsyDAGP, constraints

pytestmark = pytest.mark.processes


def shard(model, each=2):
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (dist.get_world_size() // each, each), mesh_dim_names=("replicate", "shard"))
    return fully_shard(model, mesh=mesh["shard"])


def linear(rank, outputs=3):
    torch.manual_seed(rank // 2)
    return nn.Linear(2, outputs, dtype=torch.float64)


def optimum(limits, ranks=range(4)):
    import cvxpy as cp

    inputs, targets = (torch.cat(parts).numpy() for parts in zip(*map(data, ranks), strict=True))
    w = cp.Variable((3, 3))
    loss = cp.sum_squares(np.c_[inputs, np.ones(len(inputs))] @ w.T - targets)
    found = limits(cp, w)
    cp.Problem(cp.Minimize(loss), found).solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert all(np.max(each.dual_value) > 1e-3 for each in found)
    return w.value


@pytest.mark.soak
@pytest.mark.parametrize("wraps", [False, True])
def test_sets_that_need_whole_tensors_and_bounds_reach_the_solvers_optimum(wraps):
    def train(rank):
        model, ones = shard(linear(rank)), torch.ones(2, dtype=torch.float64)
        sets = {
            1: constraints.AtMost(lambda: model(ones)[::2].square().sum(), 0.01),
            2: constraints.PerTensor(constraints.L2Ball(0.2)),
        }
        source = (optim.SGD(model.parameters(), 0.1, 0.3),) if wraps else (model.parameters(), 0.2)
        with AsyDAGP(*source, model=model, constraint=sets.get(rank), sync_within=2) as opt:
            for _ in opt.steps(tol=1e-8):
                step(rank, model, opt)
            model(ones)  # This leaves the parameters whole.
        return whole(model)

    def limits(cp, w):
        return [
            cp.sum_squares(cp.sum(w, 1)[::2]) <= 0.01,
            cp.hstack([cp.norm(w[:, :2], "fro"), cp.norm(w[:, 2])]) <= 0.2,
        ]

    for result in run(4, train):
        np.testing.assert_allclose(result, optimum(limits), atol=1e-5)


def test_frozen_shards_and_buffers_are_shared_at_the_start_and_agreed_at_the_end():
    def train(rank):
        torch.manual_seed(rank // 2)
        model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))  # One rank has none of the last.
        model[0].requires_grad_(False), model[1].requires_grad_(False)
        with AsyDAGP(optim.Adam(shard(model).parameters(), 0.01), model=model, sync_within=2) as opt:
            start = model[0].weight.full_tensor()
            for _ in range(5):
                opt.zero_grad()
                model(torch.randn(4, 2) + rank).square().mean().backward()
                opt.step()
            model[0].weight.data.add_(rank // 2)
        end = [getattr(each, "full_tensor", each.clone)().tolist() for each in model.state_dict().values()]
        return end, (model[0].weight.full_tensor() - start).tolist()

    first, *others = run(4, train)
    assert others == [first] * 3
    np.testing.assert_allclose(first[1], 0, atol=1e-6, err_msg="a frozen layer is one group's")


def test_a_mesh_that_is_not_the_group_is_refused_on_every_rank():
    def attempt(rank):
        from torch.distributed.fsdp import fully_shard

        with pytest.raises(ValueError, match=r"sharded over ranks \[\d, \d\], but sync_within makes a group of"):
            AsyDAGP(shard(linear(rank)).parameters(), 0.1, sync_within=4)
        dist.barrier()
        group = [dist.new_group([0, 1, 2]), dist.new_group([3])][rank // 3]
        model = fully_shard(linear(rank), mesh=DeviceMesh.from_group(group, "cpu"))
        with pytest.raises(ValueError, match="groups of one size"):
            AsyDAGP(model.parameters(), 0.1, sync_within=group)
        return True

    assert all(run(4, attempt, fresh=True))
