"""The maximum of a smooth function that has no derivatives of its own, but takes batches."""

from collections.abc import Callable

import numpy as np

from stt_core.quantities import Array

Batched = Callable[[Array], Array]
"""From points (batch, parameter) to values (batch,), which are -inf where there is none."""

_STEP, _WIDE_STEP = 1e-4, 5e-3  # For first differences, and for second.
_MOST_STEPS = 300


def maximum(
    function: Batched, start: Array, covariance: Array | None = None, tolerance: float = 1e-7
) -> Array | None:
    """Climb by BFGS on central differences, until a step promises a gain under ``tolerance``.

    ``covariance`` is a guess at the inverse curvature. Gives ``None`` if the climb does not end.
    """
    size = len(start)
    moves = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def look(point: Array) -> tuple[float, Array, Array]:
        values = function(point + moves)
        if not np.isfinite(values).all():
            return -np.inf, np.zeros(size), np.ones(size)
        above, below = values[1:].reshape(2, size)
        return values[0], (above - below) / (2 * _STEP), (2 * values[0] - above - below) / _STEP**2

    point, (value, slope, bends) = start, look(start)
    inverse = np.diag(1 / np.maximum(np.abs(bends), 1)) if covariance is None else covariance
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        step = inverse @ slope
        if (promised := slope @ step / 2) < tolerance:
            return np.asarray(point + step)
        step = step / max(np.abs(step).max(), 1)
        while not (new := look(point + step))[0] > value + 1e-4 * slope @ step:
            if slope @ (step := step / 4) < tolerance / 100:  # Rounding hides any further gain.
                return point if promised < 1e-3 else None
        change = slope - new[1]
        point, value, slope = point + step, new[0], new[1]
        if step @ change > 0:
            mixing = np.eye(size) - np.outer(step, change) / (step @ change)
            inverse = mixing @ inverse @ mixing.T + np.outer(step, step) / (step @ change)
        else:
            inverse = 2 * inverse
    return None


def curvature(function: Batched, point: Array) -> Array:
    """Give minus the matrix of second derivatives, by central differences."""
    size, step = len(point), _WIDE_STEP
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
