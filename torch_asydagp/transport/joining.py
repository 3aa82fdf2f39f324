"""Getting the model from a neighbour: at the start of a job, after a restart, and after an absence."""

from ..support.checks import name_ranks
from ..support.memory import overwrite
from .links.parcel import Parcel
from .membership.roster import Phase
from .mesh import Mesh


class ModelRequest:
    """Asks one neighbour at a time, and another if that one's link fails."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._request = Parcel.pack({"kind": "send model"})
        self._asked: int | None = None

    def poll(self, candidates: list[int]) -> Parcel | None:
        links = self._mesh.links
        for link in links.values():
            if (model := link.parcels.pop("model", None)) is None:
                continue
            if model.tensors(self._mesh.model)[0].isfinite().all():
                return model
            self._request, self._asked = Parcel.pack(self._request.label), None  # Its sender is about to fail.
        patience = self._mesh.roster.lost_after / 2
        reachable = [peer for peer in candidates if peer in links and links[peer].silence < patience]
        if reachable:
            self._asked = self._asked if self._asked in reachable else reachable[0]
            links[self._asked].offer(self._request)
        return None


def join(mesh: Mesh, *, share_model: bool) -> bool:
    """Wait for the links and fill `mesh.model`. Return whether the job was running already.

    In a new job the lowest rank's model spreads along the edges, and nobody starts until all hold it.
    """
    request, phases, rank = ModelRequest(mesh), mesh.roster.phase, mesh.rank
    holds_model = rejoined = False

    def advance() -> bool:
        nonlocal holds_model, rejoined
        present = sorted(mesh.view.membership.present)
        theirs = phases[present]
        running = theirs.max() >= Phase.TRAINING
        _check_company(mesh, running, holds_model)
        if not holds_model:
            givers = [peer for peer in present if phases[peer] >= (Phase.TRAINING if running else Phase.READY)]
            first = not share_model or (rank == present[0] and not givers)
            if first and not running and theirs.min() > Phase.UNHEARD:
                holds_model = True
            elif (running or share_model) and (model := request.poll(givers)) is not None:
                for own, given in zip(mesh.model, model.tensors(mesh.model), strict=True):
                    overwrite(own, given)
                holds_model, rejoined = True, model.label["running"]
        if holds_model and phases[rank] < Phase.READY and mesh.neighbors() <= mesh.links.keys():
            mesh.announce("phase", Phase.READY)
        return holds_model and bool(running or theirs.min() >= Phase.READY)

    mesh.wait_until(advance)
    mesh.announce("phase", Phase.TRAINING)
    return rejoined


def _check_company(mesh: Mesh, running: bool, holds_model: bool) -> None:
    phases = mesh.roster.phase
    if (phases == Phase.DONE).any():
        raise RuntimeError(f"rank {mesh.rank} cannot rejoin: the job has finished")
    absent = set(range(len(phases))) - mesh.view.membership.present
    # A quick peer may have trained and left already, having seen everyone ready.
    if absent and not running and not holds_model:
        raise RuntimeError(
            f"rank {mesh.rank} could not reach {name_ranks(absent)}. If this is a restart, the job may have "
            "ended. Across hosts, set GLOO_SOCKET_IFNAME to an interface that the others can reach, "
            "and allow TCP between them on any port"
        )
