"""From the constructor's arguments to a rank that is linked up and ready to step."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import torch.distributed as dist

from ..method.policy import Policy
from ..method.rule import Gains
from ..method.tuning import complete_gains
from ..model.layout import Layout, describe
from ..model.lockstep import Point
from ..model.shards import is_sharded, local
from ..model.shared import Shared
from ..model.stepper import Stepper
from ..support.checks import choice, integer, number
from ..topology import Topology, default_topology
from ..transport import Faults, Format, Grouping, Meeting, Phase, Transport, VirtualMeeting, VirtualTransport
from . import defaults, launched
from .exchange import STAMP_LENGTH, Exchange
from .notices import Notices
from .pacing import Pacer


@dataclass(frozen=True)
class Options:
    """The constructor's arguments that concern the other ranks."""

    sync_within: Any
    topology: Topology | None
    gains: Mapping[str, float | None]
    faults: Faults | None
    init_sync: bool
    messages: str
    compress: bool | int | None
    send_every: int | None
    min_ranks: int | None
    pace: float
    lost_after: float
    on_lost: str

    def check(self, size: int) -> None:
        choice("init_sync", self.init_sync, True, False)
        choice("compress", self.compress, None, False, True, 16, 8, 4, 2)
        choice("messages", self.messages, "newest", "mean")
        choice("on_lost", self.on_lost, "continue", "raise")
        number("pace", self.pace, "[0, 1]")
        number("lost_after", self.lost_after, "[0.5, inf]")
        if self.send_every is not None:
            number("send_every", integer("send_every", self.send_every, 1), "[1, 1e6]")
        if self.min_ranks is not None and integer("min_ranks", self.min_ranks, 1) > size:
            raise ValueError(f"min_ranks is {self.min_ranks}, but the world holds only {size}")
        if not isinstance(self.faults, Faults | None):
            raise TypeError(f"faults must be a Faults, got {self.faults!r}")

    def resolve(self, grouping: Grouping, layout: Layout, *, wraps: bool) -> tuple[Topology, Gains]:
        """Fill in the options that were left out."""
        topology = self.graph(size := len(grouping.groups), layout, wraps=wraps)
        if not isinstance(topology, Topology):
            raise TypeError(f"topology must be a Topology, such as Topology.ring({size}); got {topology!r}")
        if topology.size != size:
            nodes = f"sync_within makes {size} groups" if grouping else f"the world has {size}"
            raise ValueError(f"the topology has {topology.size} ranks, but {nodes}")
        return topology, complete_gains(topology, self.gains)

    def graph(self, size: int, layout: Layout, *, wraps: bool) -> Topology:
        if self.topology is not None:
            return self.topology
        return default_topology(size, wraps=wraps, is_large=defaults.is_large(layout))

    def bits(self, layout: Layout, topology: Topology) -> int | None:
        if self.compress is not None:
            return 16 if self.compress == 1 else int(self.compress) or None
        return defaults.bits_for(layout, topology) if defaults.is_large(layout) and self.gains["rho"] is None else None

    def format(self, layout: Layout, topology: Topology) -> Format:
        """Unasked, no weight is ever rounded by more than a share of its change: it may be pretrained."""
        first_bits, is_mean = 8 * layout.dtype.itemsize if self.compress is None else 8, self.messages == "mean"
        bits, every = self.bits(layout, topology), self.send_every or 1
        return Format(layout.length, layout.dtype, is_mean, bits, every, STAMP_LENGTH, first_bits)

    def needed(self, size: int) -> int:
        """Return the ranks that it takes to start."""
        usual = launched.default_min_ranks() if launched.is_whole_job(size) else None
        return min(size, self.min_ranks or usual or size)

    def shared(self, grouping: Grouping, layout: Layout) -> dict[str, str]:
        """What every rank must have the same, by the name that an error gives it."""
        topology = self.graph(len(grouping.groups), layout, wraps=False)
        is_default = self.compress is None and self.bits(layout, topology) is not None
        return {
            "sync_within": f"the groups {grouping.groups}" if grouping else "none",
            **layout.settings,  # Early, since the defaults follow from these.
            **{
                f"rank {v}'s out-neighbours in the topology": str(topology.out_neighbors(v))
                for v in range(topology.size)
            },
            **{name: "the default" if value is None else str(float(value)) for name, value in self.gains.items()},
            "init_sync": str(bool(self.init_sync)),
            "compress": "the default" if is_default else str(self.bits(layout, topology) or False),
            "min_ranks": str(self.needed(len(grouping.node))),
            "lost_after": str(float(self.lost_after)),
        }


