"""Which parameters no rank has a gradient for. An optimizer leaves those alone under DDP, weight decay and all."""

from collections.abc import Set

from ..model.stepper import Stepper
from ..transport import Topic, Transport

# A parameter counts as used for this many of a rank's steps after its last gradient. The ranks must all step on one
# that is used now and then, or their corrections would not cancel.
_MEMORY = 20
_USED = Topic("used", [int])  # A bit for each parameter, in words that JSON keeps exact.
_WORD = 48


class Usage:
    def __init__(self, stepper: Stepper, transport: Transport | None) -> None:
        self._entries, self._transport = stepper.layout.entries, transport
        self._missed = [_MEMORY] * len(self._entries)  # Steps since the last gradient.
        self._posted, self._all = 0, (1 << len(self._entries)) - 1
        # A set's push is a gradient too.
        self._is_pushed = [
            any(region.where.start <= entry.where.start < region.where.stop for region in stepper.regions)
            for entry in self._entries
        ]

    def count_step(self) -> Set[int]:
        """Return the places of the entries that are unused at this step."""
        self._missed = [
            0 if is_pushed or entry.param.grad is not None else missed + 1
            for entry, is_pushed, missed in zip(self._entries, self._is_pushed, self._missed, strict=True)
        ]
        if self._posted == self._all and not any(self._missed):
            return frozenset()
        memory = 1 if self._transport is None else _MEMORY
        unused = {place for place, missed in enumerate(self._missed) if missed >= memory}
        if self._transport is None:
            return unused
        if (used := self._all - sum(1 << place for place in unused)) != self._posted:
            words = [used >> start & (1 << _WORD) - 1 for start in range(0, len(self._entries), _WORD)]
            self._transport.post(_USED, words, urgent=False)
            self._posted = used
        members = self._transport.view.graph
        posts = [words for rank, words in self._transport.posts(_USED).items() if rank in members] if unused else []
        return {place for place in unused if not any(_has_bit(words, place) for words in posts)}


def _has_bit(words: list[int], place: int) -> bool:
    word, bit = divmod(place, _WORD)
    return word < len(words) and bool(words[word] >> bit & 1)
