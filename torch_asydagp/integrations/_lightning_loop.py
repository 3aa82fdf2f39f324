"""Lightning's loop over an epoch, with its step numbers kept at the job's progress."""

import contextlib
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

from lightning.pytorch.callbacks import ModelCheckpoint, Timer
from lightning.pytorch.utilities import CombinedLoader, rank_zero_warn

from ..job import signals
from ..job.batches import set_epoch
from ..job.counted import CountedSteps
from ._counted_loop import CountedLoop, TrainingEndedError
from ._lightning_files import let_the_leader_log
from ._lightning_state import state_of, take_over
from ._private_parts import importing_from, require

with importing_from("lightning"):
    from lightning.pytorch.loops import _TrainingEpochLoop
    from lightning.pytorch.loops.fetchers import _DataLoaderIterDataFetcher
    from lightning.pytorch.loops.optimization import _AutomaticOptimization
require(_TrainingEpochLoop, "on_run_start", "advance", "_accumulated_batches_reached", "_build_kwargs")
require(_TrainingEpochLoop, "_should_accumulate", "_should_check_val_fx", "_broadcast_sigterm_tensor")
require(_TrainingEpochLoop, "_logger_connector", "_on_before_batch_transfer")
require(_AutomaticOptimization, "run", "optim_progress")
require(ModelCheckpoint, "_train_time_interval")
require(Timer, "_duration")
require(CombinedLoader, "_mode")

_CLOCK_EVERY = 50  # Batches. Callbacks that go by the time ask rank 0 for it, which makes the ranks meet.


