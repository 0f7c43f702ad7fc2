"""Finding a root for each member of a batch of functions.

Functions take points whose last axis is the batch. Where a member has no root, it is NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stt_core.quantities import Array

Batched = Callable[[Array], Array]

# Both are multiples of the function's larger absolute value at the two ends.
_LARGEST_AT_ROOT = 1e-6
_LARGEST_AT_STEP = 100  # Next to a pole, the function is many times larger than at the ends.


def root_between(function: Batched, ends: Array, values: Array, with_steps: bool = False) -> Array:
    """Find each member's root between two ends.

    If the function is held at 0 towards one end, the root is where that stretch begins.

    Args:
        function: Takes one point for each member of the batch, and returns its value there.
        ends: The two ends, with shape (2, ...). The other axes, if any, are the batch.
        values: The function's values at those ends.
        with_steps: Whether a step from one sign to the other counts as a root.

    Returns:
        The roots, in the shape of the batch. A root is NaN where the ends have the same sign,
        where a value is NaN, or where the sign changes at a pole.
    """
    from scipy.optimize.elementwise import find_root

    if ends.ndim == 1:
        return _single_root(function, ends, values, with_steps)
    with np.errstate(all="ignore"):
        scale = np.abs(values).max(axis=0)
        roots: Array = np.full(scale.shape, np.nan)
        is_zero_at_one_end = (values == 0).any(axis=0) & (scale > 0)
        changes_sign = np.prod(np.sign(values), axis=0) < 0
        needs_search = is_zero_at_one_end | changes_sign
        if is_zero_at_one_end.any():
            # Such an end is itself the root, unless the function is still 0 just inside it.
            zero_end, other_end = np.where(values[0] == 0, ends, ends[::-1])
            just_inside = zero_end + 1e-9 * (other_end - zero_end)
            is_root_at_end = is_zero_at_one_end & (function(just_inside) != 0)
            roots[is_root_at_end] = zero_end[is_root_at_end]
            needs_search = needs_search & ~is_root_at_end
        if not needs_search.any():
            return roots

        # A stretch of zeros is given the sign opposite to that of the other end. The search then
        # sees a change of sign where the stretch begins.
        stand_in_for_zero = np.where(is_zero_at_one_end, -np.sign(values.sum(axis=0)), 0.0)
        points = ends[0].copy()

        def scaled_function(x: Array, members: Any) -> Array:
            # SciPy drops the members that have converged, but the function needs them all.
            points.flat[members] = x
            scaled = function(points).flat[members] / scale.flat[members]
            return np.asarray(np.where(scaled == 0, stand_in_for_zero.flat[members], scaled))

        search = find_root(
            scaled_function,
            tuple(ends[:, needs_search]),
            args=(np.flatnonzero(needs_search),),
            tolerances={"xrtol": 1e-13, "fatol": 1e-12},
            maxiter=100,
        )
    is_root = np.abs(search.f_x) <= _LARGEST_AT_ROOT
    is_root |= stand_in_for_zero[needs_search] < 0  # A step down to 0 is a zero too.
    if with_steps:
        is_root |= np.abs(search.f_bracket).max(axis=0) < _LARGEST_AT_STEP
    roots[needs_search] = np.where(is_root, search.x, np.nan)
    return roots


def _single_root(function: Batched, ends: Array, values: Array, with_steps: bool) -> Array:
    """Find the root of one function, by treating it as a batch of one."""

    def batch_of_one(points: Array) -> Array:
        return np.ravel(function(points[0]))

    roots = root_between(batch_of_one, ends[:, None], values[:, None], with_steps)
    return np.reshape(roots, ())


def increasing_root(function: Batched, low: float, high: float, shape: tuple[int, ...]) -> Array:
    """Find where each member of a batch of increasing functions is 0.

    Args:
        function: Takes one point for each member of the batch, and returns its value there.
        low: The lower end of the search, for all members.
        high: The upper end.
        shape: The shape of the batch.

    Returns:
        The roots. A member with no root between the ends gets the end at which it is nearer 0.
    """
    ends = np.array([np.full(shape, low), np.full(shape, high)])
    values = np.array([function(end) for end in ends])
    # A zero at an end needs no search: as NaN it is skipped, and that end is then the nearer.
    roots = root_between(function, ends, np.where(values == 0, np.nan, values))
    nearer_end = np.where(values[0] >= 0, low, high)
    return np.where(np.isnan(roots), nearer_end, roots)
