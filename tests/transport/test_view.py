import itertools
import random

import networkx as nx
import numpy as np
import pytest

from torch_asydagp import Topology
from torch_asydagp.transport import Patience
from torch_asydagp.transport.membership.grouping import Grouping
from torch_asydagp.transport.membership.heartbeat import Heartbeat
from torch_asydagp.transport.membership.roster import Phase, Roster
from torch_asydagp.transport.membership.view import repaired


def test_a_ring_that_loses_a_rank_needs_no_new_connection():
    graph = repaired(Topology.ring(4).to_networkx(), [1, 2, 3])
    assert sorted(graph.edges) == [(1, 2), (2, 1), (2, 3), (3, 2)]


@pytest.mark.parametrize("topology", [Topology.ring(9), Topology.star(9), Topology.random(9, 0.25)])
def test_repaired_graphs_are_strongly_connected_and_avoid_cut_links(topology):
    generator = random.Random(0)
    for size, _ in itertools.product(range(3, 10), range(10)):
        ranks = generator.sample(range(9), size)
        cut = {(ranks[0], ranks[1]), (ranks[1], ranks[0])}
        graph = repaired(topology.to_networkx(), ranks, cut)
        assert set(graph) == set(ranks) and nx.is_strongly_connected(graph)
        assert not cut & set(graph.edges)


def test_a_frame_does_not_grow_with_the_world_and_the_count_of_steps_still_spreads():
    sizes = []
    for size in (32, 1024):
        rosters = [Roster(rank, Grouping.consecutive(size), 1, Patience(30.0), range(size)) for rank in range(2)]
        rosters[0].tally.raise_to(np.arange(3 * size).reshape(3, size).tolist())
        sender, receiver = (Heartbeat(rosters[rank], 1 - rank) for rank in range(2))
        frames = [sender.write() for _ in range(size // 32 + 1)]
        for frame in frames:
            receiver.read(memoryview(frame))
        assert rosters[1].tally.totals == [sum(range(row * size, (row + 1) * size)) for row in range(3)]
        sizes.append({len(frame) for frame in frames[1:]})
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("rejoined", [True, False])
def test_a_rank_first_heard_of_when_it_trains_is_of_another_job_unless_it_was_given_this_ones_model(rejoined):
    patience = Patience(30.0)
    old, new = (
        Roster(0, Grouping.consecutive(3), 1, patience, [0, 1]),
        Roster(2, Grouping.consecutive(3), 1, patience, [2]),
    )
    old.announce("phase", Phase.TRAINING)
    old.announce_trained(500)
    if rejoined:
        new.join_running_job()
    new.announce("phase", Phase.TRAINING)
    new.announce_trained(520)
    old.merge(new.rows[[2]], 1, old.side())
    assert (old.left_behind_by, old.met_longer_job) == ((None, False) if rejoined else (1, True))


@pytest.mark.parametrize(
    ("awaited", "gives"), [([1, 2, 0], True), ([1, 0, None], True), ([1, 2, None], False), ([1, 2, 1], False)]
)
def test_a_rank_that_is_behind_gives_its_model_only_if_it_would_else_wait_in_a_circle(awaited, gives):
    rosters = [Roster(rank, Grouping.consecutive(3), 1, Patience(30.0), range(3)) for rank in range(3)]
    for rank, (roster, peer) in enumerate(zip(rosters, awaited, strict=True)):
        roster.announce("phase", Phase.TRAINING)
        roster.left_behind_by = peer
        rosters[0].merge(roster.rows[[rank]], rank, roster.side())
    assert rosters[0].may_give_model(0) == gives


def test_only_the_lowest_rank_floods_the_job_with_how_long_it_has_trained():
    rosters = [Roster(rank, Grouping.consecutive(2), 1, Patience(30.0), range(2)) for rank in range(2)]
    for roster in rosters:
        roster.announce_trained(100)
    assert [(roster.revision, roster.rows["trained"][roster.rank]) for roster in rosters] == [(1, 100), (0, 100)]
