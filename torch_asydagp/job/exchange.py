"""Joining the method to the transport: what a step hears, and what it sends."""

import contextlib
import functools
from collections.abc import Iterator

import networkx as nx

from ..method.policy import Policy
from ..method.rule import Heard, State, StepGains
from ..topology import Topology, shares
from ..transport import Phase, Transport, View
from .notices import Notices
from .pacing import Pacer


class Exchange:
    def __init__(self, transport: Transport, policy: Policy, pacer: Pacer, notices: Notices) -> None:
        self.transport, self.policy, self.notices, self._pacer = transport, policy, notices, pacer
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
        self._pacer.wait(self._shares)

    def has_news(self) -> bool:
        return self.transport.count_news(self.transport.view.graph.pred[self.transport.rank]) > 0

    @contextlib.contextmanager
    def step(self, state: State, number: int) -> Iterator[tuple[list[Heard], StepGains]]:
        """Give the block what step `number` is to use, and then send the state that it leaves."""
        transport, phases = self.transport, self.transport.phases()
        stand_in = functools.partial(self.policy.stand_in, state, self._inflow_weight)
        with transport.receive(list(self._shares), stand_in) as everything:
            heard, rounds = [], []
            for (peer, (w, q)), held in zip(self._shares.items(), everything, strict=True):
                if held.is_new or peer not in self._heard_at:
                    self._heard_at[peer] = number
                if held.was_corrupt:
                    self.notices.report_corrupt(peer)
                if phases[peer] <= Phase.TRAINING:
                    rounds.append(held.round)
                a, b = held.parts if state.x.is_cpu else (part.to(state.x.device) for part in held.parts)
                heard.append(Heard(a, b, w, q))
            yield heard, self.policy.begin_step(transport.rank, min(rounds, default=None))
        if not transport.is_behind:
            transport.send(self.round, (state.x, state.p))
        self._pacer.end_step()

    def stats(self, steps: int) -> dict[str, float]:
        view = self.transport.view
        values: dict[str, float] = {"live_ranks": len(view.membership.present)}
        for peer in view.graph.pred[self.transport.rank]:
            values[f"staleness/from_{peer}"] = max(0, steps - 1 - self._heard_at.get(peer, steps))
        for link, (messages, size) in self.transport.traffic().items():
            values[f"messages/{link}"], values[f"bytes/{link}"] = messages, size
        return values

    def _adopt(self, view: View) -> None:
        self.view = view
        self._shares = shares(view.graph, self.transport.rank)
        self._inflow_weight = sum(q for _, q in self._shares.values())
        self.policy.fit(Topology.from_networkx(nx.convert_node_labels_to_integers(view.graph)), list(view.graph))
