"""Whatever a peer or the store holds, a rank complains and goes on."""

import collections
import copy
import json
import random
import struct
from unittest.mock import Mock

import pytest
import torch
import torch.distributed as dist

from tests.support import quadratic
from tests.support.harness import Job
from tests.transport.pair import Pair
from torch_asydagp import Topology
from torch_asydagp.support.checks import has_shape
from torch_asydagp.transport import Grouping, Message, Rendezvous, View, agree_in_one_process
from torch_asydagp.transport.gossip import Gossip, Topic
from torch_asydagp.transport.links import dialer
from torch_asydagp.transport.links.board import Board
from torch_asydagp.transport.links.key_exchange import KeyExchange
from torch_asydagp.transport.links.keys import TAMPERED
from torch_asydagp.transport.links.packets import Packet
from torch_asydagp.transport.links.parcel import Parcel
from torch_asydagp.transport.links.wire import BULK, CONTROL

ODD_VALUES = [None, True, -1, 1 << 70, 0.5, float("nan"), "", "x", [], [[]], [None], {}, {"0": None}]


def garble(generator, contents):
    at, contents = generator.randrange(len(contents)), bytearray(contents)
    way = generator.randrange(5)
    if way == 0:
        contents[at] ^= 1 << generator.randrange(8)
    elif way == 1:
        at = generator.randrange(min(len(contents), 160)) // 4 * 4
        contents[at : at + 8] = struct.pack("<q", generator.choice([-1, 0, 1, 1 << 31, 1 << 62, -(1 << 63)]))
    elif way == 2:
        del contents[at:]
    elif way == 3:
        contents += generator.randbytes(generator.choice([1, 8, 104, 112]))
    else:
        contents[at:] = generator.randbytes(len(contents) - at)
    return bytes(contents)


def distort(generator, value):
    """Replace or drop one member somewhere in JSON data."""
    if not (isinstance(value, dict | list) and value) or generator.random() < 0.15:
        return generator.choice(ODD_VALUES)
    value, key = value.copy(), generator.choice(list(value if isinstance(value, dict) else range(len(value))))
    if generator.random() < 0.2:
        del value[key]
    else:
        value[key] = distort(generator, value[key])
    return value


@pytest.mark.parametrize("bits", [pytest.param(None, marks=pytest.mark.soak), 4])
def test_fuzzed_frames_rosters_updates_and_parcels(monkeypatch, bits):
    generator, complaints = random.Random(bits), set()
    for _ in range(400):
        pair = Pair(monkeypatch, 20, bits=bits, size=3)
        pair.step()
        pair.wires[0].tamper = lambda _, contents: garble(generator, contents) if generator.random() < 0.4 else contents
        pair.rosters[0].announce("trained", 7)
        pair.links[0].offer(
            Parcel.pack({"kind": "model", "piece": 0, "id": 0, "running": True, "tally": [[1]]}, [pair.parts])
        )
        pair.step()
        complaints.add(pair.links[1].complaint)
        assert all(part.isfinite().all() for part in pair.inbox.decoder.read())
        pair.rosters[1].age(0.1)
        roster = pair.rosters[1]
        assert 1 in View.of(Topology.ring(3).to_networkx(), roster.membership(), roster.grouping, 1).graph
    assert len(complaints) > 15


def test_fuzzed_labels_are_refused_or_whole():
    generator, refused = random.Random(0), 0
    label = {"kind": "verdict", "facts": {}, "count": 1, "ranks": [0, 1], "number": 1, "repeats": "", "slice": 0}
    for _ in range(500):
        parcel = Parcel.pack(distort(generator, label))
        try:
            parcel.read_label()
        except ValueError:
            refused += 1
        else:
            assert parcel.label.keys() == label.keys() and type(parcel.label["count"]) is int
    assert refused > 400


def test_fuzzed_gossip_is_refused_or_of_its_topics_shape(monkeypatch):
    generator, outcomes, topic = random.Random(0), collections.Counter(), Topic("fuzzed", {"counts": [int]})
    entry = {"rank": 0, "topic": topic.name, "start": 1, "version": 3, "urgent": True, "value": {"counts": [1]}}
    for _ in range(300):
        pair = Pair(monkeypatch, 4)
        pair.links[0].offer(Parcel.pack({"kind": "gossip", "entries": [distort(generator, entry)]}))
        pair.run(0.005)
        (gossip := Gossip(pair.rosters[1])).spread({0: pair.links[1]})
        found = gossip.read(topic.name).values()
        assert all(type(count) is int for value in found for count in value["counts"])
        outcomes[bool(pair.links[1].complaint), len(found)] += 1
    assert outcomes[True, 0] > 200 and outcomes[False, 1] > 3 and not outcomes[True, 1]


def test_fuzzed_messages_of_finish_are_refused_or_usable():
    from torch_asydagp.job.consensus import outcome
    from torch_asydagp.job.consensus.averaging import Averaging

    _, opt = quadratic.make(0)
    report = {"steps": 1, "seconds": 0.0, "rate": 0.0, "idle": 0.0}
    report |= {"intent": 3, "epochs": 0.1, "counted_steps": 1, "counted_batches": 1, "lost_sets": []}
    ending = Averaging(
        opt._manager.stepper,
        opt._manager.shared.at_end(),
        lambda: report,
        Grouping.consecutive(1),
        {"weight": 1, "origin": 0},
    )
    generator, refused = random.Random(0), 0
    with torch.no_grad():
        verdict = agree_in_one_process({0: ending})
        question = Message({"ask": "move", "piece": 1}, verdict.tensors)
        for _ in range(300):
            asked, told = (Message(distort(generator, each.facts), each.tensors) for each in (question, verdict))
            if ending.form("question", asked.facts, 1, None) is not None and ending.is_sound(asked, None):
                ending.answer(asked)
            if ending.form("verdict", told.facts, 1, None) is not None:
                summary = ending.accept(told)
                outcome.unmet_sets(ending.facts, summary), outcome.lost_sets(ending.facts, summary)
                outcome.unlike_shapes(ending.facts)
            else:
                refused += 1
    assert ending.form("verdict", verdict.facts, 1, None) and refused > 200


