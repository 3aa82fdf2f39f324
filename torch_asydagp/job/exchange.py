"""Joining the method to the transport: what a step hears, and what it sends."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import networkx as nx
from torch import Tensor

from ..method import weighting
from ..method.mixing import News
from ..method.policy import Plan, Policy, Timing
from ..method.rule import Heard, Scale, State
from ..method.staleness import UNHEARD, Speeds
from ..topology import Topology, shares
from ..transport import Held, Phase, Transport, View
from .absences import Absences
from .metrics.notices import Notices
from .pacing import Pacer
from .progress import STEPS, TAKEN
from .rejoining import Rejoining
from .resuming import Origin
from .weights import Weights

STAMP_LENGTH = 4  # An update's round, its origin, the steps that all ranks had taken, and `Heterogeneity.report`.


class Exchange:
    def __init__(self, transport: Transport, policy: Policy, pacer: Pacer, notices: Notices, weights: Weights) -> None:
        self.transport, self.policy, self.notices, self.pacer, self.weights = transport, policy, notices, pacer, weights
        self._nodes, self._node = transport.grouping.node, transport.grouping.node[transport.rank]
        self.group_size = len(transport.grouping.group_of(transport.rank))
        self.rejoining, self.absences = Rejoining(policy, self._node), Absences(transport)
        self.origin = Origin(transport)
        self._heard_at: dict[int, int] = {}  # This rank's step at which each in-neighbour was last heard.
        self._revision = -1
        self._adopt(transport.view)
        self.share = weights.share(self._weighed)
        self._phases, self._training = transport.phases(), list(self.view.membership.active)

    @property
    def round(self) -> int:
        return int(self.policy.rounds.number[self._node])

    @property
    def needs(self) -> tuple[float, bool, float, float, int]:
        """What the graph and the weights in force ask of `Stepper.adapt`."""
        policy = self.policy
        on_lr = weighting.on_lr(self.share.of_node, 0.0 if policy.matching is None else policy.matching.sensitivity)
        return float(policy.damping[self._node]) * on_lr, policy.has_filters, *self.share, self._count

    @property
    def urge(self) -> Callable[[float, float, float], Scale] | None:
        return functools.partial(self.policy.urge, self._node) if self.policy.urges else None

    @property
    def node_ahead(self) -> int | None:
        """A node whose model this rank has to take."""
        return self.origin.newer_node() if (node := self.transport.node_ahead) is None else node

    def follow(self) -> None:
        """Adapt to a change of membership or of weights, and tell the user."""
        transport = self.transport
        if transport.revision != self._revision or transport.view is not self.view:
            self._revision, self._phases = transport.revision, transport.phases()
            if (view := transport.view) is not self.view:
                self._adopt(view)
            self._training = [rank for rank in view.membership.active if self._phases[rank] <= Phase.TRAINING]
        self.share = self.weights.share(self._weighed)
        self.notices.report()

    def has_news(self) -> bool:
        return any(is_new for is_new, _ in self.transport.news().values())

    @contextlib.contextmanager
    def step(self, state: State, number: int, rows: Sequence[int] = ()) -> Iterator[tuple[list[Heard], Plan]]:
        """Give the block what step `number` is to use. Then count it in these `rows`, and send the state."""
        transport, policy = self.transport, self.policy

        def stand_in(peer: int, where: slice) -> Sequence[Tensor]:
            return policy.stand_in(state.part(where), self._nodes[peer], self._node)

        with transport.receive(
            list(self._shares), stand_in, lambda stamp: self.origin.outdates(stamp[1])
        ) as everything:
            heard, rounds, period, stamps, on_mixing = {}, [], 1.0, [], weighting.on_mixing(self.share.of_node)
            for (peer, (w, q)), held in zip(self._shares.items(), everything, strict=True):
                if held.fresh or peer not in self._heard_at:
                    self._heard_at[peer] = number
                if held.was_corrupt:
                    self.notices.report_corrupt(peer)
                if self._phases[peer] <= Phase.TRAINING:
                    rounds.append(int(held.stamp[0]) if held.stamp is not None and held.is_whole else UNHEARD)
                    period = max(period, held.period)
                    stamps.append(held.stamp)
                heard[self._nodes[peer]] = Heard(held.parts[0], held.parts[1], w * on_mixing, q)
            total, oldest = transport.total(TAKEN) + bool(rows) * self.group_size, min(rounds, default=None)
            length = state.x.numel()
            fresh = [sum(each.stop - each.start for each in held.fresh) / length for held in everything]
            if transport.is_behind:  # Until the model has come, nothing that is heard counts.
                self.rejoining.begin()
                fresh = [0.0] * len(fresh)
            near = self.rejoining.screen(state, heard, fresh)
            if policy.matching is not None and near:
                policy.matching.heterogeneity.hear(stamp[3] for stamp in stamps if stamp is not None)
                news = self._news(everything, fresh, policy.matching.mixing.total)
                evenness = self._speeds.evenness(transport.tally()[TAKEN], self._training, period)
                timing = Timing(total, max(1, len(self._training)), period, evenness)
                weight, plan = policy.plan_step(self._node, oldest, timing, news, self.group_size, on_mixing)
                near = [
                    Heard(each.a, each.b, weight if new else 0.0, each.q, held.fresh if new and new.share < 1 else None)
                    for each, held, new in zip(near, everything, news, strict=True)
                ]
            else:
                plan = Plan(policy.gains_for_step(self._node, oldest))
            yield near, plan
        for row in rows:
            transport.count(row)
        if not transport.is_behind:
            transport.tell_trained(transport.total(STEPS))
        if not (transport.is_behind or self.rejoining.lacks_level):
            is_slow = total > 2 * number * len(self._training)
            unlikeness = 0.0 if policy.matching is None else policy.matching.heterogeneity.report(is_slow=is_slow)
            transport.send((self.round, self.origin.own, total, unlikeness), (state.x, state.p))
        self.pacer.end_step()

    def stats(self, steps: int) -> dict[str, float]:
        view = self.transport.view
        values: dict[str, float] = {"live_ranks": len(view.membership.active)}
        for peer in view.graph.pred[self.transport.rank]:
            values[f"staleness/from_{peer}"] = max(0, steps - 1 - self._heard_at.get(peer, steps))
        for link, (messages, size) in self.transport.traffic().items():
            values[f"messages/{link}"], values[f"bytes/{link}"] = messages, size
        return values

    def _news(self, everything: Sequence[Held], fresh: Sequence[float], own: float) -> list[News | None]:
        news: list[News | None] = []
        for peer, held, share in zip(self._shares, everything, fresh, strict=True):
            if share and held.stamp is not None:
                news.append(News(held.stamp[2], share))
            else:  # A rank that has stopped, or is away, holds the model in place.
                news.append(News(own) if self._phases[peer] > Phase.TRAINING or peer in self.absences.ranks else None)
        return news

    def _adopt(self, view: View) -> None:
        self.view, rank = view, self.transport.rank
        self._speeds = Speeds(rank, self.transport.tally()[TAKEN])
        graph, grouping = view.nodes.copy(), self.transport.grouping
        self._weighed = list(graph)
        graph.remove_nodes_from(grouping.nodes_of(view.membership.retired))
        self._count = len(graph)
        self.policy.fit(Topology.from_networkx(nx.convert_node_labels_to_integers(graph)), list(graph))
        self._shares = {
            peer: (w, self.policy.in_own_unit(q, self._nodes[peer], self._node))
            for peer, (w, q) in shares(view.graph, rank).items()
        }
