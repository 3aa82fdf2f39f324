"""Wrapped optimizers on a network in virtual time: the real exchange and stepper, over a seeded mock transport."""

import contextlib
import heapq
import random

import torch

from torch_asydagp import Topology
from torch_asydagp.analysis import choose_gains
from torch_asydagp.job.exchange import Exchange
from torch_asydagp.job.notices import Notices
from torch_asydagp.job.pacing import Pacer
from torch_asydagp.method.policy import Policy
from torch_asydagp.model.layout import Layout
from torch_asydagp.model.regions import find_regions
from torch_asydagp.model.stepper import Stepper
from torch_asydagp.transport import Held, Phase, View
from torch_asydagp.transport.membership.roster import Membership


class Node:
    is_behind = False

    def __init__(self, network, rank, x, inner, constraint):
        self.network, self.rank, self.size, self.view = network, rank, network.topology.size, network.view
        self.x, self.groups, self.steps, self.mail, self.held = x, inner.param_groups, [0] * self.size, [], {}
        layout = Layout(self.groups, {})
        self.stepper = Stepper(layout, find_regions(layout, self.groups, constraint), self.groups, inner)
        given = dict.fromkeys(("rho", "alpha", "gamma", "eta"))
        gains = choose_gains(network.topology)
        policy = Policy(network.topology, gains, given, gauge=self.stepper.gauge, rings=self.stepper.rings)
        self.exchange = Exchange(self, policy, Pacer(self, 0), Notices(self, raise_on_loss=True))

    def step(self, gradient):
        self.x.grad = gradient(self.rank, self.x.detach())
        self.stepper.damp(self.exchange.damping)
        with self.exchange.step(self.stepper.state, self.steps[self.rank]) as (heard, gains, stride):
            self.stepper.step(self.groups, heard, gains, stride, measure=False)

    def phases(self):
        return [Phase.TRAINING] * self.size

    def tally(self):
        return [self.steps]

    def count(self, row):
        self.steps[self.rank] += 1

    @contextlib.contextmanager
    def receive(self, senders, stand_in):
        for peer in senders:
            old = self.held.get(peer) or Held([part.clone() for part in stand_in()], None, False, False)
            self.held[peer] = old._replace(is_new=False)
        while self.mail and self.mail[0][0] <= self.network.now:
            _, peer, steps, held = heapq.heappop(self.mail)
            self.steps[:] = map(max, self.steps, steps)
            if self.held[peer].stamp is None or held.stamp[-1] > self.held[peer].stamp[-1]:
                self.held[peer] = held
        yield [self.held[peer] for peer in senders]

    def send(self, stamp, parts):
        network, held = self.network, Held([part.clone() for part in parts], list(stamp), True, False)
        for peer in network.topology.out_neighbors(self.rank):
            if network.random.random() >= network.drop:
                due = network.now + network.delay * network.random.uniform(0.5, 1.5)
                heapq.heappush(network.nodes[peer].mail, (due, self.rank, list(self.steps), held))


class Network:
    """`compute(rank, time)` is the mean length of a step."""

    def __init__(self, topology, start, make_inner, *, sets=None, compute=lambda rank, time: 1, delay=0.05, drop=0.0):
        self.topology = Topology.exponential(topology) if isinstance(topology, int) else topology
        everyone, nobody = frozenset(range(self.topology.size)), frozenset()
        self.view = View.of(self.topology.to_networkx(), Membership(everyone, nobody, nobody, nobody))
        self.compute, self.delay, self.drop, self.now, self.random = compute, delay, drop, 0.0, random.Random(0)
        with torch.no_grad():
            xs = [start.clone().requires_grad_() for _ in everyone]
            self.nodes = [Node(self, rank, x, make_inner([x]), sets and sets(rank)) for rank, x in enumerate(xs)]
        self.due = sorted((self.random.random(), rank) for rank in everyone)

    @torch.no_grad()
    def run(self, gradient, steps):
        """Take `steps` more steps of the job, and return each rank's parameters."""
        for _ in range(steps * len(self.nodes)):
            self.now, rank = heapq.heappop(self.due)
            self.nodes[rank].step(gradient)
            length = self.compute(rank, self.now) * self.random.uniform(0.8, 1.2)
            heapq.heappush(self.due, (self.now + length, rank))
        return torch.stack([node.x.detach() for node in self.nodes])
