"""Two real links over a model of a wire, in virtual time."""

from collections import deque
from types import SimpleNamespace

import networkx as nx
import torch

from torch_asydagp.kernels.lane import Lane
from torch_asydagp.transport import Format, Patience
from torch_asydagp.transport.links import link as link_module
from torch_asydagp.transport.links.feeds import Sender
from torch_asydagp.transport.links.link import Bounds, Link
from torch_asydagp.transport.links.streams import Inbox
from torch_asydagp.transport.links.wire import Wire
from torch_asydagp.transport.membership.grouping import Grouping
from torch_asydagp.transport.membership.heartbeat import Heartbeat
from torch_asydagp.transport.membership.roster import Roster


class ModelWire(Wire):
    """It carries `rate` bytes a second, in order, and `tamper(channel, contents)` may change them."""

    def __init__(self, clock, rate, latency):
        self.clock, self.rate, self.latency, self.tamper = clock, rate, latency, lambda channel, contents: contents
        self._sending, self._spare, self.coming = ([deque(), deque()] for _ in range(3))
        self.acknowledged, self.received, self.broken, self.has_overflowed = [0, 0], [0, 0], False, False
        self.free_at, self.waits, self.bytes = 0.0, [], 0

    def listen(self, capacities, windows):
        self._capacities = capacities

    def send(self, channel, contents):
        self.free_at = max(self.free_at, self.clock.now) + len(contents) / self.rate
        self.waits.append((channel, self.free_at - self.clock.now))
        self.other.coming[channel].append((self.free_at + self.latency, self.tamper(channel, bytes(contents))))
        self._sending[channel].append([None])
        self.bytes += len(contents)

    def is_quiet(self):
        return False

    def take(self, channel):
        if not self.coming[channel] or self.coming[channel][0][0] > self.clock.now:
            return None
        self.received[channel] += 1
        return memoryview(bytearray(self.coming[channel].popleft()[1][: self._capacities[channel]]))


class Pair:
    """Rank 0 of a job of `size` sends `parts` to rank 1."""

    def __init__(self, monkeypatch, length=100, *, rate=1e9, latency=0.0, size=2, dtype=torch.float32, **options):
        self.clock = clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
        monkeypatch.setattr(link_module, "time", clock)
        self.wires = [ModelWire(clock, rate, latency) for _ in range(2)]
        self.wires[0].other, self.wires[1].other = self.wires[::-1]
        self.rosters = [Roster(rank, Grouping.consecutive(size), 1, Patience(30.0), range(size)) for rank in range(2)]
        format_ = Format(length, dtype, **options)
        bounds = Bounds(format_.largest_fragment, 1 << 22, 1 << 12)
        self.links = [Link(self.wires[rank], Heartbeat(self.rosters[rank], 1 - rank), bounds) for rank in range(2)]
        lane = Lane(torch.device("cpu"))
        self.sender, self.inbox = Sender(format_, lane, None), Inbox(format_, lane)
        self.sender.align(nx.DiGraph([(0, 1)]), 0, size)
        self.outbox = self.sender.outboxes[1]
        self.links[0].attach(None, self.outbox)
        self.links[1].attach(self.inbox, None)
        self.parts, self.steps = torch.randn(2, length, dtype=dtype, generator=torch.Generator().manual_seed(0)), 0
        self.run(3 * latency + 0.003)

    def step(self, seconds=0.002):
        self.steps += 1
        self.sender.offer((self.steps, [self.clock.now], self.parts.unbind()))
        self.run(seconds)

    def run(self, seconds, tick=0.001):
        for _ in range(round(seconds / tick)):
            self.clock.now += tick
            for link in self.links:
                link.poll(lambda: True)
                link.answer()
                while self.sender.code() | link.send_next():
                    pass

    def error(self):
        return (torch.stack(self.inbox.decoder.read()) - self.parts).abs().max().item()
