"""Following known roots and peaks into a batch of similar functions.

Functions take points whose last axis is the batch. Where a member has no such root, it is NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from stt_core.toolkit.distributions import Array, root_between

Batched = Callable[[Array], Array]


def on_grid(function: Batched, grid: Array, count: int) -> Array:
    """Return the values (point, member) at points that all members share, a few at a time."""
    pieces = np.array_split(grid, -(-len(grid) * count // 2000))
    return np.concatenate([function(np.tile(part[:, None], count)) for part in pieces if len(part)])


def crossings(values: Array) -> Array:
    """Mark each interval of a grid with 1 if the values rise through 0 there, or -1 if they fall.

    The ends of a stretch that is held at 0 count too. A lone 0 counts as below.
    """
    is_zero = np.pad(values == 0, [(1, 1), *[(0, 0)] * (values.ndim - 1)])
    is_held = is_zero[1:-1] & (is_zero[2:] | is_zero[:-2])
    signs = np.where(values > 0, 1, np.where(is_held, 0, -1))
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sign(np.diff(signs, axis=0)) * np.isfinite(values[1:] + values[:-1]))


def follow_crossings(
    function: Batched,
    grid: Array,
    values: Array,
    roots: Array,
    rising: Any,
    ratios: bool = False,
    with_steps: bool = False,
) -> Array:
    """Find each member's nearest crossing (root, member) in the same direction, each used once.

    ``values`` are those on the grid. Nearness is by ratio if ``ratios``, and else by difference.
    ``with_steps`` counts a jump across 0 as a crossing.
    """
    if not len(roots):
        return np.empty((0, values.shape[1]))
    members = np.arange(values.shape[1])
    middles = (grid[1:] + grid[:-1]) / 2
    with np.errstate(all="ignore"):
        gaps = np.abs(np.log(middles / roots[:, None]) if ratios else middles - roots[:, None])
    suits = crossings(values) == np.where(rising, 1, -1)[:, None, None]
    distances = np.where(suits & np.isfinite(gaps)[..., None], gaps[..., None], np.inf)
    cell = distances.argmin(axis=1)
    distance = distances.min(axis=1)
    is_taken = ((cell[:, None] == cell) & (distance < distance[:, None])).any(axis=1)
    ends = np.array([cell, cell + 1])
    exists = np.isfinite(distance) & ~is_taken
    at_ends = np.where(exists, values[ends, members], np.nan)
    return root_between(function, grid[ends], at_ends, with_steps)


def highest(function: Batched, grid: Array, values: Array) -> tuple[Array, Array]:
    """Find where each member is highest within an even grid, and its value there."""
    from scipy.optimize.elementwise import find_minimum

    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    low = grid[np.maximum(best - 1, 0)]
    high = grid[np.minimum(best + 1, len(grid) - 1)]
    step = grid[1] - grid[0]
    points = grid[best]

    def depth(x: Array, members: Any) -> Array:
        """SciPy drops the members that have converged, but the function needs them all."""
        points[members] = x
        return np.asarray(-function(points[None])[0, members])

    # From just inside an end of the grid, the three points bracket a top only if there is one.
    middle = np.clip(points, low + 1e-4 * step, high - 1e-4 * step)
    with np.errstate(all="ignore"):
        found = find_minimum(
            depth,
            (low, middle, high),
            args=(np.arange(len(best)),),
            tolerances={"xatol": 1e-6 * step},
        )
    x = np.where(found.success, found.x, grid[best])
    return x, function(x[None])[0]


def with_jacobian(
    function: Batched, point: Array, steps: Array, order: int = 2
) -> tuple[Array, Array]:
    """Give the values (member, output) at points (variable, member), and their derivatives.

    Those are (member, output, variable), by differences of the first or second ``order``. The steps
    go only upwards, so no density goes below 0.
    """
    count = len(point)
    offsets = np.hstack([np.zeros((count, 1)), *(k * np.eye(count) for k in range(1, order + 1))])
    with np.errstate(all="ignore"):
        values = function(point[:, None] + offsets[..., None] * steps[:, None])
        here, near, far = np.split(values, [1, count + 1], axis=1)
        change = near - here if order == 1 else (4 * near - 3 * here - far) / 2
        return here[:, 0].T, np.moveaxis(change / steps, -1, 0)


def newton(function: Batched, start: Array, sizes: Batched, positive: Any, shared: bool) -> Array:
    """Find a root (variable, member) near each start. Variables whose size is 0 stay as they are.

    The ``positive`` variables stay so, and it is their relative rates that go to 0. If all members
    have one ``shared`` function, those that have finished are no longer evaluated.
    """
    roots = np.full(start.shape, np.nan)
    x = start.copy()
    first = sizes(start)
    members: Any = np.arange(x.shape[1])
    is_going: Any = np.ones(x.shape[1], bool)
    longest = 2.0 if shared else 0.5  # A search may stride, while following must stay close.

    def scaled(points: Array) -> Array:
        own = sizes(points)
        return np.where(own > 0, function(points) / own, 0.0)

    with np.errstate(all="ignore"):
        for _ in range(50):
            size = sizes(x)
            free = (first > 0).T
            residual, slopes = with_jacobian(scaled, x, np.where(size > 0, 1e-7 * size, 1e-300), 1)
            is_free = free[:, None] & free[..., None]
            slopes = np.where(is_free, slopes * size.T[:, None], 0.0)
            is_going &= np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
            slopes[~is_going] = 0
            residual[~is_going] = 0
            step = -np.vecdot(np.linalg.pinv(slopes, 1e-11), residual[:, None])
            length = np.abs(step).max(axis=1)
            step = (step / np.maximum(length / longest, 1)[:, None]).T
            x = np.where(positive[:, None], x * np.exp(step), x + step * size)
            steepest = np.abs(slopes).max(axis=2)  # Of each equation, whose scales may differ.
            allowed = 1e-6 * steepest + 1e-12 * steepest.max(axis=1, keepdims=True)
            is_root = (np.abs(residual) <= allowed).all(axis=1)
            has_arrived = is_going & (length < 1e-8) & is_root
            roots[:, members[has_arrived]] = x[:, has_arrived]
            has_strayed = (sizes(x) < 1e-9 * first) | (sizes(x) > 1e12 * first)
            is_going &= (length >= 1e-8) & ~has_strayed[positive].any(axis=0)
            if not is_going.any():
                break
            if shared:
                x = x[:, is_going]
                first = first[:, is_going]
                members = members[is_going]
                is_going = is_going[is_going]
    return roots
