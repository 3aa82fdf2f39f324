"""The vectors at the two ends of a stream of updates. They stay on their device, and only coded bytes leave it.

A stretch of an update is two rows of bytes, one for x and one for p.
"""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.memory import pinned, zeros
from . import codecs
from .lane import Lane

Rows = Sequence[memoryview]


class Coded(NamedTuple):
    rows: Rows
    is_ready: Callable[[], bool]  # False while a device still copies to the rows.


class Encoder:
    """`remembers` says that differences are sent, which takes a copy of what they have conveyed."""

    def __init__(self, lane: Lane, length: int, dtype: torch.dtype, *, remembers: bool) -> None:
        self._lane = lane
        with lane.working():
            self._conveyed = [zeros(length, dtype, lane.device) if remembers else None for _ in range(2)]

    def fork(self) -> "Encoder":
        other = copy.copy(self)
        with self._lane.working():
            other._conveyed = [None if each is None else each.clone() for each in self._conveyed]
        return other

    def start_from(self, x: Tensor) -> None:
        """Take x as conveyed already."""
        assert self._conveyed[0] is not None
        with self._lane.working():
            self._conveyed[0].copy_(x)

    def encode(self, parts: Sequence[Tensor], where: slice, bits: int, is_first: bool) -> Coded:
        return self._encode(parts, self._conveyed, where, bits, is_first)

    def recall(self, where: slice) -> Coded:
        """Code what has been conveyed, exactly. A receiver that takes it as its first values can go on from there."""
        parts = [each for each in self._conveyed if each is not None]
        return self._encode(parts, [None, None], where, 8 * parts[0].element_size(), True)

    def _encode(
        self, parts: Sequence[Tensor], bases: Sequence[Tensor | None], where: slice, bits: int, is_first: bool
    ) -> Coded:
        shape = 2, codecs.coded_size(where.stop - where.start, bits)
        if self._lane.is_cpu:
            rows = [row.data for row in np.empty(shape, np.uint8)]
            for part, conveyed, row in zip(parts, bases, rows, strict=True):
                codecs.encode(part, conveyed, where, bits, is_first, row)
            return Coded(rows, lambda: True)
        with self._lane.working() as stream:
            coded = torch.empty(shape, dtype=torch.uint8, device=self._lane.device)
            for part, conveyed, out in zip(parts, bases, coded, strict=True):
                codecs.encode_on_device(part, conveyed, where, bits, is_first, out)
            host = pinned(*shape).copy_(coded, non_blocking=True)
            return Coded([row.data for row in host.numpy()], stream.record_event().query)


class Stretch(NamedTuple):
    """`share` is its weight in a mean of updates, and otherwise 1."""

    start: int
    stop: int
    bits: int
    is_first: bool
    share: float = 1.0


class Decoder:
    """With `is_apart`, the stream's own values are kept beside those to read, which are a mean of them."""

    def __init__(self, lane: Lane, length: int, dtype: torch.dtype, *, is_apart: bool) -> None:
        self._lane, self._length, self._dtype, self._is_apart = lane, length, dtype, is_apart
        self._vectors: list[Tensor] = []
        self._waiting: deque[tuple[Stretch, Sequence[bytes]]] = deque()
        self._taken = self._uploaded = 0  # Counts of values.

    def read(self) -> list[Tensor]:
        """Return the two vectors, with all that has been taken. On a device, `Lane.join` must follow."""
        self.upload(only_batches=False)
        return self._allocated()[:2]

    def start_from(self, x: Tensor) -> None:
        with self._lane.working():
            for vector in self._allocated()[::2]:
                vector.copy_(x)

    def take(self, rows: Rows, stretch: Stretch) -> None:
        """Decode at once on the CPU. For a device, only copy the bytes, and leave the rest to `upload`."""
        if self._lane.is_cpu:
            self._decode(codecs.decode, rows, stretch)
        else:
            self._waiting.append((stretch, list(map(bytes, rows))))
            self._taken += stretch.stop - stretch.start

    def upload(self, *, only_batches: bool) -> None:
        """Decode on the device what is waiting, with as few launches as its order allows."""
        if self._taken - self._uploaded < (min(self._length, self._lane.batch) if only_batches else 1):
            return
        with self._lane.working():
            while self._waiting:
                stretch, fragments = self._next_run()
                host = pinned(2, sum(len(rows[0]) for rows in fragments))
                for index, row in enumerate(host.numpy()):
                    np.concatenate([np.frombuffer(rows[index], np.uint8) for rows in fragments], out=row)
                self._decode(codecs.decode_on_device, host.to(self._lane.device, non_blocking=True), stretch)
                self._uploaded += stretch.stop - stretch.start

    def _next_run(self) -> tuple[Stretch, list[Sequence[bytes]]]:
        run, rows = self._waiting.popleft()
        fragments = [rows]
        while self._waiting and run.stop - run.start < self._lane.batch and not run.stop % codecs.BLOCK:
            if (following := self._waiting[0][0]).start != run.stop or following[2:] != run[2:]:
                break
            run = run._replace(stop=following.stop)
            fragments.append(self._waiting.popleft()[1])
        return run, fragments

    def _decode(self, decode: Callable[..., None], rows: Rows | Tensor, stretch: Stretch) -> None:
        where, vectors = slice(stretch.start, stretch.stop), self._allocated()
        for row, conveyed, held in zip(rows, vectors[-2:], vectors[:2], strict=True):
            decode(row, conveyed, where, stretch.bits, stretch.is_first)
            if self._is_apart:
                held[where].lerp_(conveyed[where], stretch.share)

    def _allocated(self) -> list[Tensor]:
        """Not in the constructor, which runs under the mesh's lock."""
        if not self._vectors:
            with self._lane.working():
                count, device = 4 if self._is_apart else 2, self._lane.device
                self._vectors = self._vectors or [zeros(self._length, self._dtype, device) for _ in range(count)]
        return self._vectors
