"""What a consensus computes: the ranks' mean, moved into every rank's set."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from ...model.layout import is_finite
from ...model.stepper import Stepper
from ...support.checks import has_shape, name_ranks
from ...support.memory import fingerprint, overwrite
from ...transport import Grouping, Lead, Message
from .pieces import Pieces

_MOST_ROUNDS, _PLAIN_ROUNDS = 3000, 30
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-6}  # Relative to max(1, ||x||).
_REPORT: dict[str, Any] = dict.fromkeys(("seconds", "rate", "idle", "epochs", "distance", "gap", "norm"), float)
_REPORT |= dict.fromkeys(("steps", "intent", "counted_steps", "counted_batches"), int) | {"broken": [str]}
_ANSWERS = {"mean": {"weight": int, "fingerprint": int, "has_set": bool}, "move": _REPORT}


class Intent(IntEnum):
    """What a rank will do after a consensus."""

    GO_ON = 0
    STAY = 1  # It has come to a point of the script from which it cannot follow the asker.
    REGROUP = 2
    FINISH = 3


@dataclass(frozen=True)
class Summary:
    """What `finish()` returns: the same on all of `ranks`.

    Attributes:
        ranks: the ranks that agreed on these parameters.
        lost: the others. Their data and constraints do not count, and if they are still running beyond a
            network partition, they end with other parameters.
        steps: the steps that each of `ranks` took.
        epochs: the passes that each made over its loader, for those that trained on shared work.
        disagreement: the furthest that a rank's parameters were from the final ones.
        violation: the largest distance from the final parameters to a rank's set.
        tolerance: the bound that `violation` has to meet.
    """

    ranks: tuple[int, ...]
    lost: tuple[int, ...]
    steps: dict[int, int]
    epochs: dict[int, float]
    disagreement: float
    violation: float
    tolerance: float

    @property
    def complete(self) -> bool:
        """Whether every rank of the job is part of this result."""
        return not self.lost


class Averaging:
    """Both roles in the consensus. They average a vector like x, then the buffers, and then the untrained parameters.

    Those are often large and the same on all ranks already, and are then left out.
    The buffers go by each rank's `weight`. In the rest all ranks weigh the same, but for those with no weight.

    The mean is taken a piece at a time: a question asks for one piece, and brings the mean of the one before.
    Then the ranks are asked how they would move the result. If that is asked again, as piece 0, it brings a new x.
    Of x, a rank keeps only its own slice, unless it needs all of them joined: for its set, or to lead ranks with sets.
    What `report()` returns on each rank is in `facts` on all of them at the end.
    """

    def __init__(
        self,
        stepper: Stepper,
        shared: tuple[list[Tensor], list[Tensor]],
        report: Callable[[], dict[str, float]],
        grouping: Grouping,
        *,
        weight: int,
    ) -> None:
        self._stepper, self._report, self._grouping, self._weight = stepper, report, grouping, weight
        self.facts: dict[int, Any] = {}
        self._has_slice = stepper.place < len(stepper.lengths)
        place, (buffers, untrained) = stepper.place * self._has_slice, shared  # One without keeps the first.
        self._where = slice(start := sum(stepper.lengths[:place]), start + stepper.lengths[place])
        self._pieces, self._core = Pieces(stepper.lengths, place, buffers, untrained), 1 + len(buffers)
        self.result = [
            stepper.layout.zeros(stepper.lengths[place]),
            *map(_room_for, self._pieces.others[: len(buffers)]),
        ]
        self._own = [stepper.state.x if self._has_slice else self.result[0], *self._pieces.others]
        self._own_pieces, self._fingerprint = self._pieces.cut(self._own), fingerprint(self._own[self._core :])
        self._core_pieces = len(self._pieces.cut(self._own[: self._core]))
        self._joined = self.result[0] if len(stepper.lengths) == 1 else None
        if stepper.regions:
            self._keep_all_slices()

    def lead(self) -> Lead:
        total, piece, pieces = Message({}, []), 0, self._core_pieces
        while piece < pieces:
            total = yield Message({"ask": "mean", "piece": piece}, total.tensors)
            kinds = {(self._grouping.place[int(rank)], facts["fingerprint"]) for rank, facts in total.facts.items()}
            if len(kinds) > len(dict(kinds)):
                pieces = len(self._own_pieces)
            if any(facts["has_set"] for facts in total.facts.values()):
                self._keep_all_slices()
            piece += 1
        total = yield Message({"ask": "move", "piece": pieces}, total.tensors)
        # Accelerated descent on the mean squared distance to the sets, whose gradient is minus the mean move.
        x = ahead = self._joined.clone() if total.tensors and self._joined is not None else self.result[0]
        streak = 0
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            violation = max(facts["distance"] for facts in total.facts.values())
            tolerance = _tolerance(x.dtype, self._longest(total.facts, "norm"))
            if not violation > tolerance or not total.tensors or self._joined is None or not rounds_left:
                break
            involved = max(1, sum(facts["distance"] > 0 for facts in total.facts.values()))
            move = total.tensors[0].to(x.device) / len(total.facts)
            if move.norm().item() < 1e-6 * violation / len(total.facts):
                break  # The sets' pulls are in balance.
            # A longer move is exact when the ranks that object share one set. Momentum may carry far past the sets.
            is_early = rounds_left >= _MOST_ROUNDS - _PLAIN_ROUNDS
            new = ahead + move * (len(total.facts) / involved if is_early else 1)
            streak = 0 if is_early or torch.dot(move, new - x) < 0 else streak + 1
            x, ahead = new, new + max(0, streak - 1) / (streak + 2) * (new - x)
            total = yield Message({"ask": "move", "piece": 0}, [ahead])
        return Message({"ranks": total.facts, "tolerance": tolerance}, self.result)

    def answer(self, question: Message) -> Message:
        ask, piece = question.facts["ask"], question.facts["piece"]
        if piece > self._core_pieces and len(self.result) == self._core:
            self.result += map(_room_for, self._own[self._core :])
        elif (ask, piece) == ("mean", 0):
            del self.result[self._core :]
        if piece:
            rooms = self._pieces.cut(self.result, self._joined)[piece - 1].tensors
            for room, values in zip(rooms, question.tensors, strict=True):
                room.copy_(values)
        elif ask == "move" and self._joined is None:
            self.result[0].copy_(question.tensors[0][self._where])
        elif ask == "move" and self._joined is not None:
            self._joined.copy_(question.tensors[0])
        if ask == "move":
            return self._answer_move()
        facts = {"weight": self._weight, "fingerprint": self._fingerprint, "has_set": bool(self._stepper.regions)}
        place, _, tensors = self._own_pieces[piece]
        return Message(facts, tensors if place == self._stepper.place else [])

    def add(self, question: Message, total: Message, reply: Message) -> Message:
        facts = total.facts | reply.facts
        if question.facts["ask"] == "move":
            moves = [tensor.to(self._own[0].device) for tensor in (*total.tensors, *reply.tensors)]
            return Message(facts, [sum(moves[1:], moves[0])] if moves else [])
        if not (total.tensors and reply.tensors):
            return Message(facts, total.tensors or reply.tensors)
        everyone, repliers = (self._holders(question, each) for each in (facts, reply.facts))
        piece, even = question.facts["piece"], _share(repliers, everyone, bool)
        shares = [_share(repliers, everyone, int) if piece < self._core_pieces else even] * len(total.tensors)
        if self._own_pieces[piece].starts_with_x:
            shares[0] = even
        return Message(facts, [_mean(*each) for each in zip(total.tensors, reply.tensors, shares, strict=True)])

    def form(self, kind: str, facts: Any, count: int, question: Message | None) -> Sequence[Tensor] | None:
        if kind == "verdict":
            is_whole = has_shape(facts, {"ranks": {str: _REPORT}, "tolerance": float}) and self._are_ranks(
                facts["ranks"]
            )
            return self._own[:count] if is_whole and count in (0, self._core, len(self._own)) else None
        joined = [torch.empty(sum(self._stepper.lengths), dtype=self._own[0].dtype, device="meta")]
        if question is None:
            pieces = {"mean": range(len(self._own_pieces)), "move": (0, self._core_pieces, len(self._own_pieces))}
            if not (has_shape(facts, {"ask": str, "piece": int}) and facts["piece"] in pieces.get(facts["ask"], ())):
                return None
            like = self._own_pieces[facts["piece"] - 1].tensors if facts["piece"] else joined[: facts["ask"] == "move"]
        elif not (has_shape(facts, {str: _ANSWERS[question.facts["ask"]]}) and self._are_ranks(facts)):
            return None
        elif question.facts["ask"] == "mean":
            like = self._own_pieces[question.facts["piece"]].tensors if self._holders(question, facts) else []
        else:
            like = joined[:count]
        return like if count == len(like) else None

    def is_sound(self, message: Message, question: Message | None) -> bool:
        """x must be finite. A buffer need not be."""
        piece = message.facts.get("piece", 0) - 1 if question is None else question.facts["piece"]
        is_move = question is not None and question.facts["ask"] == "move"
        is_of_x = is_move or piece < 0 or self._own_pieces[piece].starts_with_x
        return not is_of_x or is_finite(*message.tensors[:1])

    def is_last(self, verdict: Message) -> bool:
        return all(facts["intent"] == Intent.FINISH for facts in verdict.facts["ranks"].values())

    def _keep_all_slices(self) -> None:
        if self._joined is None:
            self._joined = self._stepper.layout.zeros(sum(self._stepper.lengths))
            self.result[0] = self._joined[self._where]

    def _answer_move(self) -> Message:
        asked, moves, distance, broken = self._joined, [], 0.0, list[str]()
        if self._stepper.regions:
            assert asked is not None
            nearest, broken = self._stepper.nearest(asked, tolerance := _tolerance(asked.dtype, asked.norm().item()))
            distance = max(_distance(nearest, asked), 2 * tolerance * bool(broken))
            moves = [nearest - asked] if distance else []
        if not math.isfinite(distance):
            raise FloatingPointError("the constraint returned NaN or infinite values")
        facts = {
            **self._report(),
            "distance": distance,
            "gap": _distance(self._own[0], self.result[0]) * self._has_slice,
            "norm": self.result[0].norm().item() * self._has_slice,
            "broken": [text[:200] for text in broken[:8]],
        }
        return Message(facts, moves)

    def _holders(self, question: Message, facts: Mapping[str, Any]) -> list[Any]:
        """Return the facts of those ranks that hold the piece asked for."""
        place = self._own_pieces[question.facts["piece"]].place
        return [each for rank, each in facts.items() if self._grouping.place[int(rank)] == place]

    def _longest(self, facts: Mapping[Any, Any], name: str) -> float:
        """Return the longest of the nodes' vectors, given their slices' lengths under `name`."""
        lengths = [0.0] * len(self._grouping.groups)
        for rank, each in facts.items():
            node = self._grouping.node[int(rank)]
            lengths[node] = math.hypot(lengths[node], each[name])
        return max(lengths)

    def _are_ranks(self, names: Collection[str]) -> bool:
        return bool(names) and set(names) <= set(map(str, range(len(self._grouping.node))))

    def accept(self, verdict: Message) -> Summary:
        for own, agreed in zip(self._own, verdict.tensors, strict=False):
            overwrite(own, agreed)
        self._stepper.scatter()
        facts = self.facts = dict(sorted((int(rank), item) for rank, item in verdict.facts["ranks"].items()))
        return Summary(
            ranks=tuple(facts),
            lost=tuple(rank for rank in range(len(self._grouping.node)) if rank not in facts),
            steps={rank: item["steps"] for rank, item in facts.items()},
            epochs={rank: item["epochs"] for rank, item in facts.items() if item["epochs"] >= 0},
            disagreement=self._longest(facts, "gap"),
            violation=max(item["distance"] for item in facts.values()),
            tolerance=verdict.facts["tolerance"],
        )

    def ranks_that(self, *intents: Intent) -> list[int]:
        return [rank for rank, facts in self.facts.items() if facts["intent"] in intents]

    def conflict(self, summary: Summary) -> str:
        """Return what keeps the accepted result from meeting every constraint, or nothing."""
        if summary.violation <= summary.tolerance:
            return ""
        unmet = {rank: each["broken"] for rank, each in self.facts.items() if not each["distance"] <= summary.tolerance}
        broken = "".join(f". On rank {rank}, {text}" for rank, texts in unmet.items() for text in texts)
        return (
            f"the constraints of {name_ranks(unmet)} cannot all hold: their sets do not intersect, or barely. The "
            f"closest compromise, which all ranks now hold, is {summary.violation:.3g} from one of them "
            f"(tolerance {summary.tolerance:.1g}){broken}"
        )


def weight_after(steps: int) -> int:
    """BatchNorm's statistics span a rank's last ten steps or so. On a rank with few, they describe an older model.

    Later all ranks weigh the same again, since their data may differ.
    """
    return min(max(steps, 10), 100)


def _share(some: Sequence[Any], everyone: Sequence[Any], counted_as: type[int]) -> float:
    theirs, whole = (sum(counted_as(each["weight"]) for each in part) for part in (some, everyone))
    return theirs / whole if whole else len(some) / len(everyone)


def _room_for(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def _distance(one: Tensor, other: Tensor) -> float:
    """A stretch at a time, since the difference would take as much memory as the model."""
    pairs = () if one is other else zip(one.split(1 << 22), other.split(1 << 22), strict=True)
    return math.hypot(*(torch.dist(*pair).item() for pair in pairs))


def _tolerance(dtype: torch.dtype, norm: float) -> float:
    return _TOLERANCES[dtype] * max(1.0, norm)


def _mean(own: Tensor, theirs: Tensor, share: float) -> Tensor:
    """A running mean keeps a value that all ranks share exactly as it is. Counters, and masks' infinities, stay."""
    if not own.is_floating_point():
        return own
    mean = torch.lerp(own, theirs.to(own.device), share)
    return mean if math.isfinite(mean.sum().item()) else torch.where(mean.isfinite(), mean, own)
