"""How much of what a rank feeds its optimizer is its own minibatch noise, from a sample of the values.

With <.> a running mean over steps, G the gradient, e the corrected one, and M ranks:

    own   = <|e|^2>
    noise = min(<|G - G one step ago|^2>, <|G - G two steps ago|^2>) / 2      a swing shows only in the first
    ddp   = max(<|e smoothed|^2> + noise / M, own - 1.4 noise)                e has the tracker's noise too

An optimizer such as Adam divides by the root of `own`, and under DDP it would divide by that of `ddp`.
"""

import numpy as np

_SMOOTHING = 0.01
_SIGNAL_SMOOTHING = 0.1
_TRACKER_GAIN = 1.4
_HIGHEST_RATIO = 3.0  # Longer moves part the ranks by more than they gain.


class NoiseScale:
    def __init__(self) -> None:
        self._own = self._signal = self._one_step = self._two_steps = 0.0
        self._memory: tuple[np.ndarray, ...] | None = None  # e smoothed, and the last two gradients.

    @property
    def noise(self) -> float:
        return min(self._one_step, self._two_steps) / 2

    @property
    def share(self) -> float:
        """noise / own, at most 1."""
        return min(1.0, self.noise / self._own) if self._own else 0.0

    @property
    def steadiness(self) -> float:
        """The share of e smoothed that noise does not explain. It stays high where the lr is far below the best."""
        from_noise = self.noise * _SIGNAL_SMOOTHING / (2 - _SIGNAL_SMOOTHING)
        return max(0.0, 1 - from_noise / self._signal) if self._signal else 0.0

    def ratio(self, ranks: float) -> float:
        """sqrt(own / ddp), from 1 to 3."""
        ddp = max(self._signal + self.noise / ranks, self._own - _TRACKER_GAIN * self.noise)
        return min(_HIGHEST_RATIO, max(1.0, self._own / ddp) ** 0.5) if ddp else 1.0

    def observe(self, gradient: np.ndarray, corrected: np.ndarray) -> None:
        smoothed, last, before = self._memory or (np.zeros_like(corrected), gradient, gradient)
        smoothed += _SIGNAL_SMOOTHING * (corrected - smoothed)
        self._memory = smoothed, gradient, last
        means = self._own, self._signal, self._one_step, self._two_steps
        self._own, self._signal, self._one_step, self._two_steps = (
            mean + _SMOOTHING * (float(vector.dot(vector)) - mean)
            for mean, vector in zip(means, (corrected, smoothed, gradient - last, gradient - before), strict=True)
        )
