"""Linking up and getting the model: at the start of a job, and after a restart."""

import time
import warnings

from ..support.checks import name_ranks
from .membership.roster import Phase
from .mesh import Mesh
from .rendezvous import Rendezvous
from .state_transfer import Taker

_ERROR_CHECK_SECONDS = 1.0
_NETWORK_ADVICE = (
    "Across hosts, set GLOO_SOCKET_IFNAME to an interface that the others can reach, "
    "and allow TCP between them on every port of net.ipv4.ip_local_port_range"
)


class Joining:
    """In a new job the lowest rank's slice spreads along the edges, and nobody starts until all hold theirs."""

    def __init__(self, mesh: Mesh, rendezvous: Rendezvous, *, share_model: bool) -> None:
        self._mesh, self._rendezvous, self._share_model = mesh, rendezvous, share_model
        self._taker = Taker(mesh.model, mesh.roster)
        self._counterparts = set(rendezvous.grouping.counterparts(mesh.rank).values())
        self._holds_model, self._has_piece = len(self._counterparts) == 1, False
        self._linked_at = time.monotonic()
        self._reported: set[int] = set()

    def run(self) -> bool:
        """Wait for the links and fill `mesh.model`. Return whether the job was running already."""
        while not self._wait(time.monotonic() + _ERROR_CHECK_SECONDS):
            if self._has_piece:
                self._taker.store()
                self._mesh.lane.follow()
                self._holds_model, self._has_piece = self._taker.is_whole, False
                if self._holds_model and self._taker.is_of_running_job:
                    self._mesh.roster.join_running_job()
            elif not self._rendezvous.is_running:
                self._rendezvous.check_errors()
        self._mesh.announce("phase", Phase.TRAINING)
        return self._taker.is_whole and self._taker.is_of_running_job

    def _wait(self, deadline: float) -> bool:
        is_ready = False

        def is_over() -> bool:
            nonlocal is_ready
            return (is_ready := self._advance()) or self._has_piece or time.monotonic() > deadline

        self._mesh.wait_until(is_over)
        return is_ready

    def _advance(self) -> bool:
        mesh, rank, phases = self._mesh, self._mesh.rank, self._mesh.roster.phase
        present = sorted(mesh.view.membership.present)
        theirs = phases[present]
        running = self._rendezvous.is_running or bool(((theirs >= Phase.TRAINING) & (theirs <= Phase.DONE)).any())
        self._check_company(present, running)
        if not self._holds_model:
            self._get_model([peer for peer in present if peer in self._counterparts], running)
        is_linked = mesh.view.neighbors(rank) <= mesh.links.keys()
        if self._holds_model and phases[rank] < Phase.READY and is_linked:
            mesh.announce("phase", Phase.READY)
        return self._holds_model and bool(running or theirs.min() >= Phase.READY)

    def _get_model(self, present: list[int], running: bool) -> None:
        mesh, phases, leaders = self._mesh, self._mesh.roster.phase, self._mesh.roster.rows["leader"]
        if leaders[mesh.rank] != present[0] + 1:  # Ranks that came at the last moment may not yet know of each other.
            mesh.announce("leader", present[0] + 1)
        givers = [
            peer for peer in present if (Phase.TRAINING if running else Phase.READY) <= phases[peer] <= Phase.DONE
        ]
        is_first = not givers and (leaders[present] == mesh.rank + 1).all()
        if not running and (is_first if self._share_model else phases[present].min() > Phase.UNHEARD):
            self._holds_model = True
        elif running or self._share_model:
            self._has_piece = self._taker.poll(mesh.links, givers)

    def _check_company(self, present: list[int], running: bool) -> None:
        mesh, rendezvous, failures = self._mesh, self._rendezvous, self._mesh.dialer.failures
        if self._holds_model:  # A quick peer may have trained and left already, having seen everyone ready.
            return
        if (mesh.roster.phase == Phase.DONE).any():
            raise RuntimeError(f"rank {mesh.rank} cannot rejoin: the job has finished")
        has_link = not self._counterparts.isdisjoint(mesh.links)
        reasons = "".join(f" Of rank {peer}, gloo says: {reason}." for peer, reason in sorted(failures.items()))
        if failures and not has_link and failures.keys() >= mesh.view.neighbors(mesh.rank) & self._counterparts:
            raise RuntimeError(f"rank {mesh.rank} cannot connect to {name_ranks(failures)}.{reasons} {_NETWORK_ADVICE}")
        for peer in failures.keys() - self._reported:
            self._reported.add(peer)
            message = f"rank {mesh.rank} cannot connect to rank {peer}, and tries again. gloo says: {failures[peer]}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self._linked_at = time.monotonic() if has_link else self._linked_at
        is_alone = running and time.monotonic() - self._linked_at > mesh.roster.patience.first_contact
        if is_alone or (not running and len(present) < min(rendezvous.needed, len(rendezvous.founders))):
            absent = name_ranks(set(range(rendezvous.size)) - set(present))
            raise RuntimeError(
                f"rank {mesh.rank} could not reach {absent}.{reasons} If this is a restart, the job may have ended. "
                + _NETWORK_ADVICE
            )
