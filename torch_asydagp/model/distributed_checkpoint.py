"""The form that a state dict takes for torch.distributed.checkpoint.

That package keeps only `state` and `param_groups`, and stores one rank's copy of whatever ranks have under the
same key. So `format_version` and `asydagp` move into the first group, and each tensor becomes this rank's row of
a stack. Its ways to offload and to stage a state dict would turn a row back into a plain tensor. So the rows are
copies on the CPU already, in mappings that those ways pass over.

A group's moments are stored once, each slice from the rank that holds it, and each tensor of the model from some rank.
In a larger world, the new ranks or groups load the first one's state.
"""

import copy
import io
from collections import OrderedDict, UserDict
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .shards import Cut, is_sharded, local, shard_cut, sharded_like

_OURS = ("format_version", "asydagp")


def offer(checkpoint: dict[str, Any], spread_it: Callable[[dict[str, Any]], dict[str, Any]], carried: Any) -> None:
    """Have the checkpoint take this form in place, once its parameters are given names for numbers.

    That is the one thing that the package does to an optimizer's state dict, and it calls no hook.
    Until then the first group has the attribute `carried`, also in copies and files.
    """
    groups = checkpoint["param_groups"]
    groups[0] = _FirstGroup(groups[0])
    groups[0].carried = carried
    groups[0].rest, groups[0].spread_it = {key: checkpoint[key] for key in ("state", *_OURS)}, spread_it


class _FirstGroup(dict[str, Any]):
    rest: dict[str, Any]
    carried: Any = None
    spread_it: Callable[[dict[str, Any]], dict[str, Any]] | None = None  # A framework's copy has none.

    def __setitem__(self, key: str, value: Any) -> None:
        super().__setitem__(key, value)
        if key == "params" and self.spread_it is not None and all(isinstance(name, str) for name in value):
            spread_it, self.spread_it = self.spread_it, None
            checkpoint = spread_it({**self.rest, "param_groups": [self]})
            self.rest["state"].update(checkpoint["state"])
            self.update(checkpoint["param_groups"][0])
            self.carried = None

    def __reduce_ex__(self, protocol: Any) -> Any:
        attributes = {"carried": self.carried} if self.carried else None
        return OrderedDict, (), attributes, None, iter(self.items())  # Which `weights_only` admits.


