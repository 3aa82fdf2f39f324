"""A step's passes. Each goes to a twin if that can reach the values, and else to the reference."""

import importlib
import math
import struct
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..method.rule import Heard
from ..topology import SELF_WEIGHT
from . import compiled, fused, step_reference
from .operands import Run, Slot, Vectors

_VECTORS, _TERMS, _SLOT, _HEARD = map(struct.Struct, ("9Q2q", "20d3q4d", "2Q3q", "2Q2d5q"))  # As in step.cpp.
_ADVANCE, _SETTLE, _GAUGE = range(3)


def inspect(flaws: Tensor, slots: Sequence[Slot]) -> None:
    """Note a gradient that is not finite. A bad parameter is noted by this pass or by `advance`."""
    if not (fused.serves(flaws.device) and _fused().inspect(flaws, slots)):
        step_reference.inspect(flaws, slots)


def gauge(vectors: Vectors, runs: Sequence[Run], heard: Sequence[Heard]) -> None:
    """Add the corrected gradient's square to the sum `norm`, and sample it as `fed`. Nothing else changes."""
    if not (fused.serves(vectors.sums.device) and _fused().gauge(vectors, runs, heard)):
        for run in runs:
            if not _run_compiled(_GAUGE, vectors, run, heard):
                step_reference.gauge(vectors, run, heard)


def advance(vectors: Vectors, runs: Sequence[Run], heard: Sequence[Heard]) -> None:
    if not (fused.serves(vectors.sums.device) and _fused().advance(vectors, runs, heard)):
        for run in runs:
            if not _run_compiled(_ADVANCE, vectors, run, heard):
                step_reference.advance(vectors, run, heard)
    # Autograd must still refuse a graph that was built on the old values.
    torch.autograd.graph.increment_version([slot.values for run in runs for slot in run.slots if slot.is_trained])


def settle(vectors: Vectors, runs: Sequence[Run]) -> None:
    if not (fused.serves(vectors.sums.device) and _fused().settle(vectors, runs)):
        for run in runs:
            if not _run_compiled(_SETTLE, vectors, run, ()):
                step_reference.settle(vectors, run)


def _fused() -> Any:
    return importlib.import_module(".step", fused.__name__)


def _run_compiled(kind: int, vectors: Vectors, run: Run, heard: Sequence[Heard]) -> bool:
    (state, move, velocity, sums, samples, every, flaws), (slots, terms), table = vectors, run, []
    if compiled.loops is None or flaws is not None:
        return False
    dtype, can_read = sums.dtype, compiled.can_read
    for where, values, gradient, _, is_trained, _ in slots:
        count = where.stop - where.start
        if not (can_read(values) and values.dtype is dtype and values.numel() == count):
            return False
        if gradient is None or kind == _SETTLE:
            table.append(_SLOT.pack(values.data_ptr(), 0, where.start, count, is_trained))
        elif can_read(gradient) and gradient.dtype is dtype and gradient.numel() == count:
            table.append(_SLOT.pack(values.data_ptr(), gradient.data_ptr(), where.start, count, is_trained))
        else:
            return False
    addresses = map(_address, (*state, move, velocity, sums, samples))
    gains, was_ahead, (ahead, *momenta), *others, clip = terms
    bounds = (1.0, math.inf) if clip is None else clip.tolist()
    compiled.loops.step_pass(
        dtype.itemsize,
        kind,
        _VECTORS.pack(*addresses, every, 0 if samples is None else samples.shape[1]),
        _TERMS.pack(*gains, SELF_WEIGHT, *was_ahead, *ahead, *momenta, *others, *bounds),
        b"".join(table),
        len(table),
        b"".join(map(_packed, heard)),
        len(heard),
        torch.get_num_threads(),
    )
    return True


def _packed(neighbor: Heard) -> bytes:
    a, b, w, q, mixed = neighbor
    return _HEARD.pack(a.data_ptr(), b.data_ptr(), w, q, mixed is not None, *neighbor.mixed_ends(0))


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()
