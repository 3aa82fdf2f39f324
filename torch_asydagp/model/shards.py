"""Parameters that are DTensors, as FSDP2 makes them: each rank trains its own shard with the same shard elsewhere."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .lockstep import Lockstep


class Cut(NamedTuple):
    """A stretch of a tensor along one dimension."""

    dim: int
    start: int
    length: int

    def of(self, tensor: Tensor) -> Tensor:
        if not tensor.ndim:
            return tensor.view(1)[: self.length]
        return tensor if self.length == tensor.shape[self.dim] else tensor.narrow(*self)

    def numel(self, shape: torch.Size) -> int:
        return self.length * (shape[: self.dim].numel() * shape[self.dim + 1 :].numel())


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "_local_tensor")


def local(tensor: Tensor) -> Tensor:
    """Return this rank's part. FSDP may replace it at its first forward pass, so it is not to be kept."""
    return getattr(tensor, "_local_tensor", tensor)


def sharded_like(param: Any, values: Tensor) -> Tensor:
    if not is_sharded(param):
        return values
    # Not `from_local`, which would copy offloaded values to the mesh's device, and so cut them off from x.
    return type(param.detach())(values, param._spec, requires_grad=False)


def reshard(model: nn.Module) -> None:
    """After a forward pass alone, FSDP leaves whole parameters in the shards' place."""
    if (fsdp := sys.modules.get("torch.distributed.fsdp")) is not None:
        for module in model.modules():
            if isinstance(module, fsdp.FSDPModule):
                module.reshard()


def shard_cut(param: Any, place: int) -> Cut:
    """Return the part that the rank at this place of the mesh holds."""
    dim, count = param.placements[0].dim, param.device_mesh.size()
    rows, each = param.shape[dim], -(-param.shape[dim] // count)
    return Cut(dim, top := min(rows, place * each), min(each, rows - top))


def check_mesh(named: Iterable[tuple[str, Any]], ranks: Sequence[int], slices: int) -> None:
    """For `sync_within`, whose group has these ranks."""
    for name, param in named:
        mesh = param.device_mesh.mesh.tolist() if _is_split(param) else None
        if mesh != list(ranks) or type(param.placements[0]).__name__ != "Shard":
            raise ValueError(
                f"{name} is {'not sharded as the others are' if mesh is None else f'sharded over ranks {mesh}'}, "
                f"but sync_within makes a group of ranks {list(ranks)}. Call fully_shard with a mesh of just those"
            )
    if slices < len(ranks):
        raise ValueError(f"a sharded model needs groups of one size, but there are {slices} and {len(ranks)} ranks")


def lockstep_of_mesh(
    named: Iterable[tuple[str, Any]], replicas: dist.ProcessGroup | None
) -> tuple[Lockstep, list[int]]:
    """Without `sync_within`, each shard has a job of its own, among `replicas`. Also return this rank's coordinates."""
    named = list(named)
    meshes = list(dict.fromkeys(param.device_mesh for _, param in named if is_sharded(param)))
    if not (groups := [group for mesh in meshes for group in mesh.get_all_groups() if group.size() > 1]):
        return Lockstep(), []
    others = set(dist.get_process_group_ranks(replicas or dist.group.WORLD)) - {dist.get_rank()}
    if any(others.intersection(mesh.mesh.flatten().tolist()) for mesh in meshes):
        raise ValueError(
            "the parameters are sharded over ranks of AsyDAGP's own group. With a mesh of (replicate, shard), "
            'call fully_shard(..., mesh=mesh["shard"]) and pass sync_within="host"'
        )
    for name, param in named:
        if not _is_split(param):
            raise ValueError(f"{name} is not sharded as the others are, so its copies on one host would drift apart")
    # Offloaded parameters are not on the mesh's device.
    return Lockstep(groups, meshes[0].device_type), [group.rank() for group in groups]


def _is_split(param: Any) -> bool:
    return is_sharded(param) and not any(each.is_replicate() or each.is_partial() for each in param.placements)
