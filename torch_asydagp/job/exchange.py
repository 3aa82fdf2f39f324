"""Joining the method to the transport: what a step hears, and what it sends."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

import networkx as nx

from ..method.matching import Mark, Stride
from ..method.policy import Policy
from ..method.rule import Heard, State, StepGains
from ..topology import Topology, shares
from ..transport import Held, Phase, Transport, View
from .notices import Notices
from .pacing import Pacer
from .progress import STEPS

STAMP_LENGTH = 3  # An update's stamp is its round, and then its mark.


class Exchange:
    def __init__(self, transport: Transport, policy: Policy, pacer: Pacer, notices: Notices) -> None:
        self.transport, self.policy, self.notices, self.pacer = transport, policy, notices, pacer
        self._heard_at: dict[int, int] = {}  # This rank's step at which each in-neighbour was last heard.
        self._adopt(transport.view)

    @property
    def round(self) -> int:
        return int(self.policy.round[self.transport.rank])

    @property
    def damping(self) -> float:
        return float(self.policy.damping[self.transport.rank])

    def follow(self) -> None:
        """Adapt to a change of membership, and tell the user."""
        if (view := self.transport.view) is not self.view:
            self._adopt(view)
        self.notices.report()

    def pace(self) -> None:
        self.pacer.wait(self._shares)

    def has_news(self) -> bool:
        return self.transport.count_news(self.transport.view.graph.pred[self.transport.rank]) > 0

    @contextlib.contextmanager
    def step(
        self, state: State, number: int, *, counts: bool = True
    ) -> Iterator[tuple[list[Heard], StepGains, Stride | None]]:
        """Give the block what step `number` is to use, and then count it and send the state that it leaves."""
        transport, policy, phases = self.transport, self.policy, self.transport.phases()
        stand_in = functools.partial(policy.stand_in, state, self._inflow_weight)
        with transport.receive(list(self._shares), stand_in) as everything:
            heard, rounds, stride = [], [], None
            for (peer, (w, q)), held in zip(self._shares.items(), everything, strict=True):
                if held.is_new or peer not in self._heard_at:
                    self._heard_at[peer] = number
                if held.was_corrupt:
                    self.notices.report_corrupt(peer)
                if phases[peer] <= Phase.TRAINING:
                    rounds.append(-1 if held.stamp is None else int(held.stamp[0]))
                a, b = held.parts if state.x.is_cpu else (part.to(state.x.device) for part in held.parts)
                heard.append(Heard(a, b, w, q))
            total = sum(transport.tally()[STEPS]) + counts
            if policy.gauge is not None and heard:
                weights, stride = self._match(everything, phases, total)
                heard = [each._replace(w=w) for each, w in zip(heard, weights, strict=True)]
            yield heard, policy.begin_step(transport.rank, min(rounds, default=None)), stride
        if counts:
            transport.count(STEPS)
        if not transport.is_behind:
            transport.send((self.round, policy.odometer.mark.lag, total), (state.x, state.p))
        self.pacer.end_step()

    def stats(self, steps: int) -> dict[str, float]:
        view = self.transport.view
        values: dict[str, float] = {"live_ranks": len(view.membership.present)}
        for peer in view.graph.pred[self.transport.rank]:
            values[f"staleness/from_{peer}"] = max(0, steps - 1 - self._heard_at.get(peer, steps))
        for link, (messages, size) in self.transport.traffic().items():
            values[f"messages/{link}"], values[f"bytes/{link}"] = messages, size
        return values

    def _match(self, everything: Sequence[Held], phases: list[int], total: int) -> tuple[list[float], Stride]:
        news: list[Mark | None] = []
        for peer, held in zip(self._shares, everything, strict=True):
            if held.is_new and held.stamp is not None:
                news.append(Mark(*held.stamp[1:]))
            else:  # A rank that has stopped holds the model in place.
                news.append(self.policy.odometer.mark if phases[peer] > Phase.TRAINING else None)
        training = sum(phases[rank] <= Phase.TRAINING for rank in self.view.membership.present)
        return self.policy.match(self.transport.rank, total, max(1, training), news)

    def _adopt(self, view: View) -> None:
        self.view = view
        self._shares = shares(view.graph, self.transport.rank)
        self._inflow_weight = sum(q for _, q in self._shares.values())
        graph = view.graph.copy()
        graph.remove_nodes_from(view.membership.retired)
        self.policy.fit(Topology.from_networkx(nx.convert_node_labels_to_integers(graph)), list(graph))
