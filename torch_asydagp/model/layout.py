"""How a model's parameters map onto one flat vector."""

import copy
from collections.abc import Mapping, Sequence, Set
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels.finite import are_finite
from ..kernels.operands import PLAIN_TYPES
from ..support.memory import zeros
from .shards import Cut, is_sharded, local


class Entry(NamedTuple):
    """A parameter that is trained, and the place in the vector of the part that this rank holds."""

    param: Tensor
    name: str
    group: int
    where: slice
    cut: Cut | None = None  # None for all of it, or for its shard.

    def part(self, tensor: Tensor) -> Tensor:
        """Return that part of a tensor like the parameter."""
        if self.cut is not None:
            return self.cut.of(tensor.detach())
        return tensor if type(tensor) in PLAIN_TYPES else local(tensor)

    @property
    def values(self) -> Tensor:
        return self.part(self.param)

    @property
    def length(self) -> int:
        return self.where.stop - self.where.start

    @property
    def shape(self) -> torch.Size:
        return self.values.shape

    def view(self, flat: Tensor) -> Tensor:
        return flat[self.where].view(self.shape)


class Layout:
    """Parameters that require gradients, in order and row by row, whatever their strides.

    Attributes:
        local: the parameters that stay this rank's `own`, each after its group's index.
        held: the entries of which this rank holds any values.
        length: the values that this rank holds.
        node_length: those that it holds together with the rest of its `sync_within` group.
    """

    def __init__(self, groups: Sequence[dict[str, Any]], names: Mapping[Tensor, str], own: Set[Tensor]) -> None:
        self.entries: list[Entry] = []
        self.frozen: list[tuple[str, Tensor]] = []
        self.local: list[tuple[int, Tensor]] = []
        self.settings: dict[str, str] = {}
        self.length = 0
        seen: set[Tensor] = set()
        for index, group in enumerate(groups):
            for position, param in enumerate(group["params"]):
                if param in seen:  # Tied weights count once.
                    continue
                seen.add(param)
                if param in own:
                    self.local.append((index, param))
                    continue
                name = f"parameter {len(self.settings)}"
                self.settings[name] = describe(param) + ("" if param.requires_grad else ", frozen")
                if label := group["param_names"][position] if "param_names" in group else names.get(param):
                    self.settings[name] += f" ({label})"
                    name += f" ({label})"
                self._add(param, name, index)
        self.node_length, self.held = self.length, _not_empty(self.entries)
        if not any(entry.param.numel() for entry in self.entries):
            raise ValueError("there is nothing to train: no parameter requires a gradient, or all are local")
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

    def sliced(self, cuts: Sequence[Cut]) -> "Layout":
        """Return that of one slice. An empty one gets a value that no parameter has, so that there is one to send."""
        part, stop = copy.copy(self), 0
        part.entries, part.node_length = [], sum(entry.param.numel() for entry in self.entries)
        for entry, cut in zip(self.entries, cuts, strict=True):
            where = slice(stop, stop := stop + cut.numel(entry.param.shape))
            part.entries.append(entry._replace(where=where, cut=None if is_sharded(entry.param) else cut))
        part.length, part.held = max(1, stop), _not_empty(part.entries)
        return part

    def zeros(self, length: int | None = None) -> Tensor:
        return zeros(self.length if length is None else length, self.dtype, self.device)


def _not_empty(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if entry.length]


def describe(tensor: Tensor) -> str:
    shard = ", sharded" if is_sharded(tensor) else ""
    return f"shape {tuple(tensor.shape)}, {str(tensor.dtype).removeprefix('torch.')}{shard}"


def absorb(master: Tensor, param: Tensor) -> None:
    """Bring `master` in line with `param`, keeping its extra digits wherever the user changed nothing."""
    if master.dtype == param.dtype:
        master.copy_(param)
    else:
        torch.where(master.to(param.dtype) == param, master, param.to(master.dtype), out=master)


def is_finite(*tensors: Tensor) -> bool:
    return are_finite([local(tensor) for tensor in tensors])
