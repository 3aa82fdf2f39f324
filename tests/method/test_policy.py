"""The optimizer and the simulator decide alike."""

import copy
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic, virtual
from tests.support.harness import run
from torch_asydagp import AsyDAGP, Topology
from torch_asydagp.method import rule
from torch_asydagp.simulation import Network, Problem, Simulation, methods

# Rank 1 steps before it has heard anyone. Later rank 3 is silent for long enough that rho fades.
SCHEDULE = [1, 0, 2, 3, 0, 1, 2, *[0, 1, 0, 2] * 7, 3, 0, 3, 1, 2, 0]
STAR = Topology.star(4)  # Its hub is damped.

pytestmark = pytest.mark.filterwarnings("ignore:rank . lost rank")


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


def test_the_schedule_draws_on_every_safeguard(monkeypatch):
    whole = simulate()
    neutrals = {"rho_for": lambda rho, _: rho, "theta_for": lambda theta, _: theta, "hub_damping": lambda _: 1.0}
    for name, neutral in neutrals.items():
        with monkeypatch.context() as patch:
            patch.setattr(f"torch_asydagp.method.policy.{name}", neutral)
            assert np.abs(simulate() - whole).max() > 1e-3


@pytest.mark.parametrize("topology", [Topology.exponential(4), Topology.ring(5), Topology.random(6, 0.5)], ids=repr)
def test_losing_a_rank_with_the_others_data_does_not_throw_them_off_the_optimum(topology):
    """The way there has left a large drift in every p, which another graph would turn into a false gradient."""
    network = virtual.Ranks(topology, torch.zeros(3, dtype=torch.float64), lambda _: 0.2)

    def error(steps):
        return (network.run(lambda rank, x: x - 100, steps) - 100).abs().max()

    assert error(600) < 1e-6
    network.lose(0)
    assert max(error(1) for _ in range(50)) < 1e-5


@pytest.mark.parametrize("checkpoint", [False, True], ids=["afresh", "from an old checkpoint"])
@pytest.mark.parametrize(
    ("topology", "inner", "options"),
    [
        (Topology.exponential(4), lambda _: 0.2, {}),
        pytest.param(
            Topology.star(5), lambda params: torch.optim.SGD(params, 0.1, 0.5), {"delay": 1.0}, marks=pytest.mark.soak
        ),
        (Topology.random(6, 0.5), lambda _: 0.2, {"send_every": 2}),
        (Topology.ring(5), lambda _: 0.2, {}),
    ],
    ids=["exponential", "star", "random", "ring"],
)
def test_ranks_that_come_back_jolt_nobody(topology, inner, options, checkpoint):
    """Their p lacks that drift. They are neighbours, so one may have only the other to take it from."""
    network = virtual.Ranks(topology, torch.zeros(3, dtype=torch.float64), inner, **options)

    def gradient(rank, x):
        return x - 100

    network.steps_to(gradient, 100, 1e-4, most=3000, every=5)
    saved = {rank: copy.deepcopy(network.opts[rank].state_dict()) for rank in (1, 2)}
    for rank in saved:
        saved[rank]["asydagp"]["vectors"]["p"] /= 2
        network.lose(rank)
    network.run(gradient, 20)
    for rank, state in saved.items():
        network.start(rank)
        if checkpoint:
            network.opts[rank].load_state_dict(state)
    assert max((network.run(gradient, 1) - 100).abs().max() for _ in range(60)) < 1e-3
    assert all(opt.stats()[f"messages/to_{topology.out_neighbors(rank)[0]}"] > 20 for rank, opt in network.opts.items())


@pytest.mark.parametrize("theta", [0.3, 1.0])
def test_a_step_equals_the_update_as_written_out(theta):
    x, g, h, p, n, a, b, gradient = torch.randn(8, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    (rho, alpha, gamma, eta), lr, mu = (0.1, 0.6, 0.3, 1.2), 0.2, 0.25
    flow = (0.4 * b - 0.5 * p) / (1 - gamma)
    e = gradient - (1 - theta) * g - theta * flow
    z = x + 0.5 * (a - x) - lr * (e + n) + mu * n
    fed = e + (z - z.clamp(max=0)) / mu
    expected = [
        z.clamp(max=0),
        g + rho * fed + alpha * (h - g),
        gamma * h + (1 - gamma) * flow,
        p + eta * (1 - gamma) * ((1 - theta) * (flow - g) - theta * fed),
        fed - e,
    ]
    state, heard, error = rule.State(x, g, h, p, n), [rule.Heard(a, b, 0.5, 0.4)], gradient - g
    gains = rule.StepGains(rho, alpha, gamma, eta, theta)
    rule.track(state, error, heard, gains, torch.empty_like(x))
    rule.mix(x, heard)
    rule.move(state, error + n, -lr, mu)
    rule.project(state, lambda z: z.clamp(max=0), mu, gains)
    torch.testing.assert_close(list(state), expected, atol=1e-14, rtol=0)
    assert n.any() and not n.all()
