"""An all-gather among the live ranks, as a party to the numbered sync."""

import base64
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...support.checks import has_shape
from ...support.memory import bytes_of
from ...transport import Lead, Message, Transport
from .quorum import OFFER


def all_gather(transport: Transport, offer: dict[str, Any]) -> dict[int, Any]:
    """Wait for the live ranks, and return what each has offered. All that take part get the same."""
    transport.come_to_agree(for_good=False)
    offers = transport.agree(_Gather(offer, transport.size), lambda: None).facts
    return dict(sorted((int(rank), each) for rank, each in offers.items()))


def to_text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def to_bytes(tensor: Tensor) -> bytes:
    return bytes(bytes_of(tensor)) if tensor.numel() else b""


def to_tensor(text: str, like: Tensor) -> Tensor:
    if len(data := bytearray(base64.b64decode(text))) != like.nbytes:
        raise RuntimeError("another rank's part of a collective is not of the size that it states")
    return torch.frombuffer(data, dtype=like.dtype).view(like.shape) if data else torch.empty_like(like, device="cpu")


class _Gather:
    """One question is enough, since the verdict carries the answers."""

    result: Sequence[Tensor] = ()

    def __init__(self, offer: dict[str, Any], size: int) -> None:
        self._offer, self._ranks = offer, set(map(str, range(size)))

    def lead(self) -> Lead:
        return (yield Message({}, []))

    def answer(self, question: Message) -> Message:
        return Message(self._offer, [])

    def add(self, question: Message, total: Message, reply: Message) -> Message:
        return Message(total.facts | reply.facts, [])

    def form(self, kind: str, facts: Any, count: int, question: Message | None) -> Sequence[Tensor] | None:
        return [] if not count and has_shape(facts, {str: OFFER}) and facts.keys() <= self._ranks else None

    def is_sound(self, message: Message, question: Message | None) -> bool:
        return True

    def is_last(self, verdict: Message) -> bool:
        return False
