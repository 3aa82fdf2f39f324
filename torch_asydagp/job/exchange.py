"""Joining the method to the transport: what a step hears, and what it sends."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import networkx as nx

from ..method.matching import Mark, News, Stride
from ..method.policy import Policy
from ..method.rule import Heard, Scale, State, StepGains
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
        self._revision = -1
        self._adopt(transport.view)
        self._phases, self._training = transport.phases(), len(self.view.membership.active)

    @property
    def round(self) -> int:
        return int(self.policy.round[self.transport.rank])

    @property
    def damping(self) -> float:
        return float(self.policy.damping[self.transport.rank])

    @property
    def urge(self) -> Callable[[float, float, float], Scale] | None:
        return functools.partial(self.policy.urge, self.transport.rank) if self.policy.urges else None

    def follow(self) -> None:
        """Adapt to a change of membership, and tell the user."""
        transport = self.transport
        if transport.revision != self._revision or transport.view is not self.view:
            self._revision, self._phases = transport.revision, transport.phases()
            if (view := transport.view) is not self.view:
                self._adopt(view)
            self._training = sum(self._phases[rank] <= Phase.TRAINING for rank in view.membership.active)
        self.notices.report()

    def has_news(self) -> bool:
        return any(is_new for is_new, _ in self.transport.news().values())

    @contextlib.contextmanager
    def step(
        self, state: State, number: int, *, counts: bool = True
    ) -> Iterator[tuple[list[Heard], StepGains, Stride | None]]:
        """Give the block what step `number` is to use, and then count it and send the state that it leaves."""
        transport, policy = self.transport, self.policy
        with transport.receive(
            list(self._shares), lambda where: policy.stand_in(state.part(where), self._inflow_weight, self._level)
        ) as everything:
            heard, rounds, period, stride = [], [], 1.0, None
            for (peer, (w, q)), held in zip(self._shares.items(), everything, strict=True):
                if held.fresh or peer not in self._heard_at:
                    self._heard_at[peer] = number
                if held.was_corrupt:
                    self.notices.report_corrupt(peer)
                if self._phases[peer] <= Phase.TRAINING:
                    rounds.append(-1 if held.stamp is None else int(held.stamp[0]))
                    period = max(period, held.period)
                a, b = held.parts if state.x.is_cpu else (part.to(state.x.device) for part in held.parts)
                heard.append(Heard(a, b, w, q))
            total = transport.total(STEPS) + counts
            fresh = [sum(each.stop - each.start for each in held.fresh) / len(state.x) for held in everything]
            if policy.gauge is not None and heard:
                heard, stride = self._match(heard, everything, fresh, total, period)
            gains = policy.begin_step(transport.rank, min(rounds, default=None), period, sum(fresh))
            yield heard, gains._replace(rate=gains.rate * self._level, eta=gains.eta / self._level), stride
        if counts:
            transport.count(STEPS)
        if not transport.is_behind:
            transport.send((self.round, policy.odometer.mark.lag, total), (state.x, state.p))
        self.pacer.end_step()

    def stats(self, steps: int) -> dict[str, float]:
        view = self.transport.view
        values: dict[str, float] = {"live_ranks": len(view.membership.active)}
        for peer in view.graph.pred[self.transport.rank]:
            values[f"staleness/from_{peer}"] = max(0, steps - 1 - self._heard_at.get(peer, steps))
        for link, (messages, size) in self.transport.traffic().items():
            values[f"messages/{link}"], values[f"bytes/{link}"] = messages, size
        return values

    def _match(
        self, heard: Sequence[Heard], everything: Sequence[Held], fresh: Sequence[float], total: int, period: float
    ) -> tuple[list[Heard], Stride]:
        news: list[News | None] = []
        for peer, held, share in zip(self._shares, everything, fresh, strict=True):
            if held.fresh and held.stamp is not None:
                news.append(News(Mark(*held.stamp[1:]), share))
            else:  # A rank that has stopped holds the model in place.
                news.append(News(self.policy.odometer.mark) if self._phases[peer] > Phase.TRAINING else None)
        mixings, stride = self.policy.match(self.transport.rank, total, max(1, self._training), news, period)
        return [
            each._replace(w=w, moves=moves, mixed=held.fresh if new is not None and new.share < 1 else None)
            for each, held, new, (w, moves) in zip(heard, everything, news, mixings, strict=True)
        ], stride

    def _adopt(self, view: View) -> None:
        self.view = view
        graph = view.graph.copy()
        graph.remove_nodes_from(view.membership.retired)
        self.policy.fit(Topology.from_networkx(nx.convert_node_labels_to_integers(graph)), list(graph))
        rank, levels = self.transport.rank, self.policy.levels.tolist()
        self._level = levels[rank]
        self._shares = {peer: (w, q * levels[peer] / self._level) for peer, (w, q) in shares(view.graph, rank).items()}
        self._inflow_weight = sum(q for _, q in self._shares.values())
