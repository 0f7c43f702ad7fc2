"""The maximum and curvature of a smooth function that takes batches, by finite differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array

Batched = Callable[[Array], Array]
"""From points (batch, parameter) to values (batch,), which are -inf where there is none."""

_SLOPE_STEP = 1e-4
_CURVATURE_STEP = 5e-3
_MOST_STEPS = 300
_GAIN_NEAR_TOP = 0.01  # A gain this small needs central differences.
_GAIN_FORGIVEN_IF_STUCK = 1e-3
_SUFFICIENT_SHARE = 1e-4  # Of the rise that the slope predicts: Armijo's condition.


class _Tangent(NamedTuple):
    """A function's value and gradient at one point."""

    value: float
    slope: Array


def maximum(function: Batched, start: Array, covariance: Array, tolerance: float) -> Array | None:
    """Climb to the maximum by the quasi-Newton method BFGS.

    Differences are forward until the top is near or a step fails, and then central (Gill, Murray &
    Wright 1981).

    Args:
        function: What to maximise.
        start: The first point.
        covariance: A guess at the inverse of the curvature.
        tolerance: The climb ends when a step promises a smaller gain than this.

    Returns:
        The point of the maximum, or ``None`` if the climb does not end.
    """
    size = len(start)
    central_moves = _SLOPE_STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    forward_moves = central_moves[: size + 1]

    def tangent_at(point: Array, is_central: bool) -> _Tangent:
        moves = central_moves if is_central else forward_moves
        values = function(point + moves)
        if not np.isfinite(values).all():
            return _Tangent(-np.inf, np.zeros(size))
        above = values[1 : size + 1]
        if is_central:
            below = values[size + 1 :]
            return _Tangent(values[0], (above - below) / (2 * _SLOPE_STEP))
        return _Tangent(values[0], (above - values[0]) / _SLOPE_STEP)

    point = start
    is_central = False
    current = tangent_at(point, is_central)
    if not np.isfinite(current.value):
        return None
    for _ in range(_MOST_STEPS):
        step = covariance @ current.slope
        promised_gain = current.slope @ step / 2
        if promised_gain < tolerance:
            return np.asarray(point + step)
        step = step / max(np.abs(step).max(), 1)  # No parameter moves by more than 1.
        needs_central = is_central or bool(promised_gain < _GAIN_NEAR_TOP)
        trial = tangent_at(point + step, needs_central)

        if not is_central and not _rises_enough(current, trial, step):
            # The forward differences may be to blame, so try again from here with central ones.
            is_central = True
            current = tangent_at(point, is_central)
            continue
        while not _rises_enough(current, trial, step):
            step = step / 4
            if current.slope @ step < tolerance / 100:  # Rounding hides any further gain.
                return point if promised_gain < _GAIN_FORGIVEN_IF_STUCK else None
            trial = tangent_at(point + step, is_central)

        # Forward and central slopes have different errors, so their difference is no curvature.
        if needs_central == is_central:
            covariance = _bfgs_update(covariance, step, current.slope - trial.slope)
        is_central = needs_central
        point = point + step
        current = trial
    return None


def _rises_enough(before: _Tangent, after: _Tangent, step: Array) -> bool:
    return bool(after.value > before.value + _SUFFICIENT_SHARE * before.slope @ step)


def _bfgs_update(covariance: Array, step: Array, fall_in_slope: Array) -> Array:
    """Revise the inverse curvature after a step, or double it if the slope did not fall."""
    bend = step @ fall_in_slope
    if bend > 0:
        mixing = np.eye(len(step)) - np.outer(step, fall_in_slope) / bend
        return np.asarray(mixing @ covariance @ mixing.T + np.outer(step, step) / bend)
    return 2 * covariance


@np.errstate(invalid="ignore")  # It is NaN beside a point that has no likelihood.
def curvature(function: Batched, point: Array) -> Array:
    """Return minus the matrix of second derivatives, by central differences."""
    size = len(point)
    rows, columns = np.tril_indices(size, -1)
    single_moves = _CURVATURE_STEP * np.eye(size)
    paired_moves = single_moves[rows] + single_moves[columns]
    bends = _curvatures_along(function, point, np.vstack([single_moves, paired_moves]))
    mixed = (bends[size:] - bends[rows] - bends[columns]) / 2
    matrix = np.diag(bends[:size])
    matrix[rows, columns] = mixed
    matrix[columns, rows] = mixed
    return matrix


def diagonal_covariance(function: Batched, point: Array) -> Array:
    """Guess the inverse curvature from its diagonal alone, which takes far fewer points."""
    bends = _curvatures_along(function, point, _CURVATURE_STEP * np.eye(len(point)))
    bends = np.abs(np.nan_to_num(bends, posinf=0))
    return np.diag(1 / np.maximum(bends, 1))


def _curvatures_along(function: Batched, point: Array, moves: Array) -> Array:
    """Return minus the second derivative along each move (move, parameter)."""
    values = function(point + np.vstack([np.zeros(len(point)), moves, -moves]))
    with np.errstate(invalid="ignore"):
        both_sides = values[1:].reshape(2, -1).sum(axis=0)
        return np.asarray((2 * values[0] - both_sides) / _CURVATURE_STEP**2)


def inverse_curvature(matrix: Array, largest: float) -> Array:
    """Invert a curvature. A direction that is flat, or bends upwards, gets variance ``largest``."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    return np.asarray(eigenvectors / np.maximum(eigenvalues, 1 / largest) @ eigenvectors.T)
