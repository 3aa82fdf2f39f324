"""The part of the handshake in which ranks find their groups. It comes before they compare their settings."""

import secrets
from collections import defaultdict

from ..support.checks import has_shape
from .links.board import Card
from .membership.grouping import Grouping
from .rendezvous import Rendezvous


def find_grouping(rendezvous: Rendezvous, label: str) -> Grouping:
    """Ranks that give the same label form a group. This waits for all of them, or for one that knows."""
    rendezvous.board.fields["label"] = label

    def find(cards: dict[int, Card]) -> Grouping | None:
        groups = defaultdict(list, {label: [rendezvous.rank]})
        for rank, card in cards.items():
            if (known := _groups_on(card, rendezvous.size)) is not None:
                return Grouping(known)
            if not has_shape(card, {"label": str}):
                raise ValueError(_disagreement(rendezvous, f"the group of {label}", rank, "none"))
            groups[card["label"]].append(rank)
        return Grouping(groups.values()) if len(cards) + 1 == rendezvous.size else None

    grouping = rendezvous.wait_for(find, set(range(rendezvous.size)))
    rendezvous.board.fields["groups"] = grouping.groups
    return grouping


def meet_mates(rendezvous: Rendezvous) -> str:
    """Wait for the other ranks of this one's group. Return a name that they share, and that no earlier start had."""
    groups, fields = rendezvous.grouping.groups, rendezvous.board.fields
    first, *others = mates = rendezvous.grouping.group_of(rendezvous.rank)
    fields.update(groups=groups, name=secrets.token_hex(8) if rendezvous.rank == first else "")

    def find(cards: dict[int, Card]) -> str | None:
        for rank, card in cards.items():
            if card["stage"] == "running":  # It has yet to notice that this one has been restarted.
                continue
            if (theirs := _groups_on(card, rendezvous.size)) != groups and (theirs or card["digest"]):
                raise ValueError(_disagreement(rendezvous, f"the groups {groups}", rank, theirs or "none"))
            if rank == first and has_shape(card, {"name": str}):
                fields["name"] = card["name"]
        rendezvous.board.post(rendezvous.store)
        echoes = rendezvous.board.read(rendezvous.store, others).values()  # The name shows that they are new.
        is_known = fields["name"] and [card.get("name") for card in echoes] == [fields["name"]] * len(others)
        return fields["name"] if is_known else None

    return rendezvous.wait_for(find, set(mates))


def _groups_on(card: Card, size: int) -> list[list[int]] | None:
    is_whole = has_shape(card, {"groups": [[int]]}) and all(card["groups"])
    ranks = sorted(rank for group in card["groups"] for rank in group) if is_whole else []
    return card["groups"] if ranks == list(range(size)) else None


def _disagreement(rendezvous: Rendezvous, own: str, rank: int, theirs: object) -> str:
    return f"the ranks disagree on sync_within: rank {rendezvous.rank} has {own}, but rank {rank} has {theirs}"
