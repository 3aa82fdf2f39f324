"""Feeds, fragments and the throttle, on a model of a link in virtual time."""

import pytest
import torch

from tests.transport.pair import Pair
from torch_asydagp.transport.links.parcel import Parcel
from torch_asydagp.transport.links.wire import CONTROL


@pytest.mark.parametrize("bits", [None, 16, 8, 4, 2])
@pytest.mark.parametrize("length", [5, 200_001])
def test_what_stands_still_is_conveyed_to_the_last_digit(monkeypatch, bits, length):
    pair = Pair(monkeypatch, length, bits=bits, dtype=torch.float64)
    pair.step(0.02)
    assert (pair.inbox.decoder.read()[0] - pair.parts[0]).abs().max() < pair.parts.abs().max() * (2**-8 + 2**-7), (
        "the first x is not coarse"
    )
    for _ in range(30):
        pair.step(0.01)
    assert pair.error() < 1e-15 and pair.links[1].complaint is None


def test_a_quick_link_carries_every_update_and_a_slow_one_builds_no_queue(monkeypatch):
    pair = Pair(monkeypatch, 1000)
    for _ in range(300):
        pair.step()
    assert pair.inbox.messages == 300 and pair.wires[1].sent(CONTROL) < 100 and pair.inbox.period == 1
    pair.wires[0].rate = 8000 / 0.02
    for _ in range(2000):
        pair.step()
    assert pair.inbox.messages > 300 + 190, "the link stays busy"
    assert pair.clock.now - pair.inbox.stamp[0] < 0.12, "32 updates in flight would be 0.64 s old"
    assert pair.inbox.period == pytest.approx(10, rel=0.3)


def test_a_long_link_is_filled(monkeypatch):
    pair = Pair(monkeypatch, 500_000, rate=1e7, latency=0.1)
    for _ in range(40):
        pair.step(0.1)
    before = pair.wires[0].bytes
    for _ in range(20):
        pair.step(0.1)
    assert pair.wires[0].bytes - before > 0.9 * 2 * 1e7


@pytest.mark.parametrize("load", ["update", "parcel"])
def test_a_heartbeat_never_waits_behind_a_model(monkeypatch, load):
    pair = Pair(monkeypatch, 250_000, rate=3e5)
    if load == "parcel":
        pair.links[0].offer(Parcel.pack({"kind": "send model", "piece": 0, "id": 0, "holds": 0}, [pair.parts]))
    for _ in range(30):
        pair.step(0.25) if load == "update" else pair.run(0.25)
        pair.links[0].greet()
    assert max(wait for channel, wait in pair.wires[0].waits if channel == CONTROL) < 0.2, "the whole takes 6.7 s"
    if load == "parcel":
        assert torch.equal(pair.links[1].parcels["send model"].tensors([pair.parts])[0], pair.parts)
    else:
        assert pair.error() == 0 and pair.clock.now - pair.inbox.stamp[0] < 0.5


def test_sparse_updates_of_a_large_model_are_spread_over_the_steps(monkeypatch):
    pair, sent = Pair(monkeypatch, 100_000, every=10), []
    pair.step(0.02)
    for _ in range(40):
        before = pair.outbox.bytes
        pair.step()
        sent.append(pair.outbox.bytes - before)
    assert pair.inbox.messages in (4, 5) and pair.inbox.period == pytest.approx(10, rel=0.1)
    assert max(sent) < 0.11 * 800_000 and sum(sent) == pytest.approx(4 * 800_000, rel=0.01)
