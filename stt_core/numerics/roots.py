"""Finding a root for each member of a batch of functions.

Functions take points whose last axis is the batch. Where a member has no root, it is NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stt_core.quantities import Array

Batched = Callable[[Array], Array]


def root_between(function: Batched, ends: Array, values: Array, with_steps: bool = False) -> Array:
    """Find the root between two ends (end, ...) at which the function has these values.

    If the function is held at 0 towards one end, the root is where that stretch begins. A pole also
    changes sign, and gives NaN, as do values that are NaN. So does a step, unless ``with_steps``.
    """
    from scipy.optimize.elementwise import find_root

    if ends.ndim == 1:
        lone = root_between(
            lambda x: np.ravel(function(x[0])), ends[:, None], values[:, None], with_steps
        )
        return np.reshape(lone, ())
    with np.errstate(all="ignore"):
        size = np.abs(values).max(axis=0)
        side = np.sign(values.sum(axis=0))
        roots: Array = np.full(size.shape, np.nan)
        has_zero = (values == 0).any(axis=0) & (size > 0)
        wanted = has_zero | (np.prod(np.sign(values), axis=0) < 0)
        if has_zero.any():
            zero, other = np.where(values[0] == 0, ends, ends[::-1])
            is_lone = has_zero & (function(zero + 1e-9 * (other - zero)) != 0)
            roots[is_lone] = zero[is_lone]
            wanted = wanted & ~is_lone
        if not wanted.any():
            return roots
        points = ends[0].copy()
        held = np.where(has_zero, -side, 0.0)

        def relative(x: Array, indices: Any) -> Array:
            """SciPy drops the members that have converged, but the function needs them all."""
            points.flat[indices] = x
            found = function(points).flat[indices] / size.flat[indices]
            return np.asarray(np.where(found == 0, held.flat[indices], found))

        tolerances = {"xrtol": 1e-13, "fatol": 1e-12}
        found = find_root(
            relative,
            tuple(ends[:, wanted]),
            args=(np.flatnonzero(wanted),),
            tolerances=tolerances,
            maxiter=100,
        )
    is_root = (np.abs(found.f_x) <= 1e-6) | (held[wanted] < 0)  # A step down to 0 is a zero too.
    if with_steps:  # This close to a pole, the function is many times larger than at the ends.
        is_root |= np.abs(found.f_bracket).max(axis=0) < 100
    roots[wanted] = np.where(is_root, found.x, np.nan)
    return roots


def increasing_root(function: Batched, low: float, high: float, shape: tuple[int, ...]) -> Array:
    """Find where each member of an increasing function is 0, or else the end that comes nearest."""
    ends = np.array([np.full(shape, low), np.full(shape, high)])
    values = np.array([function(end) for end in ends])
    found = root_between(function, ends, np.where(values == 0, np.nan, values))
    return np.where(np.isnan(found), np.where(values[0] >= 0, low, high), found)
