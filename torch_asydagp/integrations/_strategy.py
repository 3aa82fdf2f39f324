"""What Lightning's strategy and Fabric's have in common. Each puts this before its `DDPStrategy`."""

from typing import Any

from torch import Tensor

from ..job.live_collectives import is_leader
from ..job.meetings import Collective
from ._lightning_files import let_the_leader_log
from ._ranks import Ranks, is_world, reduced


class MeetingFirst:
    """The ranks meet before each collective, unless it only logs."""

    global_rank: int
    _ranks: Ranks

    @property
    def is_global_zero(self) -> bool:
        let_the_leader_log(self.global_rank)
        return self.global_rank == 0 if (leads := is_leader()) is None else leads

    def all_gather(self, tensor: Tensor, group: Any = None, sync_grads: bool = False) -> Tensor:
        if is_world(group):
            if self._may_log_by_gathering and not sync_grads and (stack := self._ranks.logged(tensor)) is not None:
                return stack
            self._ranks.meet(Collective.GATHER)
        return super().all_gather(tensor, group, sync_grads)  # type: ignore[misc]

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        self._ranks.meet(Collective.BARRIER)
        super().barrier(*args, **kwargs)  # type: ignore[misc]

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        self._ranks.meet(Collective.BROADCAST)
        return super().broadcast(obj, src)  # type: ignore[misc]

    @property
    def _may_log_by_gathering(self) -> bool:
        return True

    def _reduce(self, theirs: Any, tensor: Tensor, group: Any, reduce_op: Any) -> Tensor:
        if is_world(group) and isinstance(tensor, Tensor):
            if (stack := self._ranks.logged(tensor)) is not None:
                return reduced(stack, reduce_op)
            self._ranks.meet(Collective.REDUCE)
        return theirs(tensor, group, reduce_op)
