"""The part of the handshake in which ranks find their groups. It comes before they compare their settings."""

import secrets
from collections import defaultdict

from ..support.checks import has_shape
from .handshake import Meeting
from .links.board import Card
from .membership.grouping import Grouping


def find_grouping(meeting: Meeting, label: str) -> Grouping:
    """Ranks that give the same label form a group. This waits for all of them, or for one that knows."""
    meeting.board.fields["label"] = label

    def find(cards: dict[int, Card]) -> Grouping | None:
        groups = defaultdict(list, {label: [meeting.rank]})
        for rank, card in cards.items():
            if (known := _groups_on(card, meeting.size)) is not None:
                return Grouping(known)
            if not has_shape(card, {"label": str}):
                raise ValueError(_disagreement(meeting, f"the group of {label}", rank, "none"))
            groups[card["label"]].append(rank)
        return Grouping(groups.values()) if len(cards) + 1 == meeting.size else None

    grouping = meeting.wait_for(find, set(range(meeting.size)))
    meeting.board.fields["groups"] = grouping.groups
    return grouping


def meet_mates(meeting: Meeting) -> str:
    """Wait for the other ranks of this one's group. Return a name that they share, and that no earlier start had."""
    groups, fields = meeting.grouping.groups, meeting.board.fields
    first, *others = mates = meeting.grouping.group_of(meeting.rank)
    fields.update(groups=groups, name=secrets.token_hex(8) if meeting.rank == first else "")

    def find(cards: dict[int, Card]) -> str | None:
        for rank, card in cards.items():
            if card["stage"] == "running":  # It has yet to notice that this one has been restarted.
                continue
            if (theirs := _groups_on(card, meeting.size)) != groups and (theirs or card["digest"]):
                raise ValueError(_disagreement(meeting, f"the groups {groups}", rank, theirs or "none"))
            if rank == first and has_shape(card, {"name": str}):
                fields["name"] = card["name"]
        meeting.board.post(meeting.store)
        echoes = meeting.board.read(meeting.store, others).values()  # The name shows that they are new.
        is_known = fields["name"] and [card.get("name") for card in echoes] == [fields["name"]] * len(others)
        return fields["name"] if is_known else None

    return meeting.wait_for(find, set(mates))


def _groups_on(card: Card, size: int) -> list[list[int]] | None:
    is_whole = has_shape(card, {"groups": [[int]]}) and all(card["groups"])
    ranks = sorted(rank for group in card["groups"] for rank in group) if is_whole else []
    return card["groups"] if ranks == list(range(size)) else None


def _disagreement(meeting: Meeting, own: str, rank: int, theirs: object) -> str:
    return f"the ranks disagree on sync_within: rank {meeting.rank} has {own}, but rank {rank} has {theirs}"