class EpochLoop(_TrainingEpochLoop):
    """An existing loop is turned into one of these by `take_over`."""

    _extra_accumulates: bool | None
    _source: "_Source | None"
    _batch: Any

    @classmethod
    def take_over(cls, loop: Any) -> None:
        loop.__class__, loop.automatic_optimization.__class__ = cls, _Optimization
        loop._source = loop._batch = loop._extra_accumulates = None

    def on_run_start(self, data_fetcher: Any) -> None:
        trainer = self.trainer
        if trainer.world_size > 1 and not (self._source and self._source.original is data_fetcher.combined_loader):
            if getattr(trainer, "_val_check_time_interval", None) is not None:
                raise ValueError("ranks would not agree on when a val_check_interval in time is up; give it in batches")
            self._source, self._ranks.steps = _Source(data_fetcher.combined_loader), None
            if obstacle := self._obstacle(data_fetcher):
                rank_zero_warn(
                    f"With {obstacle}, every rank takes the same number of steps, so a slow rank saves no time"
                )
            else:
                self._ranks.share(self._source, self.global_step)
        if self._ranks.steps is None:  # Or its new iterator would take a loader's kept workers from ours.
            super().on_run_start(data_fetcher)

    def run(self, data_fetcher: Any) -> None:
        self._has_computed = False
        try:
            super().run(data_fetcher)
        except TrainingEndedError:
            raise StopIteration from None  # Which ends the loop over the epochs.
        self._ranks.agree()

    def advance(self, data_fetcher: Any) -> None:
        ranks = self._ranks
        if (state := ranks.admit(lambda: state_of(self.trainer))) is not None:
            take_over(self.trainer, state)
            self._has_computed = False
        let_the_leader_log(self.trainer.global_rank)
        with signals.deferred(), self._clocks_stopped():  # A handler may save a checkpoint, as Slurm's requeue does.
            ranks.begin_turn()
            ranks.is_logging = True
            try:
                super().advance(data_fetcher if ranks.steps is None else _Fetcher(self))
            finally:
                ranks.is_logging = False

    def fetch(self) -> Any:
        """Catch up with the step's number, decide whether to compute it, and return its next batch."""
        steps = self._ranks.steps
        assert steps is not None
        optimization: Any = self.automatic_optimization
        if self._accumulated_batches_reached() or not self._has_computed:
            optimization.is_passing = False
            for _ in steps.extra_steps(self.global_step) if self._has_computed else ():
                self._take_extra_step(steps)
            # Every rank computes once in an epoch, so that all have logged the same metrics at its end.
            optimization.is_passing = self._has_computed and steps.is_done_already(self.global_step)
        if not optimization.is_passing:
            self._batch, self._has_computed = steps.next_batch(), True
        return self._batch

    @property
    def _ranks(self) -> CountedLoop:
        return self.trainer.strategy._ranks  # type: ignore[attr-defined]

    def _take_extra_step(self, counted: CountedSteps) -> None:
        trainer, optimization = self.trainer, self.automatic_optimization
        progress = optimization.optim_progress.state_dict()
        try:
            for index in range(trainer.accumulate_grad_batches):
                self._extra_accumulates = index + 1 < trainer.accumulate_grad_batches
                batch = trainer.precision_plugin.convert_input(counted.next_batch())
                batch = trainer.strategy.batch_to_device(trainer.lightning_module._on_before_batch_transfer(batch))
                trainer._logger_connector.on_batch_start(batch)
                optimization.run(trainer.optimizers[0], index, self._build_kwargs(OrderedDict(), batch, self.batch_idx))
        finally:
            self._extra_accumulates = None
            optimization.optim_progress.load_state_dict(progress)

    def _obstacle(self, data_fetcher: Any) -> str | None:
        if not self.trainer.lightning_module.automatic_optimization:
            return "manual optimization"
        if isinstance(data_fetcher, _DataLoaderIterDataFetcher):
            return "a training_step that takes dataloader_iter"
        if self.trainer.num_training_batches == float("inf") and self.trainer.max_steps < 0:
            return "data of unknown length and no max_steps"
        return None

    def _should_accumulate(self) -> bool:
        return super()._should_accumulate() if self._extra_accumulates is None else self._extra_accumulates

    def _should_check_val_fx(self, data_fetcher: Any) -> bool:
        if is_due := super()._should_check_val_fx(data_fetcher):
            self._ranks.agree()
        return is_due

    def _broadcast_sigterm_tensor(self) -> None:
        """That is a collective at every batch. A rank still stops on a SIGTERM of its own."""

    @contextlib.contextmanager
    def _clocks_stopped(self) -> Iterator[None]:
        callbacks = self.trainer.callbacks if (self.batch_progress.total.ready + 1) % _CLOCK_EVERY else []
        clocks = [
            (callback, name, getattr(callback, name))
            for callback in callbacks
            for kind, name in ((ModelCheckpoint, "_train_time_interval"), (Timer, "_duration"))
            if isinstance(callback, kind)
        ]
        try:
            for callback, name, _ in clocks:
                setattr(callback, name, None)
            yield
        finally:
            for callback, name, value in clocks:
                setattr(callback, name, value)


class _Optimization(_AutomaticOptimization):
    is_passing = False
    _last_output: Any = None

    def run(self, *args: Any, **kwargs: Any) -> Any:
        if not self.is_passing:
            strategy: Any = self.trainer.strategy
            with strategy._ranks.computing():
                self._last_output = super().run(*args, **kwargs)
        elif not self.trainer.fit_loop._should_accumulate():
            self.optim_progress.optimizer.step.increment_ready()
            self.optim_progress.optimizer.step.increment_completed()
        return self._last_output


class _Fetcher:
    def __init__(self, loop: EpochLoop) -> None:
        self._loop = loop
        self.done = loop.batch_progress.current.ready + 1 >= loop.trainer.num_training_batches

    def __next__(self) -> tuple[Any, int, int]:
        return self._loop.fetch(), self._loop.batch_idx + 1, 0


class _Source:
    """The training data under iterators of our own, which go on from one epoch into the next."""

    def __init__(self, original: CombinedLoader) -> None:
        self.original = original
        self._loader = CombinedLoader(original.iterables, original._mode)
        self._loader.flattened, self._loader.limits = original.flattened, original.limits

    def __iter__(self) -> Iterator[Any]:
        return (batch for batch, _, _ in self._loader)

    def set_epoch(self, epoch: int) -> None:
        for loader in self._loader.flattened:
            set_epoch(loader, epoch)
