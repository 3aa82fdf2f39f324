"""A step's passes over one parameter group: compiled where they can reach the values, and else the reference."""

import struct
from collections.abc import Sequence

import torch
from torch import Tensor

from ..method.rule import Heard
from ..topology import SELF_WEIGHT
from . import compiled, step_reference
from .operands import Slot, Terms, Vectors

_VECTORS, _TERMS, _SLOT, _HEARD = map(struct.Struct, ("9Q2q", "20d3q3d", "2Q3q", "2Q2d5q"))  # As in step.cpp.
_ADVANCE, _SETTLE, _GAUGE = range(3)


def gauge(vectors: Vectors, slots: Sequence[Slot], heard: Sequence[Heard], terms: Terms) -> None:
    """Add the corrected gradient's square to the sum `norm`, and sample it as `fed`. Nothing else changes."""
    if not _run_compiled(_GAUGE, vectors, slots, heard, terms):
        step_reference.gauge(vectors, slots, heard, terms)


def advance(vectors: Vectors, slots: Sequence[Slot], heard: Sequence[Heard], terms: Terms) -> None:
    if not _run_compiled(_ADVANCE, vectors, slots, heard, terms):
        step_reference.advance(vectors, slots, heard, terms)


def settle(vectors: Vectors, slots: Sequence[Slot], terms: Terms) -> None:
    if not _run_compiled(_SETTLE, vectors, slots, (), terms):
        step_reference.settle(vectors, slots, terms)


def _run_compiled(kind: int, vectors: Vectors, slots: Sequence[Slot], heard: Sequence[Heard], terms: Terms) -> bool:
    (state, *others, samples, every), dtype, table = vectors, vectors.state.x.dtype, []
    if compiled.loops is None:
        return False
    for where, values, gradient, _, is_trained in slots:
        count = where.stop - where.start
        for tensor in (values,) if gradient is None else (values, gradient):
            if not (compiled.can_read(tensor) and tensor.dtype == dtype and tensor.numel() == count):
                return False
        table.append(_SLOT.pack(values.data_ptr(), _address(gradient), where.start, count, is_trained))
    compiled.loops.step_pass(
        dtype.itemsize,
        kind,
        _VECTORS.pack(*map(_address, (*state, *others, samples)), every, 0 if samples is None else samples.shape[1]),
        _TERMS.pack(*terms.gains, SELF_WEIGHT, *terms.was_ahead, *terms.momenta.ahead, *terms.momenta[1:], *terms[3:]),
        b"".join(table),
        len(table),
        b"".join(map(_packed, heard)),
        len(heard),
        torch.get_num_threads(),
    )
    if kind != _GAUGE:  # Autograd must still refuse a graph that was built on the old values.
        torch.autograd.graph.increment_version([slot.values for slot in slots if slot.is_trained])
    return True


def _packed(neighbor: Heard) -> bytes:
    a, b, w, q, mixed = neighbor
    first, second = (*(mixed or ()), slice(0, 0), slice(0, 0))[:2]
    ends = first.start, first.stop, second.start, second.stop
    return _HEARD.pack(a.data_ptr(), b.data_ptr(), w, q, mixed is not None, *ends)


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()