def test_fuzzed_cards_are_passed_over_or_whole(monkeypatch):
    monkeypatch.setenv("ASYDAGP_SECRET", "ours")
    generator, store, counted = random.Random(0), dist.HashStore(), 0
    group = Mock(group_name="fuzzed", rank=lambda: 0, size=lambda: 2, get_group_store=lambda: store)
    meeting, other = Rendezvous(group, restarts_together=False), Board(1, 2, 1)
    name = meeting.board.name("card", 1)
    meeting.board.fields.update(digest="d", proposal=[1.0])
    calls = {"0": {"token": "t", "entries": {"a": "00"}}}
    whole = {"rank": 1, "process": "p", "stage": "running", "digest": "d", "proposal": [1.0], "seed": 1, "calls": calls}
    for tick in range(1500):
        card = {**whole, "tick": tick, "wants": [0], "calling": [0], **({"error": "e"} if tick % 7 == 0 else {})}
        raw = other.key.seal(name, json.dumps(distort(generator, card))).encode()
        meeting.store.set(other.key.slot(name), garble(generator, raw) if tick % 3 == 0 else raw)
        meeting.store.set("trace/1", garble(generator, b"1 realm running 0"))
        meeting.board.traces(meeting.store, [1])
        for found in meeting._current(meeting.board.read(meeting.store, [1])).values():
            counted += 1
            assert found["digest"] == "" or all(type(each) in (int, float) for each in found["proposal"])
            if has_shape(found, dialer._DIALLING):
                assert all(type(call["token"]) is str for call in found["calls"].values())
    assert 100 < counted < 1000


def test_a_fuzzed_key_exchange_ends_with_one_key_or_none():
    generator, ended = random.Random(0), 0
    for _ in range(200):
        ranks, keys = [KeyExchange(rank, 2) for rank in range(2)], {}
        for turn in range(8):
            card = json.loads(json.dumps(ranks[1 - (rank := turn % 2)].fields))
            card = distort(generator, card) if generator.random() < 0.4 else card
            if rank not in keys and (key := ranks[rank].advance({1 - rank: card})):
                keys[rank] = key.raw
        assert len(set(keys.values())) <= 1
        ended += len(keys) == 2
    assert 50 < ended < 200


def raw(channel, contents):
    def send(link):
        link.wire._spare[channel].append(Packet(4 << 20))
        link.wire.send(channel, contents(link))

    return send


def on_the_way(change):
    """The peer gets what `change(cipher, count, contents, ciphertext)` makes of the next frame."""

    def send(link):
        cipher = link.wire._cipher

        def encrypt(channel, count, contents, out):
            del cipher.encrypt
            size = cipher.encrypt(channel, count, contents, out)
            out[:size] = change(cipher, count, bytes(contents), bytes(out[:size]))
            return size

        cipher.encrypt = encrypt
        link.greet(insist=True)

    return send


def as_sent(channel=CONTROL, earlier=0, by_the_peer=False):
    def change(cipher, count, contents, ciphertext):
        sender = copy.copy(cipher)
        sender._side ^= by_the_peer
        sender.encrypt(channel, count - earlier, contents, memoryview(out := bytearray(ciphertext)))
        return out

    return on_the_way(change)


def piece(*sizes, text):
    return raw(BULK, lambda link: b"\1" + bytes(link._start - 1) + struct.pack("<3q", *sizes) + text)


ATTACKS = [
    ("a parcel's size is false", piece(1 << 50, 5, 0, text=b"12345")),
    ("a parcel's label is not JSON", piece(0, 5, 0, text=b"{nope")),
    ("a frame has no header", raw(CONTROL, lambda link: b"short")),
    ("a packet is longer than any of this job", raw(CONTROL, lambda link: bytes(3 << 20))),
    (TAMPERED, on_the_way(lambda *each: bytes([each[-1][0] ^ 1]) + each[-1][1:])),
    (TAMPERED, as_sent(earlier=1)),
    (TAMPERED, as_sent(channel=BULK)),
    (TAMPERED, as_sent(by_the_peer=True)),
]


@pytest.mark.processes
def test_a_rank_drops_a_link_that_brings_nonsense_or_was_tampered_with_and_makes_another_with_new_keys():
    def train(rank):
        x, opt = quadratic.make(rank)
        mesh = opt._manager.transport._mesh
        found, secrets = [], set()
        for _, attack in ATTACKS:
            dist.barrier()
            link = mesh.links[1 - rank]
            dist.barrier()
            if rank == 1:
                with mesh.lock:
                    attack(link)
            while mesh.links.get(1 - rank, link) is link or mesh.view.membership.active != {0, 1}:
                quadratic.step(rank, x, opt)
            quadratic.step(rank, x, opt)
            found.append(link.complaint)
            secrets.add(link.wire._cipher._shared)
        return quadratic.solve(rank, x, opt).complete, quadratic.values(x), found, secrets

    with Job(2, train) as job:
        complete, points, found, secrets = zip(*job.results(), strict=True)
    quadratic.assert_all_at(points, quadratic.optimum(range(2)))
    assert all(complete)
    assert found[0] == [complaint for complaint, _ in ATTACKS] and len(secrets[0]) == len(ATTACKS)
    for complaint in found[0]:
        assert any(
            f"dropped its link to rank 1, and will make another: {complaint}" in each for each in job.warnings[0]
        )