def open_meeting(group: dist.ProcessGroup | VirtualMeeting | None) -> Meeting | VirtualMeeting | None:
    """Return None for a world of one."""
    if isinstance(group, VirtualMeeting):
        return group
    if group is None and not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            warnings.warn(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group, so this rank trains "
                "alone. Call torch.distributed.init_process_group() before making AsyDAGP",
                RuntimeWarning,
                stacklevel=4,
            )
        return None
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError(f"process_group must be a group that this rank belongs to, got {group!r}")
    return Meeting(group, restarts_together=launched.restarts_together()) if group.size() > 1 else None


class Links(NamedTuple):
    """In a world of one there is no exchange."""

    exchange: Exchange | None
    topology: Topology
    gains: Gains
    rejoined: bool


def connect(
    meeting: Meeting | VirtualMeeting | None,
    options: Options,
    topology: Topology,
    gains: Gains,
    stepper: Stepper,
    shared: Shared,
) -> Links:
    """Compare settings, link up and share the model."""
    if meeting is None:
        return Links(None, topology, gains, False)
    layout, others = stepper.layout, shared.at_start()
    settings = options.shared(meeting.grouping, layout)
    if stepper.shard and not meeting.grouping:
        settings["the shard that they hold"] = str(stepper.shard)
    settings.update({name: describe(tensor) for name, tensor in others.items()})
    # Rank 0's gains, in case another CPU rounds the search differently, and its default graph, in case only some wrap.
    wraps, *chosen = meeting.compare(
        settings, [*map(float, (stepper.wrapped is not None, *astuple(gains)))], options.needed(meeting.size)
    )
    gains, needs_all = Gains(*chosen), options.on_lost == "raise"
    topology = options.graph(topology.size, layout, wraps=bool(wraps))
    kind: Callable[..., Transport] = Transport if isinstance(meeting, Meeting) else VirtualTransport
    untrained = [*(param for _, param in layout.frozen), *others.values()]
    untrained_bytes = sum(each.numel() * each.itemsize for each in untrained)
    transport = kind(
        meeting,
        topology.to_networkx(),
        options.format(layout, topology),
        [stepper.state.x, *(local(each) for each in untrained if is_sharded(each) or not stepper.place)],
        faults=options.faults,
        patience=launched.patience(float(options.lost_after), needs_all=needs_all),
        model_bytes=sum(stepper.lengths) * layout.dtype.itemsize + untrained_bytes,
    )
    try:
        stepper.lockstep.on_idle = transport.check_group if meeting.grouping else int
        stepper.begin()  # Not before the transport, which keeps this rank's card live for those that still look for it.
        rejoined = stepper.lockstep.any(Point.START, transport.join(share_model=options.init_sync))
        stepper.scatter()
        stepper.share(untrained)
        policy = Policy(topology, gains, options.gains, stepper.matching, saves_memory=defaults.is_large(layout))
        notices = Notices(transport, raise_on_loss=needs_all)
        exchange = Exchange(transport, policy, Pacer(transport, float(options.pace)), notices)
        stepper.adapt(*exchange.needs)
        if rejoined:
            exchange.rejoining.begin()
    except BaseException as error:
        transport.close(Phase.FAILED)
        if isinstance(error, RuntimeError | ValueError) and not meeting.is_running:
            meeting.fail(error)
        raise
    return Links(exchange, topology, gains, rejoined)
