"""Real `AsyDAGP` optimizers on real models, as the ranks of one process."""

import heapq
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..job.consensus.summary import Summary
from ..kernels.lane import adopt_thread
from ..optimizer import AsyDAGP
from ..support.checks import integer, name_ranks
from ..transport import Faults, VirtualLinks, VirtualRendezvous
from .network import Network


class Cluster:
    """`size` ranks in virtual time. Everything but gloo and the clock is the code that real ranks run.

        cluster = Cluster(64, Network(delay=0.3))
        opts = [AsyDAGP(..., process_group=cluster.group(rank)) for rank in range(64)]
        for rank in cluster.turns(200):
            ...  # That rank's gradient, and opts[rank].step().
        cluster.finish(opts)

    Each rank's first step ends at a random point of its usual length. A seed gives the same order every time.
    """

    def __init__(self, size: int, network: Network | None = None, *, seed: int = 0) -> None:
        self._size, network = integer("size", size, 2), network or Network()
        self._compute, delay = network._samplers(size)
        self._rng = np.random.default_rng(integer("seed", seed))
        self._links = VirtualLinks(
            size,
            lambda src, dst: delay(self._rng, np.array([src]), np.array([dst])).item(),
            Faults(network.drop, seed=seed) if network.drop else None,
        )
        self._steps = np.zeros(size, dtype=int)
        self._due: list[tuple[float, int]] = []

    @property
    def time(self) -> float:
        """The virtual time of the last turn."""
        return self._links.now

    def group(self, rank: int) -> VirtualRendezvous:
        """Return the `process_group` for this rank's `AsyDAGP`. After `lose`, a new one joins the running job."""
        if integer("rank", rank) >= self._size:
            raise ValueError(f"rank must be from 0 to {self._size - 1}, got {rank}")
        return VirtualRendezvous(self._links, rank)

    def turns(self, steps: int) -> Iterator[int]:
        """Yield the rank whose gradient is ready next, until the job's progress is `steps`. Earlier turns count."""
        total, links = integer("steps", steps) * self._size, self._links
        if not links.now and (missing := set(range(self._size)) - links.ends.keys()):
            raise RuntimeError(
                f"make an AsyDAGP for {name_ranks(missing)} first, with process_group=cluster.group(rank)"
            )
        while self._steps.sum() < total:
            if len(self._due) < len(links.ends):
                for rank in sorted(links.ends.keys() - {rank for _, rank in self._due}):
                    self._schedule(rank, 1 - self._rng.random())
            links.now, rank = heapq.heappop(self._due)
            self._steps[rank] += 1
            self._schedule(rank)
            yield rank

    def lose(self, rank: int) -> None:
        """Crash this rank. The others notice at once."""
        if rank not in self._links.ends or len(self._links.ends) == 1 or not self._links.now:
            raise ValueError(f"rank {rank} cannot be lost: it is not running, or it is the last")
        self._links.remove(rank)
        self._due = sorted(turn for turn in self._due if turn[1] != rank)

    def finish(self, optimizers: Iterable[AsyDAGP]) -> Summary:
        """Run `finish()` on the optimizers of all ranks that are not lost."""
        given = list(optimizers)
        if sorted(optimizer._manager.rank for optimizer in given) != sorted(self._links.ends):
            raise ValueError(f"finish() takes the optimizers of {name_ranks(self._links.ends)}, each once")
        gathering = self._links.gather()

        def finish(optimizer: AsyDAGP) -> Summary:
            try:
                adopt_thread(optimizer._manager.stepper.layout.device)
                return optimizer.finish()
            except BaseException:
                gathering.abort()
                raise

        with ThreadPoolExecutor(len(given)) as pool:
            outcomes = [pool.submit(finish, optimizer) for optimizer in given]
        for outcome in outcomes:
            # A rank that met a broken barrier only waited for the one whose error is the cause.
            if not isinstance(outcome.exception(), threading.BrokenBarrierError):
                summary = outcome.result()
        return summary

    def _schedule(self, rank: int, share: float = 1.0) -> None:
        nodes = np.array([rank])
        length = self._compute(self._rng, nodes, self._steps[nodes]).item()
        heapq.heappush(self._due, (self._links.now + share * length, rank))
