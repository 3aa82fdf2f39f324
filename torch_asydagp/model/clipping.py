"""Clipping what stands for the job's gradient, as DDP clips the mean one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..kernels.operands import Vectors
from ..method.clipping import JobNorm
from ..method.rule import State
from .layout import Layout
from .lockstep import Lockstep, Point
from .readings import Readings

Params = frozenset[Tensor]
Gauge = Callable[[Vectors, Params], None]  # It runs that pass over some parameters.


class Clip(NamedTuple):
    """The `clip` and `limit` of `Terms`."""

    factor: float = 1.0
    limit: float = math.inf


class Clipper:
    """Attributes:
    max_norm: the bound on all parameters' gradient, at every step.
    """

    def __init__(self, layout: Layout, lockstep: Lockstep) -> None:
        self._layout, self._lockstep, self.max_norm = layout, lockstep, math.inf
        self._all: Params = frozenset(entry.param for entry in layout.entries)
        self._asked: dict[Params, tuple[float, float]] = {}
        self._history: dict[Params, tuple[JobNorm, np.ndarray]] = {}
        self._readings: Readings | None = None

    def ask(self, params: Params, *, norm: float = math.inf, value: float = math.inf) -> Params:
        """At the next step, bound these parameters' gradient in norm or in each value. Return those that are ours."""
        if ours := params & self._all:
            before = self._asked.get(ours, (math.inf, math.inf))
            self._asked[ours] = min(before[0], norm), min(before[1], value)
        return ours

    def decide(self, state: State, gauge: Gauge, nodes: int, tracking: float) -> dict[Tensor, Clip]:
        """Return this step's clips, by parameter. The tracker shrinks a gradient that all share by `tracking`."""
        if self.max_norm < math.inf:
            self.ask(self._all, norm=self.max_norm)
        asked, self._asked, clips = self._asked, {}, dict[Tensor, Clip]()
        for params, (most_norm, most_value) in asked.items():
            job_norm, square, *products = self._measure(state, gauge, params)
            rows = self._lockstep.share(Point.STEP, nodes, tracking, square, *products)
            square, product, *powers = rows[:, 2:].sum(0).tolist()
            cosine = product / lengths if 0 < (lengths := math.prod(map(math.sqrt, powers))) < math.inf else None
            norm = job_norm.estimate(square, cosine, int(rows[:, 0].max())) * float(rows[:, 1].mean())
            # The job's values are smaller than this rank's by about as much as its norm is.
            limit = most_value * (math.sqrt(square) / norm if square and 0 < norm < math.inf else 1)
            clip = Clip(1.0 if norm + 1e-6 <= most_norm else most_norm / (norm + 1e-6), limit)
            for param in params:
                clips[param] = Clip(*map(min, clip, clips.get(param, clip)))
        return clips

    def _measure(self, state: State, gauge: Gauge, params: Params) -> tuple[JobNorm, float, float, float, float]:
        """Return these parameters' estimator, their |e|^2 on this rank, and the three products of e's cosine."""
        readings = self._readings = self._readings or Readings(self._layout, has_samples=True)
        assert readings.samples is not None
        gauge(Vectors(state, None, None, readings.sums.zero_(), readings.samples.zero_(), readings.every), params)
        sums, sample, _ = readings.fetch()
        job_norm, last = self._history.get(params) or (JobNorm(), 0 * sample.fed)
        self._history[params] = job_norm, sample.fed
        return job_norm, sums.norm, sample.fed @ last, sample.fed @ sample.fed, last @ last
