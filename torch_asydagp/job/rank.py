"""One rank's life: steps, loops, and the ways to end."""

import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..method.rule import Gains, StepGains
from ..model import checkpoint
from ..model.layout import is_finite
from ..model.stepper import DIVERGENCE_ADVICE, Groups, Stepper
from ..support.checks import name_ranks
from ..transport import Message, Phase, Transport
from .ending import Ending, Summary
from .exchange import Exchange
from .loops import Loop
from .monitor import Monitor

_MEASURE_EVERY = 10
_NO_TRACKING = StepGains(0.0, 0.0, 0.0, 0.0)
_ALARMING_GROWTH = 1e8


class Rank:
    def __init__(
        self,
        rank: int,
        size: int,
        stepper: Stepper,
        gains: Gains,
        exchange: Exchange | None,
        monitor: Monitor,
        buffers: list[Tensor],
        *,
        rejoined: bool,
    ) -> None:
        self.rank, self.steps = rank, 0
        self._size, self._stepper, self._gains, self._exchange = size, stepper, gains, exchange
        self._monitor, self._buffers = monitor, buffers
        self._keeps_given_model = rejoined  # Until the first step, x overrules whatever the user loads.
        self._loop: Loop | None = None
        self._loops = self._longest_loop = 0
        self._has_stepped = self._alone = False
        self._alarming_norm: float | None = None
        self._last_stats: dict[str, float] | None = None
        self._summary: Summary | None = None
        self._pid = os.getpid()
        self._earlier_crash = getattr(sys, "last_value", None)

    @property
    def gains(self) -> Gains:
        return self._gains if self._exchange is None else self._exchange.policy.gains

    @torch.no_grad()
    def step(self, groups: Groups) -> None:
        self._require_open("step")
        stepper, exchange, loop = self._stepper, self._exchange, self._loop
        stepper.check_gradients()
        logs = self._monitor.begin_step()
        watched = loop is not None and loop.tol is not None
        measure = logs or watched or not self.steps % _MEASURE_EVERY or not self._has_stepped
        if exchange is None:
            stepper.step(groups, [], _NO_TRACKING, measure=measure)
        else:
            self._step_with(exchange, groups, measure)
        self.steps += 1
        self._has_stepped = True
        if loop is not None and watched:
            loop.observe(max(stepper.residuals), self.steps)
        self._watch_growth()
        if logs:
            self._monitor.log(self.stats())

    def _step_with(self, exchange: Exchange, groups: Groups, measure: bool) -> None:
        stepper = self._stepper
        exchange.pace()
        exchange.follow()
        stepper.damp(exchange.damping)
        if self._restore_given_model() or (exchange.transport.is_behind and self._catch_up(exchange.transport)):
            return  # The gradient belongs to the parameters that were just replaced.
        if not self._has_stepped:
            stepper.gather()
        with exchange.step(stepper.state, self.steps) as (heard, gains):
            if not heard and not self._alone:
                stepper.reset_trackers()
            self._alone = not heard
            stepper.step(groups, heard, gains, measure=measure)

    def _catch_up(self, transport: Transport) -> bool:
        if (model := transport.catch_up()) is not None:
            self._stepper.state.x.copy_(model[0])
            self._stepper.scatter()
        return model is not None

    def _restore_given_model(self) -> bool:
        """After a rejoin, undo the loading of an older checkpoint's parameters."""
        if not self._keeps_given_model:
            return False
        self._keeps_given_model = False
        x, entries = self._stepper.state.x, self._stepper.layout.entries
        replaced = not all(torch.equal(entry.param, entry.view(x).to(entry.param.dtype)) for entry in entries)
        self._stepper.scatter()
        return replaced

    def _watch_growth(self) -> None:
        if self._alarming_norm is None:
            self._alarming_norm = _ALARMING_GROWTH * max(1.0, self._stepper.norm)
        elif self._stepper.norm > self._alarming_norm:
            self._alarming_norm = torch.inf
            message = f"training seems to diverge: the parameters' norm has grown to {self._stepper.norm:.2g}"
            warnings.warn(f"{message}. {DIVERGENCE_ADVICE}", RuntimeWarning, stacklevel=2)

    def loop(self, n: int | None, seconds: float | None, tol: float | None) -> Iterator[int]:
        self._require_open("steps")
        loop = Loop(self._exchange, self._loops + 1, n, seconds, tol)
        self._loops += 1
        if n and n <= min(self._longest_loop, self.steps):
            warnings.warn(
                f"steps({n}) counts from the start of training, and an earlier loop already ran to "
                f"{self._longest_loop}. Pass a larger n to go on",
                RuntimeWarning,
                stacklevel=3,
            )
        self._longest_loop = max(self._longest_loop, n or 0)
        return self._iterate(loop)

    def _iterate(self, loop: Loop) -> Iterator[int]:
        self._loop = loop
        try:
            with torch.no_grad():
                self._restore_given_model()
            while self._last_stats is None and not loop.is_over(self.steps):
                yield self.steps
        finally:
            if self._loop is loop:
                self._loop = None
                if self._last_stats is None:
                    loop.leave()

    def stats(self) -> dict[str, float]:
        if self._last_stats is not None:
            return dict(self._last_stats)
        own = self._monitor.collect(self.steps, self._stepper)
        return own if self._exchange is None else own | self._exchange.stats(self.steps)

    def save(self) -> dict[str, Any]:
        return checkpoint.save(self._stepper, self.rank, self._size, self.steps)

    @torch.no_grad()
    def restore(self, saved: Mapping[str, Any]) -> None:
        own = saved["rank"] == self.rank
        checkpoint.restore(saved, self._stepper, trackers=own, master=not self._keeps_given_model)
        self._alone = False
        if self._exchange is None and saved["world_size"] > 1:
            self._stepper.reset_trackers()
        self.steps = saved["steps"]
        if not own:
            warnings.warn(
                f"rank {self.rank} loaded rank {saved['rank']}'s checkpoint, and will estimate its own gradient "
                "correction afresh. Save one checkpoint for each rank to keep it",
                RuntimeWarning,
                stacklevel=2,
            )

    @torch.no_grad()
    def finish(self) -> Summary:
        if self._summary is None:
            self._require_open("finish")
            try:
                self._summary = self._agree()
            finally:
                self._close(Phase.FAILED if self._summary is None else Phase.DONE)
            if self._summary.lost:
                warnings.warn(
                    f"this result is that of {name_ranks(self._summary.ranks)} alone, "
                    f"without {name_ranks(self._summary.lost)}",
                    RuntimeWarning,
                    stacklevel=4,
                )
        if not self._summary.violation <= self._summary.tolerance:
            raise RuntimeError(
                "the ranks' constraint sets do not intersect, or barely: the closest compromise, which all ranks "
                f"now hold, is {self._summary.violation:.3g} from one of them (tolerance {self._summary.tolerance:.1g})"
            )
        return self._summary

    def _agree(self) -> Summary:
        stepper, exchange = self._stepper, self._exchange
        self._restore_given_model()
        stepper.check_parameters()
        if any(not is_finite(buffer) and buffer.isnan().any() for buffer in self._buffers):
            raise FloatingPointError("a buffer holds NaN; nothing was sent")
        stepper.gather()
        self._monitor.log(self.stats())
        counts = self._has_stepped and not (exchange is not None and exchange.transport.is_behind)
        ending = Ending(stepper, self._buffers, self.steps, counts=counts)
        verdict: Message
        if exchange is None:
            verdict = ending.alone()
        else:
            exchange.transport.begin_finishing()
            if not self._has_stepped:
                self._relay(exchange)
            verdict = exchange.transport.agree(ending.own, ending.lead, ending.answer, exchange.notices.report)
        return ending.accept(verdict, self._size)

    def _relay(self, exchange: Exchange) -> None:
        """A rank that stops holds the model where it left it. One that never began must not."""
        transport = exchange.transport

        def all_finishing() -> bool:
            phases = transport.phases()
            return all(phases[rank] >= Phase.FINISHING for rank in transport.view.membership.present)

        def can_go_on() -> bool:
            exchange.notices.report()
            return exchange.has_news() or all_finishing()

        while True:
            transport.wait_until(can_go_on)
            exchange.follow()
            if all_finishing():
                return
            self._stepper.damp(exchange.damping)
            with exchange.step(self._stepper.state, 0) as (heard, gains):
                self._stepper.relay(heard, gains)

    def release(self, *, failed: bool) -> None:
        """Let go of the links without waiting for anyone."""
        self._close(Phase.FAILED if failed else Phase.EXITED)

    def abandon(self) -> None:
        """End an optimizer that was dropped, or outlived its script, without `finish()`."""
        if os.getpid() == self._pid:  # A forked child has neither the threads nor the right to speak.
            self.release(failed=getattr(sys, "last_value", None) is not self._earlier_crash)

    def _close(self, phase: Phase) -> None:
        if self._last_stats is not None:
            return
        self._last_stats = self.stats()
        try:
            if self._exchange is not None:
                self._exchange.transport.close(phase)
        finally:
            self._monitor.close()

    def _require_open(self, method: str) -> None:
        if self._last_stats is not None:
            raise RuntimeError(f"{method}() was called after this AsyDAGP ended; make a new one to train on")
