"""The maximum of a smooth function that has no derivatives of its own, but takes batches."""

from collections.abc import Callable

import numpy as np

from stt_core.toolkit.distributions import Array

Batched = Callable[[Array], Array]
"""From points (batch, parameter) to values (batch,), which are -inf where there is none."""

# For first differences, and for second.
_STEP = 1e-4
_WIDE_STEP = 5e-3
_MOST_STEPS = 300
_NEAR = 0.01  # A gain this small needs central differences.


def maximum(function: Batched, start: Array, covariance: Array, tolerance: float) -> Array | None:
    """Climb by BFGS, until a step promises a gain under ``tolerance``.

    Differences are forward until the top is near or a step fails, and then central (Gill, Murray &
    Wright 1981). ``covariance`` is a guess at the inverse curvature. Gives ``None`` if the climb
    does not end.
    """
    size = len(start)
    moves = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def look(point: Array, is_central: bool) -> tuple[float, Array]:
        values = function(point + (moves if is_central else moves[: size + 1]))
        if not np.isfinite(values).all():
            return -np.inf, np.zeros(size)
        below = values[size + 1 :] if is_central else values[0]
        return values[0], (values[1 : size + 1] - below) / (_STEP * (1 + is_central))

    point, inverse, is_central, (value, slope) = start, covariance, False, look(start, False)
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        step = inverse @ slope
        promised = slope @ step / 2
        if promised < tolerance:
            return np.asarray(point + step)
        step = step / max(np.abs(step).max(), 1)
        is_near = is_central or bool(promised < _NEAR)
        new = look(point + step, is_near)
        while is_central and not new[0] > value + 1e-4 * slope @ step:
            step = step / 4
            if slope @ step < tolerance / 100:  # Rounding hides any further gain.
                return point if promised < 1e-3 else None
            new = look(point + step, True)
        if not new[0] > value + 1e-4 * slope @ step:
            is_central, (value, slope) = True, look(point, True)
            continue
        change = slope - new[1]
        was_central = is_central
        is_central = is_near
        point = point + step
        value = new[0]
        slope = new[1]
        if is_central != was_central:  # The slopes have different errors.
            continue
        if step @ change > 0:
            mixing = np.eye(size) - np.outer(step, change) / (step @ change)
            inverse = mixing @ inverse @ mixing.T + np.outer(step, step) / (step @ change)
        else:
            inverse = 2 * inverse
    return None


@np.errstate(invalid="ignore")  # It is NaN beside a point that has no likelihood.
def curvature(function: Batched, point: Array) -> Array:
    """Give minus the matrix of second derivatives, by central differences."""
    size = len(point)
    step = _WIDE_STEP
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


def own_variances(function: Batched, point: Array) -> Array:
    """Guess the inverse curvature from each parameter's own, which takes far fewer points."""
    axes = _WIDE_STEP * np.eye(len(point))
    values = function(point + np.vstack([np.zeros(len(point)), axes, -axes]))
    with np.errstate(invalid="ignore"):
        bends = (2 * values[0] - values[1:].reshape(2, -1).sum(axis=0)) / _WIDE_STEP**2
    return np.diag(1 / np.maximum(np.abs(np.nan_to_num(bends, posinf=0)), 1))


def inverse_curvature(matrix: Array, largest: float) -> Array:
    """Invert a curvature. A direction that is flat, or bends upwards, gets the ``largest``."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    return np.asarray(vectors / np.maximum(values, 1 / largest) @ vectors.T)
