"""A rank's dealings with the others while it trains: pacing, what it has heard, and changes of membership."""

import time
import warnings
from collections.abc import Mapping

import networkx as nx
import torch

from ._checks import name_ranks
from .analysis.linear import hub_damping
from .analysis.tuning import choose_gains, for_adaptive_optimizer
from .topology import Topology, shares
from .transport.joining import ModelRequest
from .transport.mesh import Mesh
from .transport.roster import Phase
from .update import SELF_WEIGHT, Gains, Heard, State, StepGains, fading

_NAP_SECONDS = 1e-4


class RankLostError(RuntimeError):
    """Raised with `on_lost="raise"`. `ranks` holds the ranks that are gone."""

    ranks: tuple[int, ...] = ()


class Peers:
    def __init__(
        self,
        mesh: Mesh,
        gains: Gains,
        given: Mapping[str, float | None],
        *,
        adaptive: bool,
        constrained: bool,
        pace: float,
        raise_on_loss: bool,
    ) -> None:
        self.mesh = mesh
        self._adaptive, self._constrained = adaptive, constrained
        self.gains = self._full_gains = gains
        self.view = mesh.view
        self.round = 0  # Advances once every stepping in-neighbour has been heard in this round.
        self.heard_at: dict[int, int] = {}  # This rank's step at which each in-neighbour was last heard.
        # gamma never changes: ranks that differed on it would settle at a wrong point.
        self._given = {**given, "gamma": gains.gamma}
        self._pace, self._raise_on_loss = pace, raise_on_loss
        self._shares = shares(self.view.graph, mesh.rank)
        self._last_sent = 0.0
        self._steps_in_round = 0
        self._request: ModelRequest | None = None
        self._away: frozenset[int] = frozenset()
        self._exited: frozenset[int] = frozenset()
        self._cut: frozenset[tuple[int, int]] = frozenset()
        self._distrusted: set[int] = set()
        self._adapt()

    def follow(self) -> None:
        """Adapt to a change of membership, and tell the user."""
        if self.mesh.view is not self.view:
            self.view = self.mesh.view
            self._adapt()
        self.report()

    def report(self) -> None:
        present, exited, cut = self.mesh.view.membership
        size, rank = len(self.mesh.roster.rows), self.mesh.rank
        if len(present) == size and not (cut or self._cut):
            self._away = self._exited = frozenset()
            return
        away = frozenset(range(size)) - present - exited
        if away and self._raise_on_loss:
            error = RankLostError(f"rank {rank} lost {self._describe(away)}, and on_lost='raise'")
            error.ranks = tuple(sorted(away))
            raise error
        lost, gone, severed = away - self._away, exited - self._exited, cut - self._cut
        self._away, self._exited, self._cut = away, exited, cut
        if lost:
            _warn(
                f"rank {rank} lost {self._describe(lost)}. A lost rank's data and constraint no longer count, "
                f"unless it comes back. Training goes on with {name_ranks(present)}"
            )
        if gone:
            _warn(
                f"{name_ranks(gone)} exited without finish(). Its last parameters hold the model in place, "
                "and it takes no part in the final agreement"
            )
        if unreachable := [b for a, b in severed if a == rank]:
            _warn(f"rank {rank} cannot connect to {name_ranks(unreachable)}; updates go round another way")

    def pace(self) -> None:
        """Yield briefly if nothing new has come: a step on old news gains little, and takes the CPU."""
        mesh = self.mesh
        mesh.poll()
        while self._pace and not self._has_news():
            if time.monotonic() - self._last_sent >= self._pace:
                return
            time.sleep(_NAP_SECONDS)
            if mesh.has_work():
                mesh.poll()

    def listen(self, state: State, step: int) -> list[Heard]:
        """Return what is held from each in-neighbour. It stays as it is until `release`."""
        mesh, heard, oldest = self.mesh, [], None
        mesh.hold()
        with mesh.lock:
            for peer, (w, q) in self._shares.items():
                if (inbox := mesh.inboxes.get(peer)) is None:  # The graph has changed this very moment.
                    heard.append(Heard(state.x.clone(), self._neutral_p(state), w, q))
                    continue
                a, b = inbox.parts
                if not inbox.filled:
                    a.copy_(state.x)
                    b.copy_(self._neutral_p(state))
                    inbox.filled = True
                if inbox.unread or peer not in self.heard_at:
                    inbox.unread, self.heard_at[peer] = 0, step
                if inbox.rejected and peer not in self._distrusted:
                    self._distrusted.add(peer)
                    _warn(f"rank {mesh.rank} discarded an update from rank {peer} that held NaN or infinite values")
                if mesh.roster.phase.item(peer) <= Phase.TRAINING:
                    oldest = inbox.round if oldest is None else min(oldest, inbox.round)
                if not state.x.is_cpu:
                    a, b = a.to(state.x.device), b.to(state.x.device)
                heard.append(Heard(a, b, w, q))
        if oldest is None or oldest >= self.round:
            self.round, self._steps_in_round = 1 + (self.round if oldest is None else oldest), 0
        self._steps_in_round += 1
        return heard

    def step_gains(self) -> StepGains:
        """A rho that the user gave stays as it is, as in the paper."""
        gains, rho = self.gains, self.gains.rho
        if self._given["rho"] is None and self._steps_in_round > 1:
            rho *= float(fading(self._steps_in_round))
        return StepGains(rho, gains.alpha, gains.gamma, gains.eta)

    def release(self) -> None:
        self.mesh.release()

    def send(self, state: State) -> None:
        if not self.is_behind:
            self.mesh.publish(self.round, (state.x, state.p))
        self._last_sent = time.monotonic()

    @property
    def is_behind(self) -> bool:
        """Whether the others went on without this rank, so that its parameters are out of date."""
        return self.mesh.roster.left_behind_by is not None

    def catch_up(self, state: State) -> bool:
        """Take a neighbour's parameters if this rank is behind and they have come."""
        mesh = self.mesh
        with mesh.lock:
            peer = mesh.roster.left_behind_by
            if peer is None:
                return False
            self._request = self._request or ModelRequest(mesh)
            model = self._request.poll([peer])
            if model is not None or peer not in mesh.view.membership.present:
                mesh.roster.left_behind_by = self._request = None
        if model is not None:
            state.x.copy_(model.tensors(mesh.model)[0])
        return model is not None

    def has_any_news(self) -> bool:
        self.report()
        return any(self.mesh.inboxes[peer].unread for peer in self.mesh.view.graph.pred[self.mesh.rank])

    def all_finishing(self) -> bool:
        return bool(self.mesh.roster.phase[list(self.mesh.view.control)].min() >= Phase.FINISHING)

    def _has_news(self) -> bool:
        inboxes = self.mesh.inboxes
        return sum(inboxes[peer].unread for peer in self._shares if peer in inboxes) >= len(self._shares)

    def _neutral_p(self, state: State) -> torch.Tensor:
        """The b that leaves h as it is, for a neighbour not heard yet. At the start it is zero."""
        total = sum(q for _, q in self._shares.values())
        return (SELF_WEIGHT * state.p + (1 - self.gains.gamma) * state.h) / total

    def _adapt(self) -> None:
        graph = self.view.graph
        self._shares = shares(graph, self.mesh.rank)
        topology = Topology.from_networkx(nx.convert_node_labels_to_integers(graph))
        whole = len(graph) == len(self.mesh.roster.rows) and not self.view.membership.cut
        self.gains = self._full_gains if whole else choose_gains(topology, **self._given)
        if self._adaptive and self._given["rho"] is None:
            self.gains = for_adaptive_optimizer(topology, self.gains, constrained=self._constrained)
        own = list(graph).index(self.mesh.rank)
        self.damping = float(hub_damping(topology)[own]) if self._given["rho"] is None else 1.0

    def _describe(self, ranks: frozenset[int]) -> str:
        roster = self.mesh.roster
        silent = f"silent for {roster.lost_after:g} s"
        return ", ".join(
            f"rank {rank} ({'it failed' if roster.phase[rank] == Phase.FAILED else silent})" for rank in sorted(ranks)
        )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
