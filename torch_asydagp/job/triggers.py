"""A flag that any rank may set, and that each rank then sees once, with no waiting."""

from .progress import Progress


class Triggers:
    def __init__(self, progress: Progress) -> None:
        self._progress, self._seen = progress, 0

    def set(self) -> None:
        assert self._progress.transport is not None
        self._progress.transport.tell("triggers", self._seen + 1)

    def is_set(self) -> bool:
        assert self._progress.transport is not None
        return max(self._progress.transport.told("triggers")[0]) > self._seen

    def clear(self) -> None:
        self._seen += 1
