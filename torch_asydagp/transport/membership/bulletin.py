"""What each rank has last posted for all the others. It spreads with nobody waiting, and may skip versions."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

from ...support.checks import has_shape

_POST = {"rank": int, "start": int, "version": int, "values": {str: float}, "used": str}
_MOST_VALUES, _LONGEST_NAME = 100, 200


class Bulletin:
    """A post holds named numbers, and as hexadecimal bits the parameters that the rank has gradients for.

    Attributes:
        revision: it grows with every change of a post.
    """

    def __init__(self, rank: int, size: int) -> None:
        self._rank, self._size, self.revision = rank, size, 0
        self.posts: Mapping[int, Mapping[str, Any]] = {}  # Any change makes new dicts, so reading needs no lock.

    def post_value(self, start: int, name: str, value: float) -> None:
        """`start` counts this rank's starts, so that a restarted rank's posts replace its old ones."""
        values = {**self._own()["values"], name: value}
        if len(values) > _MOST_VALUES or len(json.dumps(name)) > _LONGEST_NAME:
            raise ValueError(f"there is room for {_MOST_VALUES} names of {_LONGEST_NAME} characters, not for {name!r}")
        self._post(start, values=values)

    def post_used(self, start: int, bits: int) -> None:
        self._post(start, used=f"{bits:x}")

    def merge(self, posts: Iterable[Mapping[str, Any]]) -> None:
        """Take in a peer's, or raise ValueError."""
        for post in posts:
            if not (has_shape(post, _POST) and post["rank"] < self._size and re.fullmatch("[0-9a-f]+", post["used"])):
                raise ValueError("a post on the bulletin is false")
            held = self.posts.get(post["rank"])
            is_newer = held is None or (post["start"], post["version"]) > (held["start"], held["version"])
            if is_newer and post["rank"] != self._rank:
                self._keep({name: post[name] for name in _POST})

    def _own(self) -> Mapping[str, Any]:
        return self.posts.get(self._rank) or {"rank": self._rank, "version": 0, "values": {}, "used": "0"}

    def _post(self, start: int, **changes: Any) -> None:
        self._keep({**self._own(), **changes, "start": start, "version": self._own()["version"] + 1})

    def _keep(self, post: Mapping[str, Any]) -> None:
        self.posts, self.revision = {**self.posts, post["rank"]: post}, self.revision + 1
