"""What is wrong with the model that the ranks have agreed on. `facts` are their reports, by rank."""

from collections.abc import Mapping
from typing import Any

from ...support.checks import name_ranks
from ..metrics.notices import RankLostError
from .summary import Summary

Facts = Mapping[int, Any]


def unmet_sets(facts: Facts, summary: Summary) -> RuntimeError | None:
    if summary.violation <= summary.tolerance:
        return None
    unmet = {rank: each["broken"] for rank, each in facts.items() if not each["distance"] <= summary.tolerance}
    broken = "".join(f". On rank {rank}, {text}" for rank, texts in unmet.items() for text in texts)
    return RuntimeError(
        f"the constraints of {name_ranks(unmet)} cannot all hold: their sets do not intersect, or barely. The "
        f"closest compromise, which all ranks now hold, is {summary.violation:.3g} from one of them "
        f"(tolerance {summary.tolerance:.1g}){broken}"
    )


def lost_sets(facts: Facts, summary: Summary) -> RankLostError | None:
    if not (ranks := {rank for each in facts.values() for rank in each["lost_sets"]}.intersection(summary.lost)):
        return None
    error = RankLostError(
        f"the result may break the constraint of the lost {name_ranks(ranks)}. It is that of "
        f"{name_ranks(summary.ranks)} alone, and can still be saved. To accept such a result, pass on_lost='continue'"
    )
    error.ranks, error.summary = tuple(sorted(ranks)), summary
    return error


def unlike_shapes(facts: Facts) -> RuntimeError | None:
    for name in sorted({name for each in facts.values() for name in each["changes"]}):
        kinds = {each["changes"].get(name, "what it had at the start"): rank for rank, each in facts.items()}
        if len(kinds) > 1:
            found = ", and ".join(f"on rank {rank} {kind}" for kind, rank in list(kinds.items())[:2])
            return RuntimeError(
                f"the ranks have agreed on the trained parameters alone, since {name} has {found}. "
                "Change a buffer on every rank, or register it with persistent=False"
            )
    if any(each["changes"] for each in facts.values()):
        return RuntimeError("the ranks have agreed on the trained parameters alone, since their buffers' shapes differ")
    return None
