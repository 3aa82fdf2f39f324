"""The flagship's known optima, and a judge of a solution that shares no code with the example."""

import re

import numpy as np

from tests.support.harness import ROOT

MINIMUM = 0.217428083901774  # By Newton's method.
CONSTRAINED_MINIMUM = 0.255824229686  # By CVXPY with Clarabel.


def reported(output, name):
    """Return a figure from an example's summary."""
    return float(re.search(rf"{re.escape(name)} +(\S+)", output)[1])


def signed_rows():
    with np.load(ROOT / "examples/mnist/data/mnist5k.npz") as arrays:
        images, labels = arrays["images"], arrays["labels"]
    kept = np.isin(labels, (2, 6))
    rows = np.hstack([images[kept].reshape(1000, -1), np.ones((1000, 1))])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) * np.where(labels[kept] == 2, 1, -1)[:, None]


def judge(weights):
    """Return F, and the largest excess over the four sets' bounds."""
    w = np.asarray(weights, dtype=float).ravel()
    objective = np.logaddexp(0, -signed_rows() @ w).mean() + w @ w / 2000
    return objective, max(np.linalg.norm(w) - 9, np.abs(w).max() - 1, w.sum(), np.abs(w).sum() - 115)
