"""What a consensus computes: the ranks' mean, moved into every rank's set."""

import math
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...model.layout import is_finite
from ...model.shared import Lasting
from ...model.stepper import Stepper
from ...support.checks import has_shape
from ...support.memory import fingerprint, overwrite
from ...transport import Grouping, Lead, Message
from .pieces import Pieces
from .summary import Intent, Summary
from .weighing import blend, shares

_MOST_ROUNDS, _PLAIN_ROUNDS = 3000, 30
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-6}  # Relative to max(1, ||x||).
_REPORT: dict[str, Any] = dict.fromkeys(("seconds", "rate", "idle", "epochs", "distance", "gap", "norm"), float)
_REPORT |= dict.fromkeys(("steps", "intent", "counted_steps", "counted_batches"), int) | {"broken": [str]}
_REPORT |= {"lost_sets": [int], "changes": {str: str}}
_ANSWERS = {"mean": {"weight": int, "origin": int, "share": float, "fingerprint": int, "has_set": bool}}
_ANSWERS |= {"move": _REPORT, "shapes": {"shapes": int}, "x alone": {"shapes": int}}
_X_ALONE = Lasting([], [], set(), {})


class Averaging:
    """Both roles in the consensus. They average a vector like x, then the buffers, and then the untrained parameters.

    Those are often large and the same on all ranks already, and are then left out.
    All but x is left out if its shapes differ between the ranks. A rank counts by its `standing`; see `weighing`.

    The mean is taken a piece at a time: a question asks for one piece, and brings the mean of the one before.
    Then the ranks are asked how they would move the result. If that is asked again, as piece 0, it brings a new x.
    Of x, a rank keeps only its own slice, unless it needs all of them joined: for its set, or to lead ranks with sets.
    What `report()` returns on each rank is in `facts` on all of them at the end.
    """

    def __init__(
        self,
        stepper: Stepper,
        lasting: Lasting,
        report: Callable[[], Any],
        grouping: Grouping,
        standing: dict[str, float],
    ) -> None:
        self._stepper, self._report, self._grouping, self._standing = stepper, report, grouping, standing
        self.facts: dict[int, Any] = {}
        self._has_slice = stepper.place < len(stepper.lengths)
        self._place = place = stepper.place * self._has_slice  # One without keeps the first.
        self._where = slice(start := sum(stepper.lengths[:place]), start + stepper.lengths[place])
        self._lasting, self.result = lasting, [stepper.layout.zeros(stepper.lengths[place])]
        self._joined = self.result[0] if len(stepper.lengths) == 1 else None
        if stepper.regions:
            self._keep_all_slices()
        self._laid_out: Lasting | None = None
        self._lay_out(lasting)

    def lead(self) -> Lead:
        total = yield Message({"ask": "shapes", "piece": 0}, [])
        if len({facts["shapes"] for facts in total.facts.values()}) > 1:
            yield Message({"ask": "x alone", "piece": 0}, [])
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
        if ask in ("shapes", "x alone"):
            self._lay_out(self._lasting if ask == "shapes" else _X_ALONE)
            return Message({"shapes": zlib.crc32(str(self._lasting.changes).encode())}, [])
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
        facts = {**self._standing, "fingerprint": self._fingerprint, "has_set": bool(self._stepper.regions)}
        place, *_, tensors = self._own_pieces[piece]
        return Message(facts, tensors if place == self._stepper.place else [])

    def add(self, question: Message, total: Message, reply: Message) -> Message:
        facts = total.facts | reply.facts
        if question.facts["ask"] == "move":
            moves = [tensor.to(self._own[0].device) for tensor in (*total.tensors, *reply.tensors)]
            return Message(facts, [sum(moves[1:], moves[0])] if moves else [])
        if not (total.tensors and reply.tensors):
            return Message(facts, total.tensors or reply.tensors)
        even, weighted, picked = shares(*(self._holders(question, each) for each in (reply.facts, facts)))
        piece = self._own_pieces[index := question.facts["piece"]]
        own = [(weighted if index < self._core_pieces else even) if is_mean else picked for is_mean in piece.are_means]
        own[0] = even if piece.starts_with_x else own[0]
        return Message(facts, list(map(blend, total.tensors, reply.tensors, own)))

    def form(self, kind: str, facts: Any, count: int, question: Message | None) -> Sequence[Tensor] | None:
        if kind == "verdict":
            is_whole = has_shape(facts, {"ranks": {str: _REPORT}, "tolerance": float}) and self._are_ranks(
                facts["ranks"]
            )
            return self._own[:count] if is_whole and count in (0, self._core, len(self._own)) else None
        joined = [torch.empty(sum(self._stepper.lengths), dtype=self._own[0].dtype, device="meta")]
        if question is None:
            pieces = {"mean": range(len(self._own_pieces)), "move": (0, self._core_pieces, len(self._own_pieces))}
            pieces |= {"shapes": (0,), "x alone": (0,)}
            if not (has_shape(facts, {"ask": str, "piece": int}) and facts["piece"] in pieces.get(facts["ask"], ())):
                return None
            like = self._own_pieces[facts["piece"] - 1].tensors if facts["piece"] else joined[: facts["ask"] == "move"]
        elif not (has_shape(facts, {str: _ANSWERS[question.facts["ask"]]}) and self._are_ranks(facts)):
            return None
        elif question.facts["ask"] == "mean":
            like = self._own_pieces[question.facts["piece"]].tensors if self._holders(question, facts) else []
        else:
            like = joined[: count * (question.facts["ask"] == "move")]
        return like if count == len(like) else None

    def is_sound(self, message: Message, question: Message | None) -> bool:
        """x must be finite. A buffer need not be."""
        piece = message.facts.get("piece", 0) - 1 if question is None else question.facts["piece"]
        is_move = question is not None and question.facts["ask"] == "move"
        is_of_x = is_move or piece < 0 or self._own_pieces[piece].starts_with_x
        return not is_of_x or is_finite(*message.tensors[:1])

    def is_last(self, verdict: Message) -> bool:
        return all(facts["intent"] == Intent.FINISH for facts in verdict.facts["ranks"].values())

    def _lay_out(self, lasting: Lasting) -> None:
        if lasting is not self._laid_out:
            self._laid_out, self._core = lasting, 1 + len(lasting.buffers)
            self._pieces = Pieces(self._stepper.lengths, self._place, lasting)
            self.result[1:] = map(_room_for, self._pieces.others[: len(lasting.buffers)])
            self._own = [self._stepper.state.x if self._has_slice else self.result[0], *self._pieces.others]
            self._own_pieces, self._fingerprint = self._pieces.cut(self._own), fingerprint(self._own[self._core :])
            self._core_pieces = len(self._pieces.cut(self._own[: self._core]))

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
            "changes": dict(list(self._lasting.changes.items())[:100]) if self._laid_out is _X_ALONE else {},
        }
        return Message(facts, moves)

    def _holders(self, question: Message, facts: Mapping[str, Any]) -> dict[str, Any]:
        """Return the facts of those ranks that hold the piece asked for."""
        place = self._own_pieces[question.facts["piece"]].place
        return {rank: each for rank, each in facts.items() if self._grouping.place[int(rank)] == place}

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


def _room_for(tensor: Tensor) -> Tensor:
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def _distance(one: Tensor, other: Tensor) -> float:
    """A stretch at a time, since the difference would take as much memory as the model."""
    pairs = () if one is other else zip(one.split(1 << 22), other.split(1 << 22), strict=True)
    return math.hypot(*(torch.dist(*pair).item() for pair in pairs))


def _tolerance(dtype: torch.dtype, norm: float) -> float:
    return _TOLERANCES[dtype] * max(1.0, norm)
