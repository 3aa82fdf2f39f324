"""The form that a state dict takes for torch.distributed.checkpoint.

That package keeps only `state` and `param_groups`, and stores one rank's copy of whatever ranks have under the
same key. So `format_version` and `asydagp` move into the first group, and each tensor becomes this rank's row of
a stack. Its ways to offload and to stage a state dict would turn a row back into a plain tensor. So the rows are
copies on the CPU already, in mappings that those ways pass over.
"""

import copy
import io
from collections import OrderedDict, UserDict
from collections.abc import Mapping, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import Tensor

from ..support.lookup import callers

_PACKAGE = "torch.distributed.checkpoint."
_OURS = ("format_version", "asydagp")


def is_asking() -> bool:
    return any(name.startswith(_PACKAGE) for name in callers())


def is_priming(groups: Sequence[Mapping[str, Any]]) -> bool:
    """Whether this call of `step` is only the package's way to make an optimizer create its state, at lr 0."""
    if isinstance(lr := groups[0]["lr"], float) and lr:
        return False
    return any(name.startswith(_PACKAGE) and name.endswith("._init_optim_state") for name in callers())


def spread(checkpoint: dict[str, Any]) -> dict[str, Any]:
    saved = checkpoint["asydagp"]

    def row(value: Any) -> Any:
        return _Row.of(value.cpu(), saved["rank"], saved["world_size"]) if isinstance(value, Tensor) else value

    vectors = {name: vector.contiguous() for name, vector in saved["vectors"].items()}  # A load fills them in place.
    vectors.setdefault("n", torch.zeros_like(vectors["p"]))  # A stack needs every rank's row.
    own = torch.tensor([saved["rank"], saved["steps"], *saved["work"]["position"]])
    record = _Staged(saved, vectors={name: row(vector) for name, vector in vectors.items()}, own=row(own))
    first, *others = checkpoint["param_groups"]
    return {
        "state": {
            key: _Staged({name: row(each) for name, each in state.items()})
            for key, state in checkpoint["state"].items()
        },
        "param_groups": [{**first, "format_version": checkpoint["format_version"], "asydagp": record}, *others],
    }


def collect(checkpoint: Any) -> Any:
    """Undo `spread`, and leave anything else as it is."""
    try:
        first, *others = checkpoint["param_groups"]
        saved = _plain(first["asydagp"])
        saved["rank"], saved["steps"], *saved["work"]["position"] = saved.pop("own").tolist()
        groups = [{key: value for key, value in first.items() if key not in _OURS}, *others]
        version, state = first["format_version"], _plain(checkpoint["state"])
    except (KeyError, TypeError, ValueError):
        return checkpoint
    return {"state": state, "param_groups": groups, "format_version": version, "asydagp": saved}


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


class _Row(Tensor):
    """It follows the package's protocol for sharded tensors. A rank that the stack has no row for gets row 0."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    size = None  # type: ignore[assignment]  # Otherwise the package refuses a stack from a world of another size.
    _rank: int
    _world: int
    _buffers: dict[int, Tensor]

    @classmethod
    def of(cls, tensor: Tensor, rank: int, world: int) -> "_Row":
        row = tensor.detach().as_subclass(cls)
        row._rank, row._world, row._buffers = rank, world, {}
        return row

    def loaded(self) -> Tensor:
        return self._buffers.get(self._rank, self._buffers.get(0, self.as_subclass(Tensor)))

    def __create_write_items__(self, name: str, _: Any) -> list[Any]:
        from torch.distributed.checkpoint import metadata, planner

        chunk, stack = self._chunk(self._rank), torch.Size([self._world, *self.shape])
        data = planner.TensorWriteData(chunk, metadata.TensorProperties.create_from_tensor(self.loaded()), stack)
        return [
            planner.WriteItem(
                metadata.MetadataIndex(name, chunk.offsets), planner.WriteItemType.SHARD, tensor_data=data
            )
        ]

    def __create_chunk_list__(self) -> list[Any]:
        return [self._chunk(rank) for rank in sorted({0, self._rank})]

    def __get_tensor_shard__(self, index: Any) -> Tensor:
        own, rank = self.as_subclass(Tensor), index.offset[0]
        if rank not in self._buffers:
            self._buffers[rank] = own if rank == self._rank else own.clone()
        return self._buffers[rank].unsqueeze(0)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.loaded().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Row":
        return self.of(copy.deepcopy(self.loaded()), self._rank, self._world)

    def _chunk(self, rank: int) -> Any:
        from torch.distributed.checkpoint.metadata import ChunkStorageMetadata

        return ChunkStorageMetadata(torch.Size([rank, *[0] * self.ndim]), torch.Size([1, *self.shape]))


# `async_save` may hand the state dict to another process, where the rows must still be rows.
ForkingPickler.register(_Row, lambda row: (_Row.of, (row.loaded(), row._rank, row._world)))
