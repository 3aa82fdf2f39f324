"""The paper's convergence argument as code, for networks of a few nodes.

The matrices are derived from the update rule. They differ from the paper's appendix in three signs: that
of Q in R-bar's h row, that of S's block for x_{k+1} and x_k, and that of P P^T / beta in Definition 1.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ..method.rule import Gains
from ..support.checks import integer, number
from ..topology import Topology

Trace = Iterable[tuple[int, int, int, int]]  # (src, dst, sent, read), as `Simulation.trace` records it.
_LARGEST_SYSTEM = 6000


class LQPEP:
    """The linear-quadratic relaxation of the worst case, on Psi_k = [X_{k+1}, P_{k+1}, X_k, G_k, H_k, P_k, A_k, B_k].

    Each block has a row for each node, less its value at the optimum; A and B have row `v * size + u` for
    what v holds from u. Without delay, `Psi_{k+1} = r_bar Psi_k + p U_k`. For convex losses of the given
    smoothness, the gaps at step k + 1 add up to at most `-<Psi_k, s Psi_k>`.

    A finite `constant` C certifies that the gaps of `horizon` steps sum to at most C times the starting state's squared
    size, for all such losses. It says nothing of later steps or other delays, and there is often none where the method
    converges all the same: a fourth edge on a ring of three, or a mean delay of half a step, can be enough. The
    transfer matrix has repeated roots at z = 1, which `delay_response` leaves out, so that only compares traces.

    Args:
        zeta: the weight of the consensus gap among those gaps.
        free_p: as in the paper, let the input U choose P_{k+2} as well as X_{k+2}. That relaxation is too
            loose to certify anything. With False, p follows its update rule.
    """

    def __init__(
        self, topology: Topology, gains: Gains, lr: float, smoothness: float, *, zeta: float = 0.0, free_p: bool = True
    ) -> None:
        m = self._size = topology.size
        mu, zeta = number("lr", lr, "(0, inf)"), number("zeta", zeta, "[0, inf)")
        curvature = mu * number("smoothness", smoothness, "[0, inf)")
        self._check_size(1)
        self._free_p = free_p
        x_next, p_next, x, g, h, p, a, b = np.split(np.eye(2 * m * m + 6 * m), np.cumsum([m] * 6 + [m * m]))
        w_bar, q_bar = ((np.eye(m)[:, :, None] * matrix).reshape(m, m * m) for matrix in topology.matrices())
        pull = x - w_bar @ a - x_next
        self._p_rule = p - gains.eta * q_bar @ b + gains.eta * (gains.gamma - 1) * g
        g_rule = g + gains.rho / mu * pull + gains.alpha * (h - g)
        fresh = [np.tile(x_next, (m, 1)), np.tile(p_next, (m, 1))]
        self.r_bar = np.vstack([0 * x, 0 * p, x_next, g_rule, gains.gamma * h - q_bar @ b, self._p_rule, *fresh])
        self.p = np.vstack([x_next, p_next] if free_p else [x_next]).T
        if not free_p:
            self.r_bar[m : 2 * m] = self._p_rule @ self.r_bar
        form = -curvature / 2 * (x_next - x).T @ (x_next - x) - x_next.T @ (pull + mu * g)
        form -= zeta * x_next.T @ (m * np.eye(m) - 1) @ x_next
        self.s = (form + form.T) / 2

    def constant(self, horizon: int, trace: Trace | None = None) -> float:
        """Check Proposition 1: return the least C for which `horizon` steps' gaps sum to at most C ||Psi_0||^2.

        `inf` means that no C does. A trace gives the delays, with each buffer averaged; a message that was
        sent beyond the horizon counts as the last iterate within it.
        """
        self._check_size(integer("horizon", horizon, 2))
        width, inputs = self.p.shape
        sources = np.zeros((horizon * width, width + (horizon - 1) * inputs))
        sources[:width, :width] = np.eye(width)
        sources[width:, width:] = np.kron(np.eye(horizon - 1), self.p)
        states = np.linalg.solve(np.eye(horizon * width) - self._dynamics(horizon, trace), sources)
        form = states.T @ (self.s @ states.reshape(horizon, width, -1)).reshape(len(states), -1)
        # Minimise over the inputs. That is unbounded if some direction curves down, or is flat and slopes.
        values, vectors = np.linalg.eigh(form[width:, width:])
        slopes, curved = vectors.T @ form[width:, :width], values > 1e-10
        if values[0] < -1e-10 or np.abs(slopes[~curved]).max(initial=0) > 1e-7:
            return math.inf
        remainder = form[:width, :width] - slopes[curved].T @ (slopes[curved] / values[curved, None])
        return max(0.0, -float(np.linalg.eigvalsh(remainder)[0]))

    def transfer_matrix(self, z: complex, beta: float) -> np.ndarray:
        """Return the forward-backward transfer matrix F_beta(z)."""
        eye = np.eye(len(self.s))
        return np.block([[self.s, eye - self.r_bar.T / z], [eye - z * self.r_bar, -self.p @ self.p.T / beta]])

    def roots(self, beta: float) -> np.ndarray:
        """Return the roots of det F_beta(z), by size. They come in pairs z and 1 / z.

        Sizes under 0.01 or over 100 are left out: rounding scatters the roots at 0 and infinity that far.
        """
        beta = number("beta", beta, "(0, inf)")
        # With its second block column times z, F is linear in z, and its roots are eigenvalues.
        at_1, at_2 = (self.transfer_matrix(z, beta) * np.repeat([1, z], len(self.s)) for z in (1, 2))
        shift = 0.37 + 0.61j
        inverse = np.linalg.eigvals(np.linalg.solve(at_1 + (shift - 1) * (at_2 - at_1), at_2 - at_1))
        found = shift - 1 / inverse[np.abs(inverse) > 1e-9]
        return np.array(sorted(found[(np.abs(found) > 0.01) & (np.abs(found) < 100)], key=abs))

    def delay_response(self, trace: Trace, betas: Sequence[float] = (0.01, 0.1, 1.0, 10.0)) -> float:
        """Return kappa of Definition 2: the largest size of kappa_m over the links, the times and `betas`.

        The sum runs over the roots inside the unit circle. Without delay it is zero.
        """
        links: dict[tuple[int, int], dict[int, list[int]]] = defaultdict(dict)
        for (src, dst, read), sent in _buffers(trace).items():
            links[src, dst][read] = sent
        largest = 0.0
        for beta in betas:
            z = self.roots(beta)
            z = z[np.abs(z) < 1 - 1e-4]
            for buffers in links.values():
                spectrum = np.array([np.mean([z ** abs(k - s) for s in sent], 0) - 1 for k, sent in buffers.items()])
                times = np.array(list(buffers))
                for m in range(times.max() + 1):
                    largest = max(largest, abs((np.abs(z) ** np.abs(times - m)[:, None] * spectrum).sum()))
        return float(largest)

    def _dynamics(self, horizon: int, trace: Trace | None) -> np.ndarray:
        """The map from all the states to all the states: R-bar below the diagonal, plus the paper's R-tilde."""
        m, width = self._size, len(self.s)
        system = np.kron(np.eye(horizon, k=-1), self.r_bar).reshape(horizon, width, horizon, width)
        if trace is not None:
            buffers = _buffers(trace)
            for k, v, u, block in np.ndindex(horizon, m, m, 2):
                if k and u != v:
                    row, sent = 6 * m + block * m * m + v * m + u, buffers.get((u, v, k), [])
                    system[k, row] = 0
                    system[k, row, k - 1, row] = not sent
                    for index in sent:
                        system[k, row, min(index, horizon) - 1, block * m + u] += 1 / len(sent)
            for k in range(1, 1 if self._free_p else horizon):
                system[k, m : 2 * m] = 0
                system[k, m : 2 * m, k] = self._p_rule
        return system.reshape(horizon * width, -1)

    def _check_size(self, horizon: int) -> None:
        if (unknowns := horizon * (2 * self._size**2 + 6 * self._size)) > _LARGEST_SYSTEM:
            raise ValueError(
                f"{self._size} nodes over {horizon} steps make {unknowns} unknowns, and the limit is {_LARGEST_SYSTEM}"
            )


def _buffers(trace: Trace) -> dict[tuple[int, int, int], list[int]]:
    """The paper's index sets: for each (src, dst, read), the iterates that the buffer held."""
    buffers = defaultdict(list)
    for src, dst, sent, read in trace:
        buffers[src, dst, read].append(sent)
    return buffers