def is_priming(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a step would move nothing: every lr is set to zero, and so is every gradient. So state is asked for."""
    if any(group["lr"] for group in optimizer.param_groups) or optimizer.defaults.get("lr") == 0:
        return False
    groups = optimizer.param_groups
    trained = (param for group in groups for param in group["params"] if param.requires_grad)
    return all(param.grad is not None and not local(param.grad).any() for param in trained)


def spread(
    checkpoint: dict[str, Any], node: tuple[int, int], longest: int, cuts: Mapping[int, Sequence[Cut]], place: int
) -> dict[str, Any]:
    """`node` is this rank's and the number of them, each of which has a row of the wrapped optimizer's state.

    The method's vectors have a row for each rank, as long as the `longest` slice. `cuts` has the slices of a tensor of
    that state, by its id, and this rank holds the one at `place`.
    """
    saved, rank = checkpoint["asydagp"], (checkpoint["asydagp"]["rank"], checkpoint["asydagp"]["world_size"])
    length = len(saved["vectors"]["p"])
    vectors = {"n": torch.zeros_like(saved["vectors"]["p"]), **saved["vectors"]}  # A stack needs every rank's row.
    vectors = {name: functional.pad(vector.contiguous(), (0, longest - length)) for name, vector in vectors.items()}
    # Whatever differs between ranks goes here, since a key that an older checkpoint lacks would fail the load.
    own = [saved["rank"], saved["steps"], *saved["work"]["position"], saved["grouping"], *saved["slice"], length]
    work = saved["work"]
    record = _Staged(
        {
            key: value
            for key, value in saved.items()
            if key not in ("grouping", "slice", "shard", "mark", "taken", "local")
        },
        work={"steps": work["steps"], "batches": work["batches"], "position": [work["rows"]]},  # Under an old key, too.
        vectors={name: _row(vector, *rank) for name, vector in vectors.items()},
        own=_row(torch.tensor(own), *rank),
    )
    first, *others = checkpoint["param_groups"]
    return {
        "state": {
            key: _Staged({name: _row(each, *node, cuts.get(id(each), ()), place) for name, each in state.items()})
            for key, state in checkpoint["state"].items()
        },
        "param_groups": [{**first, "format_version": checkpoint["format_version"], "asydagp": record}, *others],
    }


def collect(checkpoint: Any) -> Any:
    """Undo `spread`, and leave anything else as it is."""
    try:
        first, *others = checkpoint["param_groups"]
        saved: dict[str, Any] = {**_plain(first["asydagp"]), "shard": None}
        own = saved.pop("own").tolist()
        if first["format_version"] >= 4:
            (saved["work"]["rows"],) = saved["work"]["position"]
        saved["rank"], saved["steps"], *saved["work"]["position"] = own[:4]
        groups = [{key: value for key, value in first.items() if key not in _OURS}, *others]
        version, state = first["format_version"], _plain(checkpoint["state"])
        if version >= 3:
            saved["grouping"], *saved["slice"], length = own[4:]
            saved["vectors"] = {name: vector[:length] for name, vector in saved["vectors"].items()}
    except (LookupError, TypeError, ValueError):
        return checkpoint
    return {"state": state, "param_groups": groups, "format_version": version, "asydagp": saved}


def _row(value: Any, index: int, count: int, cuts: Sequence[Cut] = (), place: int = 0) -> Any:
    if not isinstance(value, Tensor):
        return value
    offset = [0] * value.ndim
    if is_sharded(value):
        cut = shard_cut(value, value.device_mesh.get_local_rank())  # type: ignore[attr-defined]
        offset[cut.dim] = cut.start
    parts: Sequence[Cut | None] = [cut for cut in cuts if cut.length] or [None]
    written = [cut for cut in cuts[place : place + 1] if cut.length] if cuts else parts
    row = _Row.of(local(value).cpu(), _Place(index, count, tuple(offset), tuple(value.shape), parts, written))
    row._sharded = value if is_sharded(value) else None
    return row


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    return value.loaded() if isinstance(value, _Row) else value


class _Staged(UserDict, io.BytesIO):  # type: ignore[misc]
    """The package looks into any mapping when it saves and loads, but copies nothing that is a BytesIO."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return OrderedDict, (), None, None, iter(self.items())  # Which `weights_only` admits.

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Staged":
        return _Staged(copy.deepcopy(self.data))


class _Place(NamedTuple):
    """Which of the stack's rows a tensor is in, and where within the row. It is read in `parts`, or whole."""

    row: int
    rows: int
    offset: tuple[int, ...]
    shape: tuple[int, ...]
    parts: Sequence[Cut | None]
    written: Sequence[Cut | None]


class _Row(Tensor):
    """It follows the package's protocol for sharded tensors. If the stack lacks its row, it gets row 0."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    size = None  # type: ignore[assignment]  # Otherwise the package refuses a stack from a world of another size.
    _place: _Place
    _buffers: dict[int, Tensor]
    _sharded: Tensor | None  # The DTensor whose shard this is.

    @classmethod
    def of(cls, tensor: Tensor, place: _Place) -> "_Row":
        row = tensor.detach().as_subclass(cls)
        row._place, row._buffers, row._sharded = place, {}, None
        return row

    def values_loaded(self) -> Tensor:
        return self._buffers.get(self._place.row, self._buffers.get(0, self.as_subclass(Tensor)))

    def loaded(self) -> Tensor:
        values = self.values_loaded()
        return values if self._sharded is None else sharded_like(self._sharded, values.to(local(self._sharded).device))

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint import metadata, planner

        stack = torch.Size([self._place.rows, *self._place.shape])
        properties = metadata.TensorProperties.create_from_tensor(self.values_loaded())
        return [
            planner.WriteItem(
                metadata.MetadataIndex(name, chunk.offsets),
                planner.WriteItemType.SHARD,
                tensor_data=planner.TensorWriteData(chunk, properties, stack),
            )
            for chunk in (self._chunk(self._place.row, part) for part in self._place.written)
        ]

    def __create_chunk_list__(self) -> list[Any]:
        return [self._chunk(row, part) for row in sorted({0, self._place.row}) for part in self._place.parts]

    def __get_tensor_shard__(self, index: Any) -> Tensor:
        own, row = self.as_subclass(Tensor), index.offset[0]
        if row not in self._buffers:
            self._buffers[row] = own if row == self._place.row else own.clone()
        part = next(part for part in self._place.parts if self._chunk(row, part).offsets == index.offset)
        return (self._buffers[row] if part is None or not self.ndim else part.of(self._buffers[row])).unsqueeze(0)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.loaded().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Row":
        twin = self.of(copy.deepcopy(self.values_loaded()), self._place)
        twin._sharded = self._sharded
        return twin

    def _chunk(self, row: int, part: Cut | None) -> Any:
        from torch.distributed.checkpoint.metadata import ChunkStorageMetadata

        offset, shape = list(self._place.offset), list(self.shape)
        if part is not None and self.ndim:
            offset[part.dim], shape[part.dim] = part.start, part.length
        return ChunkStorageMetadata(torch.Size([row, *offset]), torch.Size([1, *shape]))


# `async_save` may hand the state dict to another process, where the rows must still be rows.
ForkingPickler.register(_Row, lambda row: (_Row.of, (row.values_loaded(), row._place)))
