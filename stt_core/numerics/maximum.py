"""The maximum of a smooth function that has no derivatives of its own, but takes batches."""

from collections.abc import Callable

import numpy as np

from stt_core.quantities import Array

Batched = Callable[[Array], Array]
"""From points (batch, parameter) to values (batch,), which are -inf where there is none."""

_STEP = 1e-3


def maximum(function: Batched, start: Array, covariance: Array | None = None) -> Array | None:
    """Climb by BFGS on central differences. ``covariance`` is a guess at the inverse curvature.

    Gives ``None`` if the function still rises where the search ends.
    """
    from scipy.optimize import minimize

    size = len(start)
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    if covariance is None:
        values = function(start + steps)
        bends = (2 * values[0] - values[1 : size + 1] - values[size + 1 :]) / _STEP**2
        covariance = np.diag(1 / np.maximum(np.abs(np.nan_to_num(bends)), 1))
    factor = np.linalg.cholesky(covariance)

    def loss(scores: Array) -> tuple[float, Array]:
        values = function(start + factor @ scores + steps)
        if not np.isfinite(values).all():
            return np.inf, np.zeros(size)
        return -values[0], (values[size + 1 :] - values[1 : size + 1]) @ factor / (2 * _STEP)

    found = minimize(loss, np.zeros(size), jac=True, method="BFGS", options={"gtol": 3e-4})
    is_level = np.isfinite(found.fun) and np.abs(found.jac).max() < 0.05
    return np.asarray(start + factor @ found.x) if is_level else None


def curvature(function: Batched, point: Array) -> Array:
    """Give minus the matrix of second derivatives, by central differences."""
    size, step = len(point), 5 * _STEP
    first, second = np.tril_indices(size, -1)
    axes = step * np.eye(size)
    moves = np.vstack([axes, axes[first] + axes[second]])
    values = function(point + np.vstack([np.zeros(size), moves, -moves]))
    bends = (2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)) / step**2
    matrix = np.diag(bends[:size])
    matrix[first, second] = matrix[second, first] = (
        bends[size:] - bends[first] - bends[second]
    ) / 2
    return matrix


def inverse_curvature(matrix: Array, largest: float) -> Array:
    """Invert a curvature. A direction that is flat, or bends upwards, gets the ``largest``."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    return np.asarray(vectors / np.maximum(values, 1 / largest) @ vectors.T)
