"""From the constructor's arguments to a rank that is linked up and ready to step."""

import os
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist

from ..constraints.base import Projection
from ..kernels.codecs import warm_up
from ..method.policy import Policy
from ..method.rule import Gains
from ..model.group import Group
from ..model.group_stepper import GroupStepper
from ..model.health import check_parameters
from ..model.layout import Layout, describe
from ..model.lockstep import Point
from ..model.regions import find_regions
from ..model.shards import is_sharded, local, lockstep_of_mesh
from ..model.shared import MOST_GROWTH, Shared
from ..model.stepper import Stepper
from ..topology import Topology
from ..transport import Grouping, Phase, Rendezvous, Transport, VirtualRendezvous, VirtualTransport
from . import launched
from .config import Options
from .consensus.rounds import HAS_SET
from .exchange import Exchange
from .metrics.notices import Notices
from .pacing import Pacer
from .process_group import LiveGroup
from .weights import Weights


def open_rendezvous(
    group: dist.ProcessGroup | VirtualRendezvous | None, earlier: Rendezvous | None = None
) -> Rendezvous | VirtualRendezvous | None:
    """Return None for a world of one. With the key of an `earlier` one, it needs none of the ranks that are lost."""
    if isinstance(group, VirtualRendezvous):
        return group
    if group is None and not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group, so this rank would train "
                "alone. Call torch.distributed.init_process_group() before making AsyDAGP"
            )
        return None
    group = dist.group.WORLD if group is None else group
    group = group.launched if isinstance(group, LiveGroup) else group
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError(f"process_group must be a group that this rank belongs to, got {group!r}")
    key = None if earlier is None else earlier.board.key
    return Rendezvous(group, restarts_together=launched.restarts_together(), key=key) if group.size() > 1 else None


def make_stepper(
    holder: Any, shared: Shared, constraint: Projection | None, group: Group | None, grouping: Grouping, world: Any
) -> Stepper:
    """`holder` has the `param_groups`, and is wrapped if it is an optimizer. `group` is this rank's `sync_within`."""
    groups, inner = holder.param_groups, holder if isinstance(holder, torch.optim.Optimizer) else None
    check_parameters(layout := Layout(groups, shared.names, shared.local.tensors()))
    if group is not None:
        return GroupStepper(layout, groups, inner, constraint, shared.models, group, grouping.slices)
    lockstep, shard = lockstep_of_mesh(((entry.name, entry.param) for entry in layout.entries), world)
    stepper = Stepper(layout, find_regions(layout, groups, constraint), groups, inner, lockstep)
    stepper.shard = shard
    return stepper


class Links(NamedTuple):
    """In a world of one there is no exchange."""

    exchange: Exchange | None
    topology: Topology
    gains: Gains
    rejoined: bool
    seed: int  # The same on all ranks, for shuffles that have none of their own.


def connect(
    rendezvous: Rendezvous | VirtualRendezvous | None,
    options: Options,
    topology: Topology,
    gains: Gains,
    stepper: Stepper,
    shared: Shared,
) -> Links:
    """Compare settings, link up and share the model."""
    if rendezvous is None:
        return Links(None, topology, gains, False, torch.initial_seed() % (1 << 32))
    layout, others = stepper.layout, shared.at_start()
    settings = options.shared(rendezvous.grouping, layout)
    if stepper.shard and not rendezvous.grouping:
        settings["the shard that they hold"] = str(stepper.shard)
    settings.update({name: describe(tensor) for name, tensor in others.items()})
    if bits := options.bits(layout, topology):
        warm_up(bits, layout.dtype, layout.device)
    # Rank 0's gains, in case another CPU rounds the search differently, and its default graph, in case only some wrap.
    wraps, *chosen = rendezvous.compare(
        settings, [*map(float, (stepper.wrapped is not None, *astuple(gains)))], options.needed(rendezvous.size)
    )
    gains, needs_all = Gains(*chosen), options.on_lost == "raise"
    topology = options.graph(topology.size, layout, wraps=bool(wraps))
    kind: Callable[..., Transport] = Transport if isinstance(rendezvous, Rendezvous) else VirtualTransport
    untrained = shared.untrained(layout)
    untrained_bytes = sum(each.numel() * each.itemsize for each in untrained)
    transport = kind(
        rendezvous,
        topology.to_networkx(),
        options.format(layout, topology),
        [stepper.state.x, *(local(each) for each in untrained if is_sharded(each) or not stepper.place)],
        faults=options.faults,
        patience=launched.patience(float(options.lost_after), needs_all=needs_all),
        model_bytes=sum(stepper.lengths) * layout.dtype.itemsize + untrained_bytes + MOST_GROWTH // 4,
    )
    try:
        transport.post(HAS_SET, bool(stepper.regions))
        weights = Weights(transport, options.weight)
        stepper.lockstep.on_idle = transport.check_group if rendezvous.grouping else int
        stepper.begin()  # Not before the transport, which keeps this rank's card live for those that still look for it.
        rejoined = stepper.lockstep.any(Point.START, transport.join(share_model=options.init_sync))
        if stepper.shard and np.ptp(stepper.lockstep.share(Point.START, float(options.weight or 0))):
            raise ValueError("the ranks of one sharded model need one weight, since FSDP takes their plain mean")
        stepper.scatter()
        stepper.share(untrained)
        policy = Policy(topology, gains, options.gains, stepper.matching)
        notices = Notices(transport, raise_on_loss=needs_all)
        exchange = Exchange(transport, policy, Pacer(transport, float(options.pace)), notices, weights)
        stepper.adapt(*exchange.needs)
        if rejoined:
            exchange.rejoining.begin()
    except BaseException as error:
        transport.close(Phase.FAILED)
        if isinstance(error, RuntimeError | ValueError) and not rendezvous.is_running:
            rendezvous.fail(error)
        raise
    return Links(exchange, topology, gains, rejoined, rendezvous.seed)
