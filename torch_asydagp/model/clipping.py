"""Clipping what stands for the job's gradient, as DDP clips the mean one."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..kernels.operands import Vectors
from ..method.clipping import JobNorm
from ..method.rule import State
from .layout import Layout
from .lockstep import Lockstep, Point
from .readings import Readings

Params = frozenset[Tensor]
Gauge = Callable[[Vectors, Sequence[bool]], None]  # It runs that pass over the entries that are marked.


class _Watch:
    """What is known of some parameters' corrected gradient. In a group the cosine is that of this rank's slice."""

    def __init__(self, layout: Layout, params: Params) -> None:
        self.has = [entry.param in params for entry in layout.entries]
        self.readings, self.job_norm = Readings(layout, has_samples=True), JobNorm()
        self._last: np.ndarray | None = None

    def catch_up(self) -> None:
        for reading in self.readings.take():
            now, last, cosine = reading.sample.fed, self._last, None
            if reading.sums.norm < math.inf and last is not None:
                lengths = math.sqrt(now @ now) * math.sqrt(last @ last)
                cosine = float(now @ last) / lengths if 0 < lengths < math.inf else None
            self._last = now if reading.sums.norm < math.inf else None
            self.job_norm.observe(reading.sums.norm, cosine)


class Clipper:
    """Attributes:
    max_norm: the bound on all parameters' gradient, at every step.
    """

    def __init__(self, layout: Layout, lockstep: Lockstep) -> None:
        self._layout, self._lockstep, self.max_norm = layout, lockstep, math.inf
        self._all: Params = frozenset(entry.param for entry in layout.entries)
        self._asked: dict[Params, tuple[float, float]] = {}
        self._watches: dict[Params, _Watch] = {}

    def ask(self, params: Params, *, norm: float = math.inf, value: float = math.inf) -> Params:
        """At the next step, bound these parameters' gradient in norm or in each value. Return those that are ours."""
        if ours := params & self._all:
            before = self._asked.get(ours, (math.inf, math.inf))
            self._asked[ours] = min(before[0], norm), min(before[1], value)
        return ours

    def decide(self, state: State, gauge: Gauge, nodes: int, tracking: float) -> list[Tensor | None]:
        """Return each entry's `Terms.clip` for this step. The tracker shrinks a shared gradient by `tracking`."""
        if self.max_norm < math.inf:
            self.ask(self._all, norm=self.max_norm)
        asked, self._asked, clips = self._asked, {}, list[Tensor | None]([None] * len(self._layout.entries))
        for params, bounds in asked.items():
            watch = self._watches[params] = self._watches.get(params) or _Watch(self._layout, params)
            clip = self._clip(watch, state, gauge, nodes, tracking, *bounds)
            earlier = {id(each): each for each, has in zip(clips, watch.has, strict=True) if has}
            tighter = {key: clip if each is None else clip.minimum(each) for key, each in earlier.items()}
            clips = [tighter[id(each)] if has else each for each, has in zip(clips, watch.has, strict=True)]
        return clips

    def _clip(
        self, watch: _Watch, state: State, gauge: Gauge, nodes: int, tracking: float, most_norm: float, most: float
    ) -> Tensor:
        watch.catch_up()
        readings, terms = watch.readings, (each * tracking**2 for each in watch.job_norm.terms(nodes))
        own, others = self._lockstep.share(Point.STEP, *terms).mean(0).tolist()
        readings.clear()
        gauge(Vectors(state, None, None, readings.sums, readings.samples, readings.every), watch.has)
        self._lockstep.reduce(square := readings.sums[:1], np.add)
        readings.post()
        norm = square.nan_to_num_(math.inf, math.inf).mul(own).add_(others).sqrt_()
        factor = (most_norm / (norm + 1e-6)).clamp_(max=1) if most_norm < math.inf else torch.ones_like(norm)
        if most == math.inf:
            return torch.nn.functional.pad(factor, (0, 1), value=most)
        # The job's values are smaller than this rank's by about as much as its norm is.
        return torch.cat([factor, most * (square.sqrt() / norm).nan_to_num_(1).where(square > 0, 1)])
