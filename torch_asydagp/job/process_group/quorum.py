"""Who the members are after a sync, from what each rank has offered to it."""

from collections import Counter
from typing import Any, NamedTuple

from ...transport import Topic

# A member's world is its count of syncs, and then the members. A rank that is outside has none, and `wants` to be
# admitted at some place, with its `mates`. `start` counts its process's starts.
STATUS = Topic("status", {"world": [int], "wants": str, "mates": [int], "start": int})
OFFER = {"call": str, "data": str, "calls": int, **STATUS.shape}
ADMIT = "admit"


class Quorum(NamedTuple):
    """`calls` are those of the ranks that were members before, and `starts` those of all members."""

    members: list[int]
    syncs: int
    calls: dict[int, str]
    starts: dict[int, int]


def settle(offers: dict[int, Any]) -> Quorum:
    """Where a partition has healed, the larger side prevails, or else the one that has gone further."""
    worlds = Counter(tuple(offer["world"]) for offer in offers.values() if offer["world"])
    world = list(max(worlds, key=lambda each: (worlds[each], each), default=[0]))
    calls = {rank: offer["call"] for rank, offer in offers.items() if offer["world"] == world}
    kind, _, place = min(calls.values(), default="").partition(" ")
    members = set(calls)
    if kind == ADMIT and len(set(calls.values())) == 1 and world[1] in calls:
        members |= waiting({rank: offer for rank, offer in offers.items() if not offer["world"]}, place)
    return Quorum(sorted(members), world[0] + 1, calls, {rank: offers[rank]["start"] for rank in members})


def waiting(statuses: dict[int, Any], place: str | None) -> set[int]:
    """Return the ranks that wait at this place, or at any, with all of their mates."""
    ranks = {rank for rank, each in statuses.items() if each["wants"] and place in (None, each["wants"])}
    return {rank for rank in ranks if ranks.issuperset(statuses[rank]["mates"])}
