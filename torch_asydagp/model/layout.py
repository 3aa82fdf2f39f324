"""How a model's parameters map onto one flat vector."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support.memory import cpu_zeros
from .shards import is_sharded, local

_TILE = 1 << 17  # Values updated together: few enough to stay in the cache from one operation to the next.


class Entry(NamedTuple):
    """A parameter that is trained, and its place in the vector."""

    param: Tensor
    name: str
    group: int
    where: slice

    @property
    def values(self) -> Tensor:
        """The parameter, or this rank's shard of it."""
        return local(self.param)

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def view(self, flat: Tensor) -> Tensor:
        return flat[self.where].view(self.shape)


class Piece(NamedTuple):
    """Some rows of a parameter, or with `rows` None all of it."""

    entry: Entry
    rows: slice | None
    where: slice

    def of(self, tensor: Tensor) -> Tensor:
        """Select this piece from a tensor of the parameter's shape."""
        return local(tensor) if self.rows is None else local(tensor)[self.rows]


class Layout:
    """Parameters that require gradients, in order and row by row, whatever their strides."""

    def __init__(self, groups: Sequence[dict[str, Any]], names: Mapping[Tensor, str]) -> None:
        self.entries: list[Entry] = []
        self.frozen: list[tuple[str, Tensor]] = []
        self.settings: dict[str, str] = {}
        self.length = 0
        seen: set[Tensor] = set()
        for index, group in enumerate(groups):
            for position, param in enumerate(group["params"]):
                if param in seen:  # Tied weights count once.
                    continue
                name = f"parameter {len(seen)}"
                seen.add(param)
                self.settings[name] = describe(param) + ("" if param.requires_grad else ", frozen")
                if label := group["param_names"][position] if "param_names" in group else names.get(param):
                    self.settings[name] += f" ({label})"
                    name += f" ({label})"
                self._add(param, name, index)
        if not self.length:
            raise ValueError("there is nothing to train: no parameter requires a gradient")
        devices = {entry.param.device for entry in self.entries}
        if len(devices) > 1:
            raise ValueError(f"the parameters must be on one device, but are on {sorted(map(str, devices))}")
        self.device = devices.pop()
        wide = any(entry.param.dtype == torch.float64 for entry in self.entries)
        self.dtype = torch.float64 if wide else torch.float32

    def _add(self, param: Tensor, name: str, group: int) -> None:
        if not param.requires_grad:
            self.frozen.append((name, param))
            return
        if not param.is_floating_point() or param.layout != torch.strided:
            raise ValueError(f"{name} must be dense and real, but is {param.layout} {param.dtype}")
        start, self.length = self.length, self.length + local(param).numel()
        self.entries.append(Entry(param, name, group, slice(start, self.length)))

    def zeros(self, length: int | None = None) -> Tensor:
        return cpu_zeros(self.length if length is None else length, self.dtype).to(self.device)

    def tiles(self) -> Iterator[list[Piece]]:
        """Cut the vector into runs of pieces of about a tile, each within one parameter group."""
        run: list[Piece] = []
        for piece in (piece for entry in self.entries for piece in self._pieces(entry)):
            if run and (piece.entry.group != run[0].entry.group or piece.where.stop - run[0].where.start > self._tile):
                yield run
                run = []
            run.append(piece)
        yield run

    @property
    def _tile(self) -> float:
        return _TILE if self.device.type == "cpu" else math.inf  # An accelerator prefers few large kernels.

    def _pieces(self, entry: Entry) -> Iterator[Piece]:
        if entry.values.numel() <= self._tile:
            yield Piece(entry, None, entry.where)
            return
        height, width = len(entry.values), entry.values[0].numel()
        stride = max(1, _TILE // width)
        for top in range(0, height, stride):
            bottom = min(top + stride, height)
            start = entry.where.start
            yield Piece(entry, slice(top, bottom), slice(start + top * width, start + bottom * width))


def describe(tensor: Tensor) -> str:
    shard = f", shard {tensor.device_mesh.get_coordinate()}" if is_sharded(tensor) else ""  # type: ignore[attr-defined]
    return f"shape {tuple(tensor.shape)}, {str(tensor.dtype).removeprefix('torch.')}{shard}"


def absorb(master: Tensor, param: Tensor) -> None:
    """Bring `master` in line with `param`, keeping its extra digits wherever the user changed nothing."""
    if master.dtype == param.dtype:
        master.copy_(param)
    else:
        torch.where(master.to(param.dtype) == param, master, param.to(master.dtype), out=master)


def is_finite(*tensors: Tensor) -> bool:
    # Sums are the quickest look, and one result makes an accelerator wait once. But they can overflow.
    tensors = tuple(map(local, tensors))
    if not tensors or math.isfinite(torch.stack([tensor.sum() for tensor in tensors]).sum()):
        return True
    return all(tensor.isfinite().all() for tensor in tensors)
