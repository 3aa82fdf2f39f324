"""How many updates a sender keeps in flight, on a model of a link in virtual time."""

from types import SimpleNamespace

import pytest
import torch

from torch_asydagp.transport.links import streams


class ModelLink:
    """Carries one packet at a time, and acknowledges up to the last one that asked for it."""

    broken = False

    def __init__(self, clock, seconds_a_packet):
        self.clock, self.seconds_a_packet = clock, seconds_a_packet
        self.arrivals, self.waits, self.asked = [], [], []

    def send(self, channel, packet):
        self.arrivals.append(max([self.clock.now, *self.arrivals[-1:]]) + self.seconds_a_packet)
        self.waits.append(self.arrivals[-1] - self.clock.now)
        if streams._HEADER.unpack_from(packet.raw)[1]:
            self.asked.append(len(self.arrivals))

    def sent(self, channel):
        return len(self.arrivals)

    def in_flight(self, channel):
        answered = [count for count in self.asked if self.arrivals[count - 1] <= self.clock.now]
        return len(self.arrivals) - max(answered, default=0)


@pytest.fixture
def link(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(streams, "time", clock)
    return ModelLink(clock, 1e-4)


def step_every_2_ms(link, outbox, steps):
    outbox.attach(link)
    for step in range(steps):
        link.clock.now += 0.002
        outbox.offer((step, 0, torch.zeros(2, 5).unbind()))
        outbox.flush()


def test_a_quick_link_carries_every_update_and_a_slow_one_builds_no_queue(link):
    outbox = streams.Outbox(streams.Format(5, torch.float32), None, 0, 1)
    step_every_2_ms(link, outbox, 500)
    assert len(link.arrivals) == 500 and len(link.asked) < 50
    link.seconds_a_packet = 0.01
    step_every_2_ms(link, outbox, 1000)
    assert len(link.arrivals) > 690, "the link stays busy"
    assert max(link.waits[-50:]) < 0.05, "a full window would take 0.32 s"
