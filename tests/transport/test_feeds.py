"""One sender and two receivers, whose links take as many bytes as each test says."""

import networkx as nx
import pytest
import torch

from torch_asydagp.kernels.coders import Encoder
from torch_asydagp.kernels.lane import Lane
from torch_asydagp.transport import Format
from torch_asydagp.transport.links.feeds import Sender
from torch_asydagp.transport.links.packets import Packet
from torch_asydagp.transport.links.streams import Inbox

LENGTH = 1_100_000


class Fan:
    def __init__(self, monkeypatch):
        self.format, lane = Format(LENGTH, torch.float32, bits=4), Lane(torch.device("cpu"))
        self.sender, self.inboxes = Sender(self.format, lane, None), {peer: Inbox(self.format, lane) for peer in (1, 2)}
        self.sender.align(nx.DiGraph([(0, 1), (0, 2)]), 0, 3)
        for end in (*self.inboxes.values(), *self.sender.outboxes.values()):
            end.begin(1)
        self.generator, self.packet = torch.Generator().manual_seed(0), Packet(self.format.largest_fragment)
        self.parts, self.steps, self.coded_values, encode = torch.zeros(2, LENGTH), 0, 0, Encoder.encode

        def counted(encoder, parts, where, *rest):
            self.coded_values += where.stop - where.start
            return encode(encoder, parts, where, *rest)

        monkeypatch.setattr(Encoder, "encode", counted)

    def step(self, *listeners, move=1.0):
        self.sender.withdraw()
        self.parts += move * torch.randn(LENGTH, generator=self.generator)
        self.steps += 1
        self.sender.offer((self.steps, [0.0], self.parts.unbind()))
        self.drain(*listeners)

    def drain(self, *listeners):
        while self.sender.code() | any([self.carry(peer) for peer in listeners]):
            pass

    def carry(self, peer):
        if is_due := (outbox := self.sender.outboxes[peer]).is_due():
            size = outbox.write(self.packet.raw, 0, self.packet.capacity)
            self.inboxes[peer].absorb(self.packet.raw[:size], 0)
        return is_due

    def restart(self, peer):
        for end in (self.inboxes[peer], self.sender.outboxes[peer]):
            end.begin(end.epoch + 1)

    def settle(self):
        for _ in range(10):
            self.step(1, 2, move=0)
        for inbox in self.inboxes.values():
            torch.testing.assert_close(torch.stack(inbox.decoder.read()), self.parts)


@pytest.fixture
def fan(monkeypatch):
    fan = Fan(monkeypatch)
    fan.step(1, 2)
    return fan


def test_a_stream_starts_from_the_model_that_both_ends_hold_and_a_link_that_lacks_it_asks_again(monkeypatch):
    fan = Fan(monkeypatch)
    fan.parts[0] = 100.0
    for end in (fan.sender, fan.inboxes[1]):
        end.start_from(fan.parts[0])
    fan.step(1, 2)
    assert fan.inboxes[1].bytes == pytest.approx(fan.format.sweep_bytes(), rel=0.01) and not fan.inboxes[2].epoch
    torch.testing.assert_close(torch.stack(fan.inboxes[1].decoder.read()), fan.parts, atol=0.5, rtol=0)
    for end in (fan.inboxes[2], fan.sender.outboxes[2]):
        end.begin(2)
    fan.settle()


def test_links_that_keep_pace_share_one_coding_even_if_one_misses_a_step_now_and_then(fan):
    for step in range(12):
        fan.step(*(1,) if step % 3 == 1 else (1, 2))
    assert fan.coded_values == pytest.approx(13 * LENGTH, rel=0.05) and len(fan.sender._feeds) == 1
    fan.settle()


def test_a_link_that_stalls_holds_up_no_other_for_long_and_queues_one_update(fan):
    for _ in range(20):
        fan.step(1)
    assert fan.inboxes[1].messages > 15 and fan.sender.outboxes[2].queue.backlog <= 1.01 * fan.format.sweep_bytes()
    fan.settle()


def test_a_link_that_starts_again_disturbs_no_other(fan):
    fan.restart(2)
    before = fan.inboxes[1].bytes
    fan.step(1, 2)
    assert fan.inboxes[1].bytes - before == pytest.approx(fan.format.sweep_bytes(), rel=0.01)
    fan.settle()


@pytest.mark.parametrize("moment", ["between sweeps", "within a sweep", "with no step to follow"])
def test_a_link_that_starts_again_shares_the_others_feed_and_holds_their_very_values(fan, moment):
    fan.step(1, 2)
    if moment == "within a sweep":
        fan.sender.offer((fan.steps, [0.0], fan.parts.unbind()))
        assert fan.sender.code() and fan.sender.is_busy()
    fan.restart(2)
    if moment == "with no step to follow":
        fan.drain(1, 2)
    else:
        for _ in range(3):
            fan.step(1, 2)
    assert len(fan.sender._feeds) == 1
    assert all(map(torch.equal, *(inbox.decoder.read() for inbox in fan.inboxes.values())))
    fan.settle()


@pytest.mark.parametrize("stalled", [1, 2], ids=["the old link", "the new link"])
def test_a_stall_holds_up_neither_a_link_that_starts_again_nor_the_other(fan, stalled):
    fan.step(3 - stalled)
    fan.restart(2)
    before = fan.inboxes[3 - stalled].messages
    for _ in range(45):
        fan.step(3 - stalled)
    assert fan.inboxes[3 - stalled].messages > before + 10
    fan.settle()
