"""What `finish()` computes: the ranks' mean, moved into every rank's set."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model.regions import project_all
from ..model.shared import Shared
from ..model.stepper import Stepper
from ..support.memory import overwrite
from ..transport import Lead, Message

_MOST_ROUNDS = 3000
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-6}  # Relative to max(1, ||x||).


@dataclass(frozen=True)
class Summary:
    """What `finish()` returns: the same on all of `ranks`.

    Attributes:
        ranks: the ranks that agreed on these parameters.
        lost: the others. Their data and constraints do not count, and if they are still running beyond a
            network partition, they end with other parameters.
        steps: the steps that each of `ranks` took.
        disagreement: the furthest that a rank's parameters were from the final ones.
        violation: the largest distance from the final parameters to a rank's set.
        tolerance: the bound that `violation` has to meet.
    """

    ranks: tuple[int, ...]
    lost: tuple[int, ...]
    steps: dict[int, int]
    disagreement: float
    violation: float
    tolerance: float

    @property
    def complete(self) -> bool:
        """Whether every rank of the job is part of this result."""
        return not self.lost


class Ending:
    """Both roles in the agreement. A message's tensors are a vector like x, then the buffers, and then the
    untrained parameters. Those are often large and the same on all ranks already, and are then left out.

    What `report()` returns on each rank, which includes its "steps", is in `facts` on all of them at the end.
    """

    def __init__(
        self, stepper: Stepper, shared: Shared, report: Callable[[], dict[str, float]], *, counts: bool
    ) -> None:
        self._stepper, self._report, self._counts = stepper, report, counts
        self.facts: dict[int, Any] = {}
        buffers, untrained = shared.at_end()
        self.own = [stepper.state.x, *buffers, *untrained]
        self._core, self._fingerprint = 1 + len(buffers), _fingerprint(untrained)

    def lead(self) -> Lead:
        base = [tensor.clone() for tensor in self.own[: self._core]]
        total = yield Message({"ask": "difference"}, base)
        if len({facts["fingerprint"] for facts in total.facts.values()}) > 1:
            base = [tensor.clone() for tensor in self.own]
            total = yield Message({"ask": "difference"}, base)
        if not (counted := sum(facts["counts"] for facts in total.facts.values())):
            total = yield Message({"ask": "difference", "all": True}, base)
            counted = len(total.facts)
        # Differences from one rank's values keep a value that all ranks share exactly as it is.
        x, *buffers = (
            value + change / counted if value.is_floating_point() else value
            for value, change in zip(base, total.tensors, strict=True)
        )
        # Accelerated descent on the mean squared distance to the sets, whose gradient is minus the mean move.
        ahead, streak = x, 0
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            total = yield Message({"ask": "move"}, [ahead])
            violation = max(facts["distance"] for facts in total.facts.values())
            tolerance = _TOLERANCES[x.dtype] * max(1.0, ahead.norm().item())
            involved = max(1, sum(facts["distance"] > 0 for facts in total.facts.values()))
            move = total.tensors[0] / len(total.facts)
            balanced = move.norm().item() < 1e-6 * violation / len(total.facts)
            if not violation > tolerance or balanced or not rounds_left:
                break
            # The first move is exact when the ranks that object share one set.
            new = ahead + move * (len(total.facts) / involved if rounds_left == _MOST_ROUNDS - 1 else 1)
            streak = 0 if torch.dot(move, new - x) < 0 else streak + 1
            x, ahead = new, new + max(0, streak - 1) / (streak + 2) * (new - x)
        return Message({"ranks": total.facts, "tolerance": tolerance}, [ahead, *buffers])

    def answer(self, question: Message) -> Message:
        asked = [tensor.to(own.device) for tensor, own in zip(question.tensors, self.own, strict=False)]
        parts = [torch.zeros_like(tensor) for tensor in asked]
        if question.facts["ask"] == "move":
            parts[0] = project_all(self._stepper.regions, asked[0]).sub_(asked[0])
            if not parts[0].isfinite().all():
                raise FloatingPointError("the constraint returned NaN or infinite values")
            gap = (self.own[0] - asked[0]).norm().item()
            return Message({**self._report(), "distance": parts[0].norm().item(), "gap": gap}, parts)
        if self._counts or "all" in question.facts:
            for part, own, base in zip(parts, self.own, asked, strict=False):
                if own.is_floating_point():
                    torch.sub(own, base, out=part).nan_to_num_(0.0, 0.0, 0.0)  # Masks may hold infinities.
        return Message({"counts": self._counts, "fingerprint": self._fingerprint}, parts)

    def alone(self) -> Message:
        lead = self.lead()
        question = next(lead)
        try:
            while True:
                reply = self.answer(question)
                question = lead.send(Message({"0": reply.facts}, reply.tensors))
        except StopIteration as end:
            return end.value

    def accept(self, verdict: Message, size: int) -> Summary:
        for own, agreed in zip(self.own, verdict.tensors, strict=False):
            overwrite(own, agreed)
        self._stepper.scatter()
        facts = self.facts = dict(sorted((int(rank), item) for rank, item in verdict.facts["ranks"].items()))
        return Summary(
            ranks=tuple(facts),
            lost=tuple(rank for rank in range(size) if rank not in facts),
            steps={rank: item["steps"] for rank, item in facts.items()},
            disagreement=max(item["gap"] for item in facts.values()),
            violation=max(item["distance"] for item in facts.values()),
            tolerance=verdict.facts["tolerance"],
        )


def _fingerprint(tensors: Sequence[Tensor]) -> int:
    total = 0
    for tensor in filter(torch.numel, tensors):
        total = zlib.crc32(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data, total)
    return total
