"""Lightning's loop over an epoch, with its step numbers kept at the job's progress.

Every batch is a real one, with all of its hooks. So on a quick rank `global_step` repeats, and on a slow one it jumps.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from ...job.checkpoints import resume_at
from ...job.data.feeds import SharedRows, set_epoch
from ...job.data.rows import Rows
from ...job.data.sizes import LoaderSize
from ...job.loop.numbers import StepNumbers
from ...job.loop.work import Feed
from ...job.schedulers import out_of_turn
from ...job.shutdown import signals
from .._base import Ranks
from .state import end_restart, state_of, take_over

PRIVATE_NAMES = "_accumulated_batches_reached", "_is_training_done", "_should_check_val_fx", "_batches_that_stepped"
_CLOCK_EVERY = 50  # Batches. Callbacks that go by the time ask rank 0 for it, which makes the ranks meet.
_CLOCKS = {"ModelCheckpoint": "_train_time_interval", "Timer": "_duration"}
_OWN_MODULES = "lightning.", "pytorch_lightning."


class SharingEpochs:
    """Put this before `_TrainingEpochLoop`."""

    trainer: Any
    _is_repeat = False
    _steps_a_number = 1
    _batches_in_a_pass: int | None = None  # Of a stream that Lightning reads itself, so that no feed counts it.

    def run(self: Any, data_fetcher: Any) -> None:
        trainer, ranks = self.trainer, self._ranks
        if not ranks.managers:
            return super().run(data_fetcher)  # type: ignore[misc]
        if getattr(trainer, "_val_check_time_interval", None) is not None and ranks.managers[0].size > 1:
            raise ValueError("ranks would not agree on when a val_check_interval in time is up; give it in batches")
        self.reset()
        resume_at(ranks.managers[0], self.global_step, self.batch_progress.total.completed)
        feed, obstacle = self._plan(data_fetcher)
        ranks.count_alike()
        if feed is None:
            self.on_run_start(data_fetcher)
        fetcher, origin = data_fetcher if feed is None else _Fetcher(self, feed), None
        if ranks.is_outside and (state := ranks.wait_for_admission("fit")) is not None:
            take_over(trainer, state["trainer"])
            origin = state["origin"]
        elif self.restarting and not self.done:
            self._resume(feed, fetcher)
        if not self.done:
            self._share(feed, fetcher, obstacle, origin)
        if feed is None and self.batch_progress.is_last_batch:
            self._batches_in_a_pass = self.batch_progress.current.ready
        if not obstacle:
            self._weigh_ranks_equally()

    @property
    def _ranks(self) -> Ranks:
        return self.trainer.strategy._ranks

    def _plan(self: Any, data_fetcher: Any) -> tuple[Feed | None, str]:
        """Return the source of the batches, or None for Lightning's own, and why the work is not shared."""
        trainer, optimizer, loaders = self.trainer, self._ranks.optimizers[0], data_fetcher.combined_loader
        manager, share_work = optimizer._manager, trainer.strategy.share_work
        is_single = len(loaders.flattened) == 1 and loaders.flattened[0] is loaders.iterables
        size = LoaderSize.of(loaders.iterables) if is_single else LoaderSize()
        manager.count_by(size if size.batches is not None else size._replace(batches=self._batches_in_a_pass))
        if type(data_fetcher).__name__ == "_DataLoaderIterDataFetcher":
            return None, "With a training_step that takes dataloader_iter, the work cannot be shared"
        rows = Rows.of(loaders.iterables, manager.rank, manager.size) if is_single else None
        is_endless = trainer.num_training_batches == float("inf") and trainer.max_steps < 0
        hooked = (each for each in (trainer.lightning_module, *trainer.callbacks) if _has_own_batch_hook(each))
        obstacle = ""
        if not trainer.lightning_module.automatic_optimization or is_endless:
            obstacle = "With manual optimization, or data of unknown length and no max_steps, the work cannot be shared"
        elif share_work is False or manager.size == 1:
            obstacle = "That is because share_work is False"
        elif not share_work and rows is None:
            obstacle = (
                "Its data may be its own. To have quick ranks take more steps, pass share_work=True to the strategy"
            )
        elif not share_work and (owner := next(hooked, None)) is not None:
            obstacle = (
                f"{type(owner).__name__} has a hook for each batch, which may need every step number once. If it does "
                "not, pass share_work=True to the strategy, and quick ranks will take more steps"
            )
        if rows is None and obstacle:
            return None, obstacle
        return optimizer._work.feed(loaders, rows, own=_Source(loaders), size=manager.loader_size), obstacle

    def _resume(self: Any, feed: Feed | None, fetcher: Any) -> None:
        trainer, progress = self.trainer, self.batch_progress.current
        if isinstance(feed, SharedRows) and trainer.strategy.has_other_world:
            each, last = trainer.accumulate_grad_batches, trainer.num_training_batches - 1
            batches = min(last, feed.batches_done(trainer.current_epoch)) // each * each
            progress.ready = progress.started = progress.processed = progress.completed = batches
        elif self._should_check_val_fx(fetcher):  # Lightning fetches no batch, and may owe a validation.
            self.advance(fetcher)
            self.on_advance_end(fetcher)
            end_restart(self)
        trainer.strategy.has_other_world = False

    def _share(self: Any, feed: Feed | None, fetcher: Any, obstacle: str, origin: int | None) -> None:
        trainer, ranks, each = self.trainer, self._ranks, self.trainer.accumulate_grad_batches
        for manager in ranks.managers:
            manager.follow_unfreezing()
        first, batches = self._next_number, trainer.num_training_batches
        if trainer.max_steps >= 0 and trainer.lightning_module.automatic_optimization:
            batches = min(batches, (first + trainer.max_steps - self.global_step) * each)
        numbers = StepNumbers(
            ranks.managers[0],
            feed,
            trainer.current_epoch,
            first,
            batches,
            each,
            shares=not obstacle,
            pick=self._pick,
            origin=origin,
        )
        with ranks.admitting("fit", lambda: {"trainer": state_of(trainer), "origin": numbers.origin}):
            with contextlib.closing(iter(numbers)) as each_number, contextlib.suppress(StopIteration):
                for number in each_number:
                    self._take(number, fetcher)
                    if self._is_training_done:
                        break
                    if trainer.should_stop and trainer.fit_loop._can_stop_early:
                        numbers.stop()
                    if obstacle:
                        ranks.point_out_waiting(obstacle)
            if numbers.stopped_at() is not None:
                self._pass_to(numbers.furthest())
                trainer.should_stop = True
            ranks.agree()

    def _take(self: Any, number: int, fetcher: Any) -> None:
        self._ranks.note_training()
        self._pass_to(number)
        back = self._next_number - number
        self._count(-back)
        self._is_repeat, steps = back > 0, self.global_step
        try:
            while True:
                with signals.deferred(), self._clocks_stopped():  # A handler may save a checkpoint, as Slurm's does.
                    self.advance(fetcher)
                self.on_advance_end(fetcher)
                end_restart(self)
                if self._accumulated_batches_reached() or self._is_training_done:
                    break
        finally:
            self._is_repeat, self._steps_a_number = False, self.global_step - steps
            end_restart(self)
        self._count(max(0, back - 1))

    @property
    def _next_number(self: Any) -> int:
        return self.batch_progress.current.ready // self.trainer.accumulate_grad_batches

    def _pass_to(self: Any, number: int) -> None:
        """Other ranks have computed the steps before it."""
        for _ in range(number - self._next_number):
            self._count(1)
            with out_of_turn():
                self.update_lr_schedulers("step", update_plateau_schedulers=False)

    def _count(self: Any, numbers: int) -> None:
        """Move Lightning's counters."""
        if self.trainer.lightning_module.automatic_optimization:
            steps = self.automatic_optimization.optim_progress.optimizer.step, 1
        else:
            steps = self.manual_optimization.optim_step_progress, self._steps_a_number
        for progress, each in ((self.batch_progress, self.trainer.accumulate_grad_batches), steps):
            for tracker in (progress.total, progress.current):
                vars(tracker).update({name: count + numbers * each for name, count in vars(tracker).items()})
        self._batches_that_stepped += numbers

    def _pick(self: Any, numbers: range) -> int:
        """A rank that skips lands on a step that is logged, if it can."""
        every, first = self.trainer.log_every_n_steps, self._next_number
        logged = (
            number for number in reversed(numbers) if not (self._batches_that_stepped + number - first + 1) % every
        )
        return next(logged, numbers[-1]) if every else numbers[-1]

    def _weigh_ranks_equally(self: Any) -> None:
        """As under DDP, each rank's mean counts equally in an epoch's. By batches, it would go by their speeds."""
        for metric in self._results.values():
            meta = metric.meta
            if (
                metric.is_tensor
                and meta.on_epoch
                and meta.is_mean_reduction
                and meta.sync.should
                and not metric.has_reset
            ):
                metric.value = metric.value / metric.cumulated_batch_size
                metric.cumulated_batch_size = metric.cumulated_batch_size.new_ones(())

    def update_lr_schedulers(self, *args: Any, **kwargs: Any) -> None:
        if not self._is_repeat:
            super().update_lr_schedulers(*args, **kwargs)  # type: ignore[misc]

    def _should_check_val_fx(self, data_fetcher: Any) -> bool:
        if is_due := super()._should_check_val_fx(data_fetcher):  # type: ignore[misc]
            self._ranks.agree()
        return is_due

    def _broadcast_sigterm_tensor(self) -> None:
        """That is a collective at every batch. A rank still stops on a SIGTERM of its own."""

    @contextlib.contextmanager
    def _clocks_stopped(self: Any) -> Iterator[None]:
        callbacks = self.trainer.callbacks if (self.batch_progress.total.ready + 1) % _CLOCK_EVERY else []
        kinds = ((callback, kind.__name__) for callback in callbacks for kind in type(callback).__mro__)
        clocks = [(callback, _CLOCKS[kind]) for callback, kind in kinds if _CLOCKS.get(kind) in vars(callback)]
        values = [getattr(*clock) for clock in clocks]
        try:
            for clock in clocks:
                setattr(*clock, None)
            yield
        finally:
            for clock, value in zip(clocks, values, strict=True):
                setattr(*clock, value)


class _Fetcher:
    def __init__(self, loop: Any, feed: Feed) -> None:
        self._loop, self._feed, self.done = loop, feed, False

    def __next__(self) -> tuple[Any, int, int]:
        if not (batch := self._feed.take()):
            raise ValueError("this rank's training data is empty")
        index = self._loop.batch_progress.current.ready
        self.done = index + 1 >= self._loop.trainer.num_training_batches
        return batch[0], index, 0


class _Source:
    """The training data under iterators of our own, which go on from one epoch into the next."""

    def __init__(self, original: Any) -> None:
        self._loader = type(original)(original.iterables, original._mode)
        self._loader.flattened, self._loader.limits = original.flattened, original.limits

    def __iter__(self) -> Iterator[Any]:
        return (batch for batch, _, _ in self._loader)

    def set_epoch(self, epoch: int) -> None:
        for loader in self._loader.flattened:
            set_epoch(loader, epoch)


def _has_own_batch_hook(owner: Any) -> bool:
    hooks = owner.on_train_batch_start, owner.on_train_batch_end
    return not all(str(getattr(hook, "__module__", None)).startswith(_OWN_MODULES) for hook in hooks)
