"""A network in virtual time: the real exchange, stepper, streams and codecs, over seeded mock links."""

import contextlib
import heapq
import itertools
import random
from types import SimpleNamespace

import torch

from torch_asydagp import Faults, Topology
from torch_asydagp.analysis import choose_gains
from torch_asydagp.job.exchange import STAMP_LENGTH, Exchange
from torch_asydagp.job.notices import Notices
from torch_asydagp.job.pacing import Pacer
from torch_asydagp.method.policy import Policy
from torch_asydagp.model.layout import Layout
from torch_asydagp.model.regions import find_regions
from torch_asydagp.model.stepper import Stepper
from torch_asydagp.transport import Format, Phase, Transport, View
from torch_asydagp.transport.links.packets import Packet
from torch_asydagp.transport.links.streams import Inbox, Outbox
from torch_asydagp.transport.membership.roster import Membership


class Node:
    """One rank, and its transport. `inner` is an optimizer, or the lr with none."""

    is_behind, revision, _read = False, 0, Transport._read

    def __init__(self, network, rank, params, inner, constraint):
        self.network, self.rank, self.size, self.view = network, rank, network.topology.size, network.view
        self.params, self.steps, self.mail = params, [0] * self.size, []
        self.groups = [{"params": params, "lr": inner}] if isinstance(inner, float) else inner.param_groups
        layout = Layout(self.groups, {})
        regions = find_regions(layout, self.groups, constraint)
        self.stepper = Stepper(layout, regions, self.groups, None if isinstance(inner, float) else inner)
        given = dict.fromkeys(("rho", "alpha", "gamma", "eta")) | network.gains
        gains = choose_gains(network.topology, **given)
        stepper = self.stepper
        policy = Policy(network.topology, gains, given, gauge=stepper.gauge, rings=stepper.rings, coasts=stepper.coasts)
        self.exchange = Exchange(self, policy, Pacer(self, 0), Notices(self, raise_on_loss=True))
        self._format = Format(layout.length, layout.dtype, False, network.bits, network.every, STAMP_LENGTH)
        self.link_up()

    def link_up(self):
        network, rank, format_, self.mail = self.network, self.rank, self._format, []
        self.view = network.view
        self._mesh = SimpleNamespace(
            format=format_, inboxes={peer: Inbox(format_) for peer in self.view.graph.pred[rank]}
        )
        peers = sorted(self.view.graph.succ[rank], key=lambda peer: (peer - rank) % self.size)
        faults = Faults(network.drop) if network.drop else None
        self.outboxes = {peer: Outbox(format_, faults, rank, peer, at / len(peers)) for at, peer in enumerate(peers)}
        self._arrivals = dict.fromkeys(peers, 0.0)
        for stream in (*self._mesh.inboxes.values(), *self.outboxes.values()):
            stream.begin(1)

    def step(self):
        if self.stepper.bounds is not None:
            self.stepper.bounds.linearise()
        self.stepper.damp(self.exchange.damping)
        with self.exchange.step(self.stepper.state, self.steps[self.rank]) as (heard, gains, stride):
            self.stepper.step(self.groups, heard, gains, stride, measure=False, urge=self.exchange.urge)

    def phases(self):
        return [Phase.TRAINING] * self.size

    def total(self, row):
        return sum(self.steps)

    def count(self, row):
        self.steps[self.rank] += 1

    @contextlib.contextmanager
    def receive(self, senders, stand_in):
        while self.mail and self.mail[0][0] <= self.network.now:
            _, _, peer, steps, packet = heapq.heappop(self.mail)
            self.steps[:] = map(max, self.steps, steps)
            if packet is not None:
                self._mesh.inboxes[peer].absorb(packet, 0)
                self.network.packets.append(packet)
        yield [self._read(peer, stand_in) for peer in senders]

    def send(self, stamp, parts):
        network = self.network
        for peer, outbox in self.outboxes.items():
            outbox.offer((self.steps[self.rank], stamp, parts))
            while outbox.is_due():
                packet = network.packets.pop() if network.packets else Packet(self._mesh.format.largest_fragment)
                packet.size = outbox.write(packet, 0, packet.capacity)
                self._post(peer, packet)
        if not self.steps[self.rank] % network.beat:
            for peer in self.view.control[self.rank]:
                self._post(peer, None)

    def _post(self, peer, packet):
        network = self.network
        due = network.now + network.delay * network.random.uniform(0.5, 1.5)
        due = self._arrivals[peer] = max(due, self._arrivals.get(peer, 0.0))
        heapq.heappush(network.nodes[peer].mail, (due, next(network.order), self.rank, list(self.steps), packet))


class Network:
    """`start` is a tensor, or gives a rank's parameters. `compute(rank, time)` is the mean length of a step."""

    beat = 8  # The steps between heartbeats, which carry the count of steps.

    def __init__(
        self,
        topology,
        start,
        make_inner,
        *,
        sets=None,
        compute=lambda rank, time: 1,
        delay=0.05,
        drop=0.0,
        bits=None,
        every=1,
        **gains,
    ):
        self.topology = Topology.exponential(topology) if isinstance(topology, int) else topology
        everyone, nobody = frozenset(range(self.topology.size)), frozenset()
        self.view = View.of(self.topology.to_networkx(), Membership(everyone, nobody, nobody, nobody))
        self.compute, self.delay, self.drop, self.bits, self.every, self.gains = (
            compute,
            delay,
            drop,
            bits,
            every,
            gains,
        )
        self.now, self.random, self.order, self.packets = 0.0, random.Random(0), itertools.count(), []
        with torch.no_grad():
            params = [start(rank) if callable(start) else [start.clone().requires_grad_()] for rank in everyone]
            self.nodes = [
                Node(self, rank, own, make_inner(own), sets and sets(rank)) for rank, own in enumerate(params)
            ]
        self.due = sorted((self.random.random(), rank) for rank in everyone)

    def lose(self, lost):
        """Go on without one rank, on new links."""
        self.due = sorted(each for each in self.due if each[1] != lost)
        present, nobody = frozenset(rank for _, rank in self.due), frozenset()
        self.view = View.of(self.topology.to_networkx(), Membership(present, nobody, nobody, nobody))
        for rank in present:
            self.nodes[rank].link_up()
            self.nodes[rank].exchange._adopt(self.view)

    @torch.no_grad()
    def run(self, gradient, steps):
        """Take `steps` more steps of the job, and return each rank's first parameter.

        `gradient(rank, x)` returns that parameter's, or None if it has set them all.
        """
        for _ in range(steps * len(self.due)):
            self.now, rank = heapq.heappop(self.due)
            node = self.nodes[rank]
            if (found := gradient(rank, node.params[0].detach())) is not None:
                node.params[0].grad = found
            node.step()
            heapq.heappush(self.due, (self.now + self.compute(rank, self.now) * self.random.uniform(0.8, 1.2), rank))
        return torch.stack([node.params[0].detach() for node in self.nodes])
