"""Keeping Lightning's evaluation whole when ranks are lost."""

import functools
import itertools
from typing import Any

from ...job.data.rows import Rows, reshard, sampler_of
from ...job.process_group import World


def keep_whole(loop: Any, world: World) -> None:
    """Have this loop deal its rows to the members, and have those cover for one that is lost on the way."""
    evaluation = _Evaluation(loop, world)
    for name in ("setup_data", "on_run_start", "_evaluation_step", "_store_dataloader_outputs", "on_run_end"):
        vars(loop)[name] = functools.partial(
            getattr(evaluation, name), functools.partial(getattr(type(loop), name), loop)
        )


class _Evaluation:
    def __init__(self, loop: Any, world: World) -> None:
        self._loop, self._world, self._calls, self._index = loop, world, 0, 0
        self._dealt_to: list[int] = []

    def setup_data(self, theirs: Any) -> None:
        theirs()
        loop, world = self._loop, self._world
        world.barrier()
        limit = getattr(loop.trainer, f"limit_{loop._stage.dataloader_prefix}_batches")
        for index, loader in enumerate(() if loop._combined_loader is None else loop._combined_loader.flattened):
            sampler = sampler_of(loader)
            if sampler is not None and (sampler.rank, sampler.num_replicas) in world.numberings - {world.numbering}:
                reshard(sampler, *world.numbering)
                loop._max_batches[index] = (
                    min(len(loader), limit) if isinstance(limit, int) else int(len(loader) * limit)
                )

    def on_run_start(self, theirs: Any) -> None:
        self._world.dealt_to = self._dealt_to = self._world.members
        theirs()
        self._calls = self._world.calls

    def _evaluation_step(self, theirs: Any, batch: Any, batch_index: int, index: int, *rest: Any) -> None:
        self._world.dealt_to, self._index = self._dealt_to, index
        theirs(batch, batch_index, index, *rest)

    def _store_dataloader_outputs(self, theirs: Any) -> None:
        """A loader has ended. If each rank has kept its results to itself so far, a lost one's can be made again."""
        world = self._world
        if world.calls == self._calls:
            world.barrier()
            world.dealt_to = world.members
            if lost := [number for number, rank in enumerate(self._dealt_to) if rank not in world.members]:
                self._cover(lost)
        theirs()
        self._calls = world.calls

    def on_run_end(self, theirs: Any) -> Any:
        outputs = theirs()
        self._world.dealt_to = []
        return outputs

    def _cover(self, lost: list[int]) -> None:
        loop, index, count, (place, members) = self._loop, self._index, len(self._dealt_to), self._world.numbering
        loader, most = loop._combined_loader.flattened[index], loop.max_batches[index]
        if (rows := Rows.of(loader, self._dealt_to.index(self._world.rank), count)) is not None:
            order, size = rows.order(sampler_of(loader).epoch, 0), rows.batch_size
            lanes = (range(each, len(order), count)[: min(rows.lane, most * size)] for each in lost)
            own = [order[at] for at in itertools.islice(itertools.chain(*lanes), place, None, members)]
            batches = rows.load(own[start : start + size] for start in range(0, len(own), size))
            for batch_index, batch in enumerate(batches, most):
                type(loop)._evaluation_step(loop, batch, batch_index, index, None)
