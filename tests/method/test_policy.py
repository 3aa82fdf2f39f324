"""The optimizer and the simulator decide alike."""

import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic, virtual
from tests.support.harness import run
from torch_asydagp import AsyDAGP, Topology
from torch_asydagp.simulation import Network, Problem, Simulation, methods

# Rank 1 steps before it has heard anyone. Later rank 3 is silent for long enough that rho fades.
SCHEDULE = [1, 0, 2, 3, 0, 1, 2, *[0, 1, 0, 2] * 7, 3, 0, 3, 1, 2, 0]
STAR = Topology.star(4)  # Its hub is damped.


def simulate(**options):
    gaps = [np.diff([0, *(turn for turn, v in enumerate(SCHEDULE, 1) if v == node), 1000]) for node in range(4)]
    network = Network(lambda rng, nodes, steps: [gaps[node][step] for node, step in zip(nodes, steps, strict=True)])
    problem = Problem(
        [lambda x, rank=rank: quadratic.loss(rank, x) for rank in range(4)],
        np.arange(4.0)[:, None] * np.ones(quadratic.DIMENSION),
        [quadratic.rank_set(rank) for rank in range(4)],
    )
    simulation = Simulation(problem, STAR, methods.AsyDAGP(quadratic.LR, **options), network)
    return np.array([simulation.run(time=turn).x for turn in range(1, len(SCHEDULE) + 1)])


def follow_schedule(rank, messages):
    x, history = quadratic.variable(float(rank)), []
    options = {"topology": STAR, "init_sync": False, "messages": messages, "pace": 0}
    with AsyDAGP([x], lr=quadratic.LR, constraint=quadratic.rank_set(rank), **options) as opt:
        for turn, v in enumerate(SCHEDULE, 1):
            if v == rank:
                quadratic.step(rank, x, opt)
            while v in STAR.in_neighbors(rank) and opt.stats()[f"messages/from_{v}"] < SCHEDULE[:turn].count(v):
                time.sleep(0.001)
            history.append(quadratic.values(x))
            dist.barrier()
    return history


@pytest.mark.processes
@pytest.mark.parametrize("messages", ["newest", "mean"])
def test_the_same_order_of_messages_gives_the_same_iterates(messages):
    real = np.array(run(4, follow_schedule, messages)).swapaxes(0, 1)
    np.testing.assert_allclose(real, simulate(messages=messages), atol=1e-13, rtol=0)


def test_the_schedule_draws_on_fading_and_damping(monkeypatch):
    whole = simulate()
    for name, neutral in (("fading", lambda steps: 1 + 0 * steps), ("hub_damping", lambda topology: 1.0)):
        with monkeypatch.context() as patch:
            patch.setattr(f"torch_asydagp.method.policy.{name}", neutral)
            assert np.abs(simulate() - whole).max() > 1e-3


@pytest.mark.parametrize("topology", [Topology.exponential(4), Topology.ring(5), Topology.random(6, 0.5)], ids=repr)
def test_losing_a_rank_with_the_others_data_does_not_throw_them_off_the_optimum(topology):
    """The way there has left a large drift in every p, which another graph would turn into a false gradient."""
    network = virtual.Network(topology, torch.zeros(3, dtype=torch.float64), lambda _: 0.2)

    def error(steps):
        return (network.run(lambda rank, x: x - 100, steps)[1:] - 100).abs().max()

    assert error(600) < 1e-6
    network.lose(0)
    assert max(error(1) for _ in range(50)) < 1e-5
