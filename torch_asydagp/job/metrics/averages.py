"""Values of all the ranks, for logging with no waiting."""

import json
import numbers
from collections import Counter
from typing import Any

from torch import Tensor

from ...transport import Topic
from ..progress import Progress

_LATEST, _SUMS = Topic("latest", {str: float}), Topic("sums", {"additions": int, "sums": {str: float}})
_MOST_NAMES, _LONGEST_NAME = 100, 200


class Averages:
    """Every rank's latest value of a name."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._own = progress, dict[str, float]()

    def average(self, name: str, value: Any) -> float:
        if not isinstance(name, str) or not name:
            raise TypeError(f"average() takes a name and then a value, got the name {name!r}")
        value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        if not isinstance(value, numbers.Real):
            raise TypeError(f"the value of {name} must be one number, got {value!r}")
        own = {**self._own, name: float(value)}
        if (transport := self._progress.transport) is not None:
            if len(own) > _MOST_NAMES or len(json.dumps(name)) > _LONGEST_NAME:
                raise ValueError(
                    f"there is room for {_MOST_NAMES} names of {_LONGEST_NAME} characters, not for {name!r}"
                )
            transport.post(_LATEST, own, urgent=False)
        self._own = own
        return self._mean(name)

    def stats(self) -> dict[str, float]:
        return {f"average/{name}": self._mean(name) for name in self._own}

    def _mean(self, name: str) -> float:
        values = [self._own[name]]
        if (transport := self._progress.transport) is not None:
            live = transport.view.membership.active | {transport.rank}
            posts = sorted(transport.posts(_LATEST).items())
            values = [post[name] for rank, post in posts if rank in live and name in post] or values
        return sum(values) / len(values)


class Sums:
    """Sums over the whole job. Each addition counts exactly once, though another rank's comes a moment late."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._additions = progress, 0
        self._own: Counter[str] = Counter()
        self._counted: dict[int, Any] = {}
        self._others: Counter[str] = Counter()

    def add(self, **values: float) -> None:
        self._additions += 1
        self._own.update({name: float(value) for name, value in values.items()})
        if (transport := self._progress.transport) is not None:
            transport.post(_SUMS, {"additions": self._additions, "sums": dict(self._own)}, urgent=False)

    def totals(self) -> Counter[str]:
        transport = self._progress.transport
        for rank, post in ({} if transport is None else transport.posts(_SUMS)).items():
            if transport is not None and rank != transport.rank and post is not (before := self._counted.get(rank)):
                self._others.update(post["sums"])
                if before is not None and before["additions"] <= post["additions"]:  # Or it has been restarted.
                    self._others.subtract(before["sums"])
                self._counted[rank] = post
        totals = self._own.copy()
        totals.update(self._others)
        return totals
