"""Following known roots into a batch of similar functions.

Functions take points whose last axis is the batch. Where a member has no such root, it is NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from stt_core.quantities import Array

Batched = Callable[[Array], Array]


def on_grid(function: Batched, grid: Array, count: int) -> Array:
    """The values (point, member) at points that all members share, a few at a time."""
    pieces = np.array_split(grid, -(-len(grid) * count // 2000))
    return np.concatenate([function(np.tile(part[:, None], count)) for part in pieces if len(part)])


def follow_crossings(
    function: Batched, grid: Array, values: Array, roots: Array, rising: Any, ratios: bool = False
) -> Array:
    """Each member's nearest crossing (root, member) in the same direction. None is used twice.

    ``values`` are those on the grid. Nearness is by ratio if ``ratios``, and else by difference.
    """
    if not len(roots):
        return np.empty((0, values.shape[1]))
    above, members = values > 0, np.arange(values.shape[1])
    crosses = (above[1:] != above[:-1]) & np.isfinite(values[1:] + values[:-1])
    middles = (grid[1:] + grid[:-1]) / 2
    with np.errstate(all="ignore"):
        gaps = np.abs(np.log(middles / roots[:, None]) if ratios else middles - roots[:, None])
    suits = crosses & (above[1:] == rising[:, None, None]) & np.isfinite(gaps)[..., None]
    distances = np.where(suits, gaps[..., None], np.inf)
    cell, distance = distances.argmin(axis=1), distances.min(axis=1)
    is_taken = ((cell[:, None] == cell) & (distance < distance[:, None])).any(axis=1)
    ends = [(grid[cell + side], values[cell + side, members]) for side in (0, 1)]
    exists = np.isfinite(distance) & ~is_taken
    return np.where(exists, _false_position(function, *ends[0], *ends[1], exists), np.nan)


def _false_position(
    function: Batched, a: Array, f_a: Array, b: Array, f_b: Array, wanted: Any
) -> Array:
    """The Illinois method. A pole or a step also changes sign, and gives NaN."""
    size = np.maximum(np.abs(f_a), np.abs(f_b))
    with np.errstate(all="ignore"):
        for _ in range(40):
            going = wanted & (np.abs(f_b) > 1e-9 * size)
            if not going.any():
                break
            x = np.where(going, np.nan_to_num(b - f_b * (b - a) / (f_b - f_a)), b)
            f_x = function(x)
            swap = (f_x > 0) != (f_b > 0)
            a, f_a = np.where(swap, b, a), np.where(swap, f_b, f_a / 2)
            b, f_b = x, f_x
    return np.where(np.abs(f_b) <= 1e-5 * size, b, np.nan)


def highest(function: Batched, grid: Array, values: Array) -> tuple[Array, Array]:
    """Where each member is highest within an even grid, and its value there."""
    best = np.nan_to_num(values, nan=-np.inf).argmax(axis=0)
    x, step = grid[best], grid[1] - grid[0]
    for _ in range(4):
        middle = np.clip(x, grid[0] + step, grid[-1] - step)
        left, centre, right = function(middle + step * np.array([[-1], [0], [1]]))
        with np.errstate(all="ignore"):
            vertex = middle + step * (left - right) / (2 * (left - 2 * centre + right))
        has_top = left + right < 2 * centre
        x = np.clip(np.where(has_top, np.clip(vertex, x - step, x + step), x), grid[0], grid[-1])
        step /= 4
    return x, function(x[None])[0]


def jacobian(function: Batched, point: Array, steps: Array) -> Array:
    """At points (variable, member), as (member, output, variable). Steps go only upwards."""
    count = len(point)
    offsets = np.concatenate([np.zeros((count, 1)), np.eye(count), 2 * np.eye(count)], axis=1)
    with np.errstate(all="ignore"):
        values = function(point[:, None] + offsets[..., None] * steps[:, None])
        here, near, far = np.split(values, [1, count + 1], axis=1)
        return np.moveaxis((4 * near - 3 * here - far) / (2 * steps), -1, 0)


def newton(function: Batched, start: Array, sizes: Batched, positive: Any) -> Array:
    """A root (variable, member) near each start. Variables whose size is 0 stay as they are.

    The ``positive`` variables stay so, and it is their relative rates that go to 0.
    """
    x, first = start.copy(), sizes(start)
    free = (first > 0).T
    unit = np.eye(len(x)) * ~free[:, None]
    done, lost = np.zeros(x.shape[1], bool), np.zeros(x.shape[1], bool)

    def scaled(points: Array) -> Array:
        own = sizes(points)
        return np.where(own > 0, function(points) / own, 0.0)

    with np.errstate(all="ignore"):
        for _ in range(50):
            size = sizes(x)
            residual = scaled(x[:, None])[:, 0].T
            slopes = jacobian(scaled, x, np.where(size > 0, 1e-5 * size, 1e-300)) * size.T[:, None]
            slopes = np.where(free[:, None] & free[..., None], slopes, unit)
            lost |= ~np.isfinite(slopes).all(axis=(1, 2)) | ~np.isfinite(residual).all(axis=1)
            slopes[lost], residual[lost] = 0, 0
            step = -np.vecdot(np.linalg.pinv(slopes, 1e-11), residual[:, None])
            length = np.abs(step).max(axis=1)
            done = length < 1e-8
            step = (step / np.maximum(2 * length, 1)[:, None]).T
            x = np.where(positive[:, None], x * np.exp(step), x + step * size)
            lost |= ((sizes(x) < 1e-9 * first) | (sizes(x) > 1e12 * first))[positive].any(axis=0)
            if (done | lost).all():
                break
        is_root = np.abs(residual).max(axis=1) <= 1e-6 * np.abs(slopes * free[..., None]).max(
            axis=(1, 2)
        )
    return np.where(done & is_root & ~lost, x, np.nan)
