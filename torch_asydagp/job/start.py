"""From the constructor's arguments to a rank that is linked up and ready to step."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import astuple, dataclass

import torch.distributed as dist

from ..method.policy import Policy
from ..method.rule import Gains
from ..method.tuning import complete_gains
from ..model.layout import describe
from ..model.shared import Shared
from ..model.stepper import Stepper
from ..support.checks import choice, number
from ..topology import Topology, default_topology
from ..transport import Faults, Format, Meeting, Phase, Transport
from .exchange import STAMP_LENGTH, Exchange
from .notices import Notices
from .pacing import Pacer


@dataclass(frozen=True)
class Options:
    """The constructor's arguments that concern the other ranks."""

    topology: Topology | None
    gains: Mapping[str, float | None]
    faults: Faults | None
    init_sync: bool
    messages: str
    compress: bool
    pace: float
    lost_after: float
    on_lost: str

    def resolve(self, size: int, *, wraps: bool) -> tuple[Topology, Gains]:
        """Check the options, and fill in those left out."""
        for name in ("init_sync", "compress"):
            choice(name, getattr(self, name), True, False)
        choice("messages", self.messages, "newest", "mean")
        choice("on_lost", self.on_lost, "continue", "raise")
        number("pace", self.pace, "[0, 1]")
        number("lost_after", self.lost_after, "[0.5, inf]")
        if not isinstance(self.faults, Faults | None):
            raise TypeError(f"faults must be a Faults, got {self.faults!r}")
        topology = default_topology(size, wraps=wraps) if self.topology is None else self.topology
        if not isinstance(topology, Topology):
            raise TypeError(f"topology must be a Topology, such as Topology.ring({size}); got {topology!r}")
        if topology.size != size:
            raise ValueError(f"the topology has {topology.size} ranks, but the world has {size}")
        return topology, complete_gains(topology, self.gains)

    def shared(self, size: int) -> dict[str, str]:
        """What every rank must have the same, by the name that an error gives it."""
        topology = default_topology(size) if self.topology is None else self.topology
        return {
            **{
                f"rank {v}'s out-neighbours in the topology": str(topology.out_neighbors(v))
                for v in range(topology.size)
            },
            **{name: "the default" if value is None else str(float(value)) for name, value in self.gains.items()},
            "init_sync": str(bool(self.init_sync)),
            "compress": str(bool(self.compress)),
            "lost_after": str(float(self.lost_after)),
        }


def open_meeting(group: dist.ProcessGroup | None) -> Meeting | None:
    """Return None for a world of one."""
    if group is None and not (dist.is_available() and dist.is_initialized()):
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            warnings.warn(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group, so this rank trains "
                "alone. Call torch.distributed.init_process_group() before making AsyDAGP",
                RuntimeWarning,
                stacklevel=3,
            )
        return None
    group = dist.group.WORLD if group is None else group
    if not isinstance(group, dist.ProcessGroup):
        raise ValueError(f"process_group must be a group that this rank belongs to, got {group!r}")
    return Meeting.open(group) if group.size() > 1 else None


def connect(
    meeting: Meeting, options: Options, topology: Topology, gains: Gains, stepper: Stepper, shared: Shared
) -> tuple[Exchange, Topology, bool]:
    """Compare settings, link up and share the model. Also return the graph, and whether this rank rejoined."""
    layout, others = stepper.layout, shared.at_start()
    settings = {**options.shared(topology.size), **layout.settings}
    settings.update({name: describe(tensor) for name, tensor in others.items()})
    # Rank 0's gains, in case another CPU rounds the search differently, and its default graph, in case only some wrap.
    is_dense = options.topology is None and stepper.wrapped is not None
    is_dense, *chosen = meeting.compare(settings, [is_dense, *map(float, astuple(gains))])
    gains = Gains(*chosen)
    if is_dense or options.topology is None:
        topology = default_topology(topology.size, wraps=is_dense)
    transport = Transport(
        meeting,
        topology.to_networkx(),
        Format(layout.length, layout.dtype, options.messages == "mean", options.compress, STAMP_LENGTH),
        [stepper.state.x, *(param for _, param in layout.frozen), *others.values()],
        faults=options.faults,
        lost_after=float(options.lost_after),
    )
    try:
        rejoined = transport.join(share_model=options.init_sync)
        stepper.scatter()
        policy = Policy(topology, gains, options.gains, gauge=stepper.gauge, rings=stepper.rings)
        notices = Notices(transport, raise_on_loss=options.on_lost == "raise")
        exchange = Exchange(transport, policy, Pacer(transport, float(options.pace)), notices)
    except BaseException:
        transport.close(Phase.FAILED)
        raise
    return exchange, topology, rejoined
