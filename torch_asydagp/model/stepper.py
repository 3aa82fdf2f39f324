"""One rank's vectors, and a step on them. The kernels do the arithmetic, and the `Plan` has made every decision."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..kernels import step as passes
from ..kernels.finite import are_finite
from ..kernels.operands import DIVERGED_NORM, Sums, Terms, Vectors
from ..kernels.step_reference import store
from ..method import rule
from ..method.extrapolation import Ahead, Momenta
from ..method.policy import Plan
from ..method.rule import NO_TRACKING, Heard, State, StepGains
from ..method.stride import Stride
from .clipping import Clipper
from .health import DIVERGENCE_ADVICE, check_gradients, check_parameters, dense_gradients, describe_flaws
from .layout import Layout, absorb, is_finite
from .lockstep import Lockstep
from .rates import Groups, Rates
from .readings import Readings
from .reducer import Reducer
from .regions import Region, nearest, try_out
from .shards import Cut
from .slots import Slots
from .together import parts_of
from .wrapped import Wrapped

Urge = Callable[[float, float, float], rule.Scale]  # `Policy.urge`, for this rank.


class Residuals(NamedTuple):
    """Both are zero on every rank only at the solution."""

    disagreement: float
    stationarity: float


class Stepper:
    """On a device and in a group, `residuals` and `norm` are a step or two late: `check` takes them in.

    Attributes:
        place, lengths: which slice of the model this is, and the lengths of all. See `GroupStepper`.
        cuts: each slice's part of a parameter that a group's ranks all hold whole.
        shard: this rank's coordinates on the mesh, if the model is sharded.
        weight: the factor on the gradient, which is this node's weight over the mean one.
        flaw: what a device has found in a step, and `check` has yet to raise.
    """

    def __init__(self, layout: Layout, regions: list[Region], groups: Groups, inner: Any, lockstep: Lockstep) -> None:
        self.layout, self.regions, self.lockstep = layout, regions, lockstep
        self.place, self.lengths, self.weight, self._nodes = 0, [layout.length], 1.0, 1
        self.clipper = Clipper(layout, lockstep)
        self.shard: list[int] = []
        self.cuts: dict[Tensor, Sequence[Cut]] = {}
        self.reducer: Reducer | None = None
        self.bounds = regions[0].bounds if regions else None
        self._is_prompt = self._is_checked = layout.device.type == "cpu"
        self._always_waits = self._is_prompt or bool(layout.local)  # No pass of ours can hold back those gradients.
        x, g, h, p = (layout.zeros() for _ in range(4))
        self.state = State(x, g, h, p, layout.zeros() if regions else None)
        self._last_move: Tensor | None = None
        self._velocity: Tensor | None = None
        self._ahead = Ahead()  # Of the parameters, over x.
        self._region_states = [self.state.part(region.where) for region in regions]
        self.wrapped = None if inner is None else Wrapped(inner, layout, x)
        self.matching = None if self.wrapped is None else self.wrapped.matching(has_set=bool(regions))
        self._slots = Slots(layout, self.wrapped)
        self._readings = Readings(layout, has_samples=inner is not None)
        self.flaw: str | None = None
        self.rates = Rates(groups, regions)
        self.residuals = Residuals(math.nan, math.nan)
        self.norm = 0.0
        self.gather()

    def try_out(self) -> None:
        try_out(self.regions, self.state.x)

    def begin(self) -> None:
        """Call this once the ranks are known to have the same parameters' shapes."""

    def close(self) -> None:
        if self.reducer is not None:
            self.reducer.close()

    def share(self, tensors: Sequence[Tensor], place: int = 0) -> None:
        """Give a group's ranks the values that the one at `place` has."""

    def linearise(self) -> None:
        if self.bounds is not None:
            self.bounds.linearise()

    def check(self, *, waits: bool = False) -> None:
        """Refuse, before anything changes, what would spoil this rank's state or its neighbours'.

        Unless it `waits`, a device looks for that within the step, and leaves it out. A later call then raises.
        """
        self._is_checked = waits or self._always_waits
        self.take_readings(waits=self._is_checked)
        if self.flaw is not None:
            self.take_readings(waits=True)  # Those of later steps would only say it again.
            message, self.flaw = self.flaw, None
            raise FloatingPointError(message)
        tensors = dense_gradients(self.layout)
        if self._is_checked:
            if self.wrapped is not None or not self._is_prompt:  # Otherwise a bad one shows in the norm, in good time.
                tensors += [entry.values for entry in self.layout.held]
            if not are_finite(tensors):
                check_parameters(self.layout)
                check_gradients(self.layout)

    def take_readings(self, *, waits: bool) -> None:
        """Raises FloatingPointError if training has diverged."""
        for (is_measured, is_sampled), sums, flaws, sample in self._readings.take(waits=waits):
            self.norm = math.sqrt(sums.norm)
            if not self.norm < DIVERGED_NORM:
                list(self._readings.take(waits=True))
                if self.state.x.is_cpu:
                    check_parameters(self.layout)
                self.reset_trackers()
                raise FloatingPointError(f"training has diverged: the update overflows. {DIVERGENCE_ADVICE}")
            if any(flaws):
                self.flaw = self.flaw or describe_flaws(flaws, self.layout)
                continue
            if is_measured:
                self.residuals = Residuals(math.sqrt(sums.disagreement), math.sqrt(sums.stationarity))
            if is_sampled and self.matching is not None:
                self.matching.observe(sample)

    def step(
        self,
        groups: Groups,
        heard: Sequence[Heard],
        plan: Plan,
        *,
        measure: bool,
        job_steps: float = 1.0,
        urge: Urge | None = None,
        on_heard: Callable[[], None] = lambda: None,
    ) -> None:
        """Update the state and the parameters. With nobody to hear, this is projected gradient descent.

        The job has taken `job_steps` since this rank's last. `on_heard` is called once `heard` is no longer needed.
        """
        urge = self._urge_of_node(urge)
        n = self.state.n if urge is not None else None
        old_push = 0.0 if n is None else n.norm().item()
        rates, wrapped, (gains, stride, momenta) = self.rates.read(groups), self.wrapped, plan
        self._provide(plan)
        vectors, slots = self._vectors(is_sampled=stride is not None), self._slots.current()
        if not self._is_checked:
            passes.inspect(flaws := self._readings.flaws, slots)
            self.lockstep.reduce(flaws, np.maximum)
            vectors = vectors._replace(flaws=flaws)
        terms = [
            Terms(
                gains,
                self._ahead,
                momenta,
                -1.0 if group.get("maximize") else 1.0,
                0.0 if wrapped is None else wrapped.ridge(index),
                rates[index] * self.rates.damping,
                self.rates.references[index],
                wrapped is not None,
                not self.regions,
                measure,
                0.0 if wrapped is None else wrapped.idle_factor(index, stride, self.rates.damping, job_steps),
                self.weight,
            )
            for index, group in enumerate(groups)
        ]

        def gauge(into: Vectors, is_asked: Sequence[bool]) -> None:
            passes.gauge(into, self._slots.runs([slot for slot in slots if is_asked[slot.place]], terms), heard)

        clips = self.clipper.decide(self.state, gauge, self._nodes, 1.0 if stride is None else stride.tracking)
        runs = self._slots.runs(slots, terms, clips)
        try:
            passes.advance(vectors, runs, heard)
            on_heard()
            if wrapped is None:
                for index, param in self.layout.local:
                    if param.grad is not None:
                        param.sub_(param.grad, alpha=rates[index] * terms[index].sign)
            else:
                self._move(wrapped, stride)
                if self._slots.has_views:
                    runs = self._slots.runs(self._slots.current(), terms)
                passes.settle(vectors, runs)
        except BaseException:
            self._forget_moves()
            self.gather()  # x must not be left holding a gradient.
            raise
        self._ahead = momenta.ahead
        self._readings.post((measure, stride is not None))
        self._conclude(gains if heard else NO_TRACKING)
        if urge is not None and n is not None:
            product = Sums(*self._readings.sums.tolist()).product
            rule.track_push(self.state, urge(product, old_push, n.norm().item()), gains)
        self._publish()

    def relay(self, heard: Sequence[Heard], gains: StepGains) -> None:
        """Take the step of a rank whose loss is zero, to pass the others' updates on."""
        self.linearise()
        terms = [
            Terms(gains, Ahead(), Momenta(), 1.0, 0.0, peak * self.rates.damping, mu, False, not self.regions, False)
            for peak, mu in zip(self.rates.peaks, self.rates.references, strict=True)
        ]
        runs = self._slots.runs([slot._replace(gradient=None) for slot in self._slots.current()], terms)
        passes.advance(self._vectors(is_sampled=False), runs, heard)
        if self._is_prompt:
            self._readings.post((False, False))
        self._conclude(gains)

    def nearest(self, joined: Tensor, tolerance: float) -> tuple[Tensor, list[str]]:
        """See `regions.nearest`. The vector has all slices, end to end."""
        try:
            return nearest(self.regions, self.layout, joined, tolerance)
        finally:
            if self.bounds is not None:
                self.scatter()

    @contextlib.contextmanager
    def evaluating(self, *, for_good: bool) -> Iterator[None]:
        """A schedule-free optimizer holds its result in the parameters only in eval mode."""
        parts: list[Any] = [] if self.wrapped is None else parts_of(self.wrapped.inner)
        training = [part for part in parts if part.param_groups[0].get("train_mode") and hasattr(part, "eval")]
        for part in training:
            part.eval()
        yield
        for part in () if for_good else training:
            part.train()

    def gather(self) -> None:
        """Set x to the parameters. Narrow ones keep their extra digits wherever the user changed nothing."""
        for vector, times in zip((self._last_move, self._velocity), self._ahead, strict=True):
            if vector is not None:
                self.state.x.add_(vector, alpha=times)
        self._forget_moves()
        for entry in self.layout.entries:
            absorb(entry.view(self.state.x), entry.values)

    def take_over(self, earlier: "Stepper") -> None:
        """Go on from one that had other parameters, and whose x is at them. The trackers start afresh."""
        known = {entry.param: entry for entry in earlier.layout.entries}
        for entry in self.layout.entries:
            if entry.param in known and known[entry.param].cut == entry.cut:
                entry.view(self.state.x).copy_(known[entry.param].view(earlier.state.x))
        self.gather()
        kept = earlier.rates.peaks[: len(self.rates.peaks)]
        self.rates.set_peaks([*kept, *self.rates.peaks[len(kept) :]])

    def scatter(self) -> None:
        """Autograd is not told: ranks may agree between a forward pass and its backward pass, which would raise."""
        self._forget_moves()
        for entry in self.layout.entries:
            entry.values.data.copy_(entry.view(self.state.x))

    def projection_distance(self) -> float:
        """How far the projection moved the last step."""
        return math.hypot(
            *(
                state.n.norm().item() * self.rates.references[region.groups[0]]
                for region, state in zip(self.regions, self._region_states, strict=True)
                if state.n is not None
            )
        )

    def strain(self) -> float | None:
        """How hard the bounds push, if there are any: without limit if this rank cannot meet its own."""
        if self.bounds is None:
            return None
        return math.inf if self.bounds.are_far_off() else self.projection_distance()

    def bound_stats(self, nodes: int) -> dict[str, float]:
        """Return each bound's value, and its multiplier in the problem whose loss is the mean over `nodes`."""
        if self.bounds is None:
            return {}
        scale = nodes * self.rates.references[self.regions[0].groups[0]] or math.inf
        rows = {"bound": self.bounds.values, "multiplier": self.bounds.multipliers() / scale}
        names = self.bounds.names
        return {
            f"{kind}/{name}": float(value) for kind, row in rows.items() for name, value in zip(names, row, strict=True)
        }

    def adapt(self, damping: float, has_filters: bool, weight: float, in_group: float, nodes: int) -> None:
        """Fit the graph in force. g and h are held only if they are used."""
        self.weight, self._nodes = weight, nodes
        if self.reducer is not None:
            self.reducer.weight = in_group
        if has_filters != (self.state.g is not None):
            g, h = (self.layout.zeros() if has_filters else None for _ in range(2))
            self.state = self.state._replace(g=g, h=h)
        self.rates.damp(damping)

    def _provide(self, plan: Plan) -> None:
        """Make d and v once a plan uses them."""
        if self._last_move is None and plan.stride is not None:
            self._last_move = self.layout.zeros()
        if self._velocity is None and (plan.momenta.outer or plan.momenta.ahead.velocity):
            self._velocity = self.layout.zeros()

    def _forget_moves(self) -> None:
        self._last_move, self._velocity, self._ahead = None, None, Ahead()

    def _urge_of_node(self, urge: Urge | None) -> Urge | None:
        return urge

    def _move(self, wrapped: Wrapped, stride: Stride | None) -> None:
        wrapped.step(stride, self.rates.damping)

    def _publish(self) -> None:
        """The step has left this rank's values in the parameters."""

    def _vectors(self, *, is_sampled: bool) -> Vectors:
        readings = self._readings
        readings.clear()
        samples = readings.samples if is_sampled else None
        return Vectors(self.state, self._last_move, self._velocity, readings.sums, samples, readings.every)

    def _conclude(self, gains: StepGains) -> None:
        if self._is_prompt:
            self.take_readings(waits=True)
        for region, state in zip(self.regions, self._region_states, strict=True):
            rule.project(state, region.project, self.rates.references[region.groups[0]], gains)
            if self._is_prompt and not is_finite(state.x):  # Else a later `check` finds it.
                self.reset_trackers()
                raise FloatingPointError("the constraint returned NaN or infinite values; nothing was sent")
        if self.regions:
            store(self.state.x, self._slots.current())

    def reset_trackers(self) -> None:
        for vector in self.state[1:]:
            if vector is not None:
                vector.zero_()
