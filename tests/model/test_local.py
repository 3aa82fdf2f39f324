"""`local=`: what stays a rank's own."""

import copy
import io

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict

from tests.support.harness import run
from torch_asydagp import AsyDAGP
from torch_asydagp.simulation import Cluster


class Site(nn.Module):
    """Each rank has further features of its own, and as many tensors for them as its number."""

    def __init__(self, rank):
        super().__init__()
        self.head = nn.ParameterList(torch.zeros(2 + rank, dtype=torch.float64) for _ in range(rank))
        self.body = nn.Parameter(torch.zeros(3, dtype=torch.float64))
        self.register_buffer("seen", torch.zeros(1 + rank))

    def forward(self, features):
        self.seen = self.seen + 1  # A new tensor each time.
        return features @ torch.cat([self.body, *self.head])


def rows(rank):
    rng = np.random.default_rng(rank)
    return rng.normal(size=(60, 3 + rank * (2 + rank))), rng.normal(size=60) + rank


def make(rank, wraps=True, **options):
    model = Site(rank)
    source = (torch.optim.SGD(model.parameters(), 0.1, 0.5),) if wraps else (model.parameters(), 0.2)
    return model, AsyDAGP(*source, model=model, local=[model.head, model.seen], **options)


def step(rank, model, opt):
    features, targets = map(torch.from_numpy, rows(rank))
    opt.zero_grad()
    ((model(features) - targets).square().mean() / 2).backward()
    opt.step()


@pytest.mark.parametrize("wraps", [False, True])
def test_heads_of_unlike_shapes_reach_the_joint_least_squares_solution(wraps):
    cluster = Cluster(3)
    sites = [make(rank, wraps, process_group=cluster.group(rank)) for rank in range(3)]
    for rank in cluster.turns(400):
        step(rank, *sites[rank])
    summary = cluster.finish(opt for _, opt in sites)
    joint, columns = np.zeros((180, 14)), [[0, 1, 2], [0, 1, 2, 3, 4, 5], [0, 1, 2, *range(6, 14)]]
    for rank in range(3):
        joint[60 * rank : 60 * (rank + 1), columns[rank]] = rows(rank)[0]
    solution = np.linalg.lstsq(joint, np.concatenate([rows(rank)[1] for rank in range(3)]), rcond=None)[0]
    for rank, (model, _) in enumerate(sites):
        np.testing.assert_allclose(torch.cat([model.body, *model.head]).detach(), solution[columns[rank]], atol=1e-6)
        assert model.seen.tolist() == [summary.steps[rank]] * (1 + rank)


@pytest.mark.processes
def test_nothing_of_a_local_module_is_in_any_message():
    def train(rank):
        from torch_asydagp.transport.links.keys import Cipher, Key

        sent, encrypt, seal = [], Cipher.encrypt, Key.seal
        Cipher.encrypt = lambda self, *each: sent.append(bytes(each[2])) or encrypt(self, *each)
        Key.seal = lambda self, name, text: sent.append(text.encode()) or seal(self, name, text)
        model = nn.ModuleDict({"shown": nn.BatchNorm1d(5), "hidden": nn.BatchNorm1d(7 + rank)})
        for name, value in (("shown", 111.1), ("hidden", 333.3 + rank)):
            for tensor in (model[name].weight, model[name].running_mean):
                nn.init.constant_(tensor, value)
        with AsyDAGP(model.parameters(), 0.1, model=model, local=model["hidden"]) as opt:
            for _ in opt.steps(5):
                opt.step()
        return b"".join(sent), model["hidden"].running_mean[0].item()

    for rank, (sent, kept) in enumerate(run(2, train, fresh=True)):
        assert b"shown.weight" in sent and np.float32(111.1).tobytes() in sent and kept == np.float32(333.3 + rank)
        assert b"hidden" not in sent and np.float32(333.3 + rank).tobytes() not in sent


def reloaded(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_checkpoint_holds_them_and_another_ranks_does_not_replace_them():
    def start():
        cluster = Cluster(2)
        models = [nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1 + rank)) for rank in range(2)]
        return cluster, [
            (
                each,
                AsyDAGP(
                    torch.optim.Adam(each.parameters()), model=each, local=each[1], process_group=cluster.group(rank)
                ),
            )
            for rank, each in enumerate(models)
        ]

    cluster, before = start()
    for rank in cluster.turns(3):
        before[rank][0](torch.ones(2)).sum().backward()
        before[rank][1].step()
    saved, (_, after) = [reloaded(opt.state_dict()) for _, opt in before], start()
    (model, opt), own = after[1], after[1][0][1].weight.clone()
    with pytest.warns(RuntimeWarning, match="lacks its local tensors"):
        opt.load_state_dict(saved[0])
    assert torch.equal(model[1].weight, own) and model[1].weight not in opt.state
    opt.load_state_dict(saved[1])
    assert torch.equal(model[1].weight, before[1][0][1].weight) and opt.state[model[1].weight]["exp_avg"].any()
    with pytest.raises(NotImplementedError, match="only one rank's local"):
        get_state_dict(model, opt)


def test_what_would_send_a_local_part_after_all_is_refused():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1))
    twin, averaged = copy.deepcopy(model), torch.optim.swa_utils.AveragedModel(model)
    for options, cause in (
        ({"local": twin[1]}, r"local\[0\] is neither in the model"),
        ({"local": "1.weight"}, "and not names"),
        ({"local": iter([])}, "has been read already"),
        ({"local": model}, "all are local"),
        ({"local": model[1], "model": [model, averaged]}, "module.1.weight of model 1 would be sent"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            AsyDAGP(model.parameters(), 0.1, **{"model": model, **options})
    with pytest.raises(ValueError, match="a constraint cannot apply to local"):
        AsyDAGP([{"params": model.parameters(), "constraint": torch.relu}], 0.1, local=model[1])
    AsyDAGP(model.parameters(), 0.1, model=[model, averaged], local=[model[1], averaged.module[1]]).finish()
