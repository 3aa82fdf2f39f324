"""`sync_within`: finding the groups, connecting this rank's, and what its ranks check together before a step."""

import contextlib
import functools
import numbers
import secrets
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch.distributed as dist
from torch import nn

from ..model.group import Group
from ..model.health import check_gradients, check_parameters
from ..model.lockstep import Point
from ..model.stepper import Residuals, Stepper
from ..transport import Grouping, Rendezvous, VirtualRendezvous, find_grouping, meet_mates
from . import launched


def form_group(
    rendezvous: Rendezvous | VirtualRendezvous | None,
    sync_within: Any,
    parent: dist.ProcessGroup | None,
    *,
    has_all: bool,
) -> Group | None:
    """Set `rendezvous.grouping`, and return this rank's group if it has company there.

    Unless the job `has_all` its ranks from the start, those that are to come are taken to be grouped like this one.
    """
    if sync_within is None:
        if isinstance(rendezvous, Rendezvous) and rendezvous.rank == 0:
            _point_out_hosts(rendezvous.size, launched.ranks_on_host() or 1)
        return None
    size = 1 if rendezvous is None else rendezvous.size
    each = _ranks_in_each(sync_within)
    if isinstance(rendezvous, VirtualRendezvous):
        raise ValueError("simulated ranks take no sync_within: simulate each group as one rank, with all its batches")
    if isinstance(sync_within, numbers.Integral) and size % sync_within:
        raise ValueError(f"sync_within is {sync_within}, which does not divide the world's {size} ranks")
    if rendezvous is None:
        return None
    if not rendezvous.global_ranks:
        raise ValueError("sync_within needs a process_group that torch.distributed has made")
    if has_all and not isinstance(sync_within, numbers.Integral):
        rendezvous.grouping = find_grouping(rendezvous, _label(sync_within))
    elif each is None or size % each:
        raise ValueError("with ranks that come late, the groups must be of one size; give that as sync_within")
    else:
        rendezvous.grouping = Grouping.consecutive(size, each)
    ranks = [rendezvous.global_ranks[rank] for rank in rendezvous.grouping.group_of(rendezvous.rank)]
    is_given = isinstance(sync_within, dist.ProcessGroup)
    if is_given and ranks != (given := sorted(dist.get_process_group_ranks(sync_within))):
        raise ValueError(
            f"sync_within is the group of ranks {given}, but among AsyDAGP's ranks only {ranks} have given that one"
        )
    if len(ranks) == 1:
        return None
    launched.restart_together(ranks)
    return Group(ranks, meet_mates(rendezvous), sync_within if is_given else parent)


@contextlib.contextmanager
def keeping_batch_norm_within(group: Group | None, norms: Sequence[nn.SyncBatchNorm]) -> Iterator[None]:
    """Within the block, those that would take the whole world's statistics take the group's."""
    before = {norm: norm.process_group for norm in norms if norm.process_group in (None, dist.group.WORLD)}
    with contextlib.ExitStack() as stack:
        if before and group is None:
            group = Group([dist.get_rank()], secrets.token_hex(8))
            stack.callback(group.close)
        for norm, process_group in before.items():
            assert group is not None
            norm.process_group = group.process_group
            stack.callback(setattr, norm, "process_group", process_group)
        yield


def _ranks_in_each(sync_within: Any) -> int | None:
    if isinstance(sync_within, dist.ProcessGroup):
        return sync_within.size()
    if isinstance(sync_within, str) and sync_within == "host":
        return launched.ranks_on_host()
    if isinstance(sync_within, numbers.Integral) and not isinstance(sync_within, bool) and int(sync_within) > 0:
        return int(sync_within)
    raise ValueError(
        f'sync_within must be "host", a number of ranks, or a process group that this rank is in; got {sync_within!r}'
    )


def _label(sync_within: Any) -> str:
    if isinstance(sync_within, dist.ProcessGroup):
        return f"ranks {sorted(dist.get_process_group_ranks(sync_within))}"
    return f"host {launched.host_name()}"


@functools.cache
def _point_out_hosts(size: int, each: int) -> None:
    if 1 < each < size and launched.is_whole_job(size):
        warnings.warn(
            f'this job has several hosts, and {each} ranks on this one. With sync_within="host" they would average '
            f"their gradients at every step, as under DDP. The host would then send about 1/{each} of the bytes, each "
            f"rank would need 1/{each} of the method's memory, and the loss would be nearer to DDP's",
            RuntimeWarning,
            stacklevel=5,
        )


class Findings(NamedTuple):
    """The lengths are those of whole vectors at the last step. `node_ahead` has left one of the ranks behind.

    The step `counts` as progress only if it does on all of them.
    """

    residuals: Residuals = Residuals(np.nan, np.nan)
    projection_distance: float = 0.0
    node_ahead: int | None = None
    counts: bool = True


def check_together(stepper: Stepper, node_ahead: int | None, *, counts: bool, waits: bool) -> Findings:
    """Like `Stepper.check`, but a bad value on any rank raises on all. It leaves the gradients averaged."""
    reducer, is_bad = stepper.reducer, True
    flags = (False, False) if reducer is None else (reducer.is_due, reducer.has_lacking)
    try:
        stepper.check(waits=waits)
        is_bad = False
    finally:
        lengths = *stepper.residuals, stepper.projection_distance()
        ahead = -1 if node_ahead is None else node_ahead
        rows = stepper.lockstep.share(Point.STEP, is_bad, *flags, ahead, not counts, *lengths)
    is_bad, is_due, any_lacks, ahead, is_in_vain = rows[:, :5].max(0).astype(int).tolist()
    if is_bad:
        stepper.check(waits=True)
        check_parameters(stepper.layout)
        check_gradients(stepper.layout)
        raise FloatingPointError("another rank of this group met NaN or infinite values; nothing was sent")
    if reducer is not None and is_due:
        reducer.average_now()
        return check_together(stepper, node_ahead, counts=counts, waits=waits)
    if reducer is not None:
        reducer.end_step(any_lacks=bool(any_lacks))
    *residuals, distance = np.linalg.norm(rows[:, 5:], axis=0).tolist()
    return Findings(Residuals(*residuals), distance, None if ahead == -1 else ahead, not is_in_vain)
