"""The torch-facing shell."""

import functools
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import TracebackType
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.optim.optimizer import ParamsT

from .constraints.base import Projection
from .job import checkpoints
from .job.config import Options
from .job.consensus.summary import Summary
from .job.launched import LOST_AFTER
from .job.loop.work import Work
from .job.manager import Manager
from .job.metrics.monitor import Monitor
from .job.schedulers import Schedules
from .method.rule import Gains
from .model import checkpoint, distributed_checkpoint, loaded_early
from .model.facade import Facade
from .topology import Topology
from .transport import Faults, VirtualRendezvous

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

_Batch = TypeVar("_Batch")
_Scheduler = TypeVar("_Scheduler", bound=LRScheduler)


class AsyDAGP(Facade):
    """Minimise the weighted mean of the ranks' losses over the intersection of their sets, asynchronously.

    Each `step()` uses the x and p last heard from the in-neighbours, a[u] and b[u], and then sends its
    own to the out-neighbours without waiting:

        z  = x - sum_u W[v,u] a[u] - lr (grad f(x) - g)
        x' = project(z)
        g' = g + rho (grad f(x) - g + (z - x') / lr) + alpha (h - g)
        h' = gamma h - sum_u Q[v,u] b[u]
        p' = p - eta sum_u Q[v,u] b[u] + eta (gamma - 1) g

    That is the paper's rule, which a given rho selects. `torch_asydagp.method.rule` writes out the quicker default.

    Every rank of the group must make the optimizer. If one has a bad argument, or the ranks disagree on
    the graph or the parameters, all of them raise. With no process group it is a world of one.

    Args:
        params_or_optimizer: parameters, parameter groups, or a first-order optimizer to wrap, or a list of those.
        lr: the step size. A wrapped optimizer brings its own.
        model: the whole model, shared at the start and identical after `finish()`. A list adds averaged copies.
        sync_within: "host", a number of consecutive ranks, or a process group. Those ranks average their gradients
            at every step, as under DDP, and act as one node of the graph. Each holds and sends only a slice.
        topology: who sends to whom. By default exponential, with nothing wrapped a ring up to 4 ranks, and for a
            large model on more ranks a de Bruijn graph.
        constraint: this rank's set, for all trained parameters as one vector. A `"constraint"` key in a
            parameter group applies to that group. A function that returns the projection also serves.
            `constraints.AtMost` bounds a function of the model.
        max_grad_norm: it takes the place of `clip_grad_norm_`, and bounds what stands for the job's gradient.
        weight: this rank's share of the objective, in any unit that all ranks use, such as rows. By default ranks
            count by their loaders' lengths in `batches()`, and else equally.
        local: parameters, buffers or modules that stay this rank's own. They train and are saved, but are never sent.
        rho, alpha, gamma, eta: the rule's gains. Those left out are chosen for the graph.
        process_group: the ranks that train together. Only its store is used, whatever its backend.
            `simulation.Cluster.group(rank)` makes this a simulated rank.
        writer: a SummaryWriter, or a directory in which each rank makes its own run.
        faults: loss and delay to inject into this rank's updates.
        buffers: tensors such as `model.buffers()`, shared as a model's buffers are.
        init_sync: start every rank from rank 0's parameters. False keeps each rank's own.
        messages: of several updates from one neighbour, use the "newest" or, as in the paper, their "mean".
        compress: the bits to send for a value: 16 (or True), 8, 4 or 2. The run still reaches the exact optimum.
            By default 4 from 262,144 values on, unless rho is given. False sends the values as they are.
        send_every: the steps for each update that this rank sends. A slow link gets fewer in any case.
        min_ranks: start once this many ranks are there. The others join when they come.
        pace: `step()` yields until something new comes, but only until this many seconds after the last
            step. 0 turns that off.
        lost_after: the seconds of silence after which a rank is lost. A busy rank is not silent.
        on_lost: "continue" without a lost rank, with a warning, or "raise" RankLostError at once. By default the
            others continue, and `finish()` raises if that rank had a constraint.
        log_interval: the seconds between writes to TensorBoard.
    """

    def __init__(
        self,
        params_or_optimizer: ParamsT | Optimizer | Sequence[Optimizer],
        lr: float | Tensor | None = None,
        *,
        model: torch.nn.Module | Iterable[torch.nn.Module] | None = None,
        sync_within: Literal["host"] | int | dist.ProcessGroup | None = None,
        topology: Topology | None = None,
        constraint: Projection | None = None,
        max_grad_norm: float | None = None,
        weight: float | None = None,
        local: Tensor | torch.nn.Module | Iterable[Tensor | torch.nn.Module] | None = None,
        rho: float | None = None,
        alpha: float | None = None,
        gamma: float | None = None,
        eta: float | None = None,
        process_group: dist.ProcessGroup | VirtualRendezvous | None = None,
        writer: "SummaryWriter | str | os.PathLike[str] | None" = None,
        faults: Faults | None = None,
        buffers: Iterable[Tensor] | None = None,
        init_sync: bool = True,
        messages: Literal["newest", "mean"] = "newest",
        compress: bool | int | None = None,
        send_every: int | None = None,
        min_ranks: int | None = None,
        pace: float = 0.005,
        lost_after: float = LOST_AFTER,
        on_lost: Literal["continue", "raise"] | None = None,
        log_interval: float = 0.5,
    ) -> None:
        given = {"rho": rho, "alpha": alpha, "gamma": gamma, "eta": eta}
        links = faults, init_sync, messages, compress, send_every, min_ranks, pace, lost_after, on_lost
        schedules = Schedules()
        options = Options(sync_within, topology, given, max_grad_norm, weight, *links)
        manager = Manager(options, process_group, schedules)
        with manager.telling_errors():
            super().__init__(params_or_optimizer, lr)
            record = None if self._inner is None else loaded_early.take(self._inner)
        monitor = functools.partial(Monitor, writer, manager.rank, log_interval)
        manager.join(self._holder, model, buffers, local, constraint, monitor)
        self._manager, self._schedules, self._work = manager, schedules, Work(manager)
        weakref.finalize(self, manager.abandon)
        if self._inner is not None:
            loaded_early.disown(self._inner)
        if self._inner is not None and record is not None:
            try:
                self._load({**self._inner.state_dict(), **record})
            except BaseException:
                manager.release(failed=True)
                raise

    @property
    def topology(self) -> Topology:
        """The graph that the job started with."""
        return self._manager.topology

    @property
    def gains(self) -> Gains:
        """The rho, alpha, gamma and eta in use."""
        return self._manager.gains

    @property
    def progress(self) -> int:
        """The job's step: the ranks' steps summed, over the world size, as far as this rank knows. It never falls."""
        return self._manager.progress.step

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step on this rank. It waits for no rank outside its group, and leaves `.grad` as it is.

        A NaN or infinite gradient or parameter raises FloatingPointError, with nothing changed or sent.
        A GPU is not awaited: there the step goes without the bad values, and one of the next two raises.
        """
        has_no_state = closure is None and not (torch.compiler.is_compiling() or self.state)
        if has_no_state and distributed_checkpoint.is_priming(self):
            if self._manager.stepper.wrapped is not None:
                with torch.no_grad():
                    self._manager.stepper.wrapped.make_state()
            return None
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        (torch.compiler.disable(self._manager.step) if torch.compiler.is_compiling() else self._manager.step)()
        return loss

    def steps(
        self,
        n: int | None = None,
        *,
        mean: int | None = None,
        seconds: float | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> Iterator[int]:
        """Yield this rank's step numbers, so that fast ranks keep working while slow ones catch up.

        It ends on all ranks once `progress` reaches `mean`, or every live rank has taken `n`
        steps, or after `seconds`, or once every rank's disagreement and stationarity are under `tol`,
        whichever comes first. The steps of earlier loops and of a loaded checkpoint count.
        For `max_steps`, see `batches`.
        """
        return self._work.steps(n, mean, seconds, tol, max_steps)

    def batches(
        self, loader: Iterable[_Batch], epochs: float = 1, *, max_steps: int | None = None, progress_bar: bool = False
    ) -> Iterator[_Batch]:
        """Yield batches until the ranks together have taken `epochs` times all their loaders' batches.

        Quick ranks take more of them, and all end together, each with its accumulation of gradients complete.
        With a DistributedSampler they take the rows that slow or lost ranks have not reached, so that each epoch
        covers every row. Otherwise each goes round its own loader. Earlier loops and a loaded checkpoint count.
        `progress_bar` shows the job's progress on its lowest rank.

        This rank takes at most `max_steps` since the start of training, and spreads them over the loop. With a loader
        that Opacus has made, that is by default the steps of `epochs`.
        """
        return self._work.batches(self._work.feed(loader), epochs, progress_bar=progress_bar, max_steps=max_steps)

    def follow(self, scheduler: _Scheduler) -> _Scheduler:
        """Keep a scheduler that counts steps at `progress`, but never past its end.

        Its own `step()` then only tells its unit. If that shows it to count epochs, RuntimeError is raised.
        """
        self._schedules.add(scheduler, self)
        self._manager.keep_schedules()
        return scheduler

    def finish(self) -> Summary:
        """Wait for the live ranks to finish too, and give all of them the same parameters.

        These are the ranks' mean, moved to within `Summary.tolerance` of every rank's set. If the sets
        do not intersect, the ranks take the closest compromise and raise RuntimeError. If a lost rank
        had a set, they agree without it and raise RankLostError. A second call repeats the outcome of the first.
        """
        self._work.forget_feed()
        return self._manager.consensus.finish()

    def average(self, name: str, value: float | Tensor) -> float:
        """Return the mean of the live ranks' latest values of that name, this one included, and have it drawn.

        It waits for nobody, so the others' values are a moment old, and ranks get slightly different means.
        """
        return self._manager.averages.average(name, value)

    def stats(self) -> dict[str, float]:
        """Return what TensorBoard shows. The two residuals are those of one of the last ten steps."""
        return self._manager.stats()

    def __enter__(self) -> "AsyDAGP":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self.finish()
        else:
            self._manager.release(failed=not (isinstance(error, SystemExit) and not error.code))

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of this rank's state on the CPU, for `torch.save`. It needs no other rank, and holds no set."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        result = self._pack_groups() if self._inner is None else self._inner.state_dict()
        for group in result["param_groups"]:
            group.pop("constraint", None)
        result["state"] = checkpoint.copy_state(result["state"])  # Live moments would run on without the trackers.
        result["format_version"] = checkpoint.FORMAT_VERSION
        result["asydagp"] = checkpoints.save(self._manager)
        carried = None if self._inner is None else loaded_early.to_carry(result, self.param_groups)
        distributed_checkpoint.offer(result, checkpoints.spreader(self._manager, result), carried)
        for after in self._optimizer_state_dict_post_hooks.values():
            result = after(self, result) or result
        return result

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load any rank's state, or a plain optimizer's. If it does not fit, raise and change nothing."""
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = before(self, dict(state_dict)) or state_dict
        self._manager.follow_unfreezing()
        self._load(state_dict)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _load(self, state_dict: dict[str, Any]) -> None:
        state_dict = checkpoints.validate(self._manager, distributed_checkpoint.collect(state_dict))
        groups = list(self.param_groups)
        saved = loaded = list(map(dict, state_dict["param_groups"]))
        if (wrapped := self._manager.stepper.wrapped) is not None:
            wrapped.load_state_dict({"state": checkpoint.copy_state(state_dict["state"]), "param_groups": saved})
            loaded, wrapped.inner.param_groups = wrapped.inner.param_groups, groups
            loaded_early.disown(wrapped.inner)
        for group, values in zip(groups, loaded, strict=True):
            group.update({key: value for key, value in values.items() if key not in ("params", "constraint")})
        if "asydagp" in state_dict:
            checkpoints.restore(self._manager, state_dict["asydagp"])
        else:
            checkpoints.take_over(self._manager, checkpoint.plain_steps(state_dict))
        self._work.forget_feed()

    def _regroup(self, undo: Callable[[], Any]) -> None:
        self._manager.regroup(undo)

    def __getstate__(self) -> dict[str, Any]:
        raise TypeError("AsyDAGP holds live connections and cannot be copied or pickled; use state_dict()")
