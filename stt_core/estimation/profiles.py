"""Standard errors and profile-likelihood intervals around an optimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stt_core.estimation.optimiser import Flags, Objective, Optimum, minimise
from stt_core.quantities import Array


def standard_errors(curvature: Array, free: Flags) -> tuple[Array, Flags]:
    """Standard errors, and which parameters lie along a direction that changes nothing."""
    errors, flat = np.full(free.shape, np.nan), np.zeros(free.shape, bool)
    flat[free] = ~(np.diag(curvature)[free] > 0)
    used = np.flatnonzero(free & ~flat)
    scale = 1 / np.sqrt(np.diag(curvature)[used])
    values, vectors = np.linalg.eigh(curvature[np.ix_(used, used)] * np.outer(scale, scale))
    lost = values < 1e-11
    flat[used] = (vectors[:, lost] ** 2).sum(axis=1) > 1e-6
    errors[used] = scale * np.sqrt((vectors[:, ~lost] ** 2 / values[~lost]).sum(axis=1))
    return np.where(flat, np.nan, errors), flat


class Profiles(NamedTuple):
    """The ends of each interval, the points visited, and the best of those points."""

    interval: Array  # (parameter, bound); infinite where the data set no limit.
    values: Array  # (parameter, point), padded with NaN.
    deviances: Array
    best_point: Array
    best_loss: float


def profile(
    objective: Objective, best: Optimum, errors: Array, lower: Array, upper: Array, rise: float
) -> Profiles:
    """Follow every parameter both ways, all at once, until the loss has gone up by ``rise``."""
    optimum, floor = best.point[0], float(best.loss[0])
    count = len(optimum)
    which, side = np.repeat(np.arange(count), 2), np.tile([-1.0, 1.0], count)
    room = np.abs(np.where(side < 0, lower[which], upper[which]) - optimum[which])
    size = np.where(optimum == 0, 1.0, np.abs(optimum))
    guess = np.where(errors > 0, np.minimum(errors * np.sqrt(2 * rise), 10 * size), size)[which]
    # Distances from the optimum, and the square root of the rise there as a fraction of the target.
    near, near_root = np.zeros(2 * count), np.zeros(2 * count)
    far, far_root = np.full(2 * count, np.inf), np.full(2 * count, np.inf)
    distance, ends = np.minimum(guess / 3, room), np.full(2 * count, np.nan)
    starts = np.tile(optimum, (2 * count, 1))
    visited: list[list[tuple[float, float]]] = [[(value, 0.0)] for value in optimum]
    best_point, best_loss = optimum, floor
    active = np.arange(2 * count)
    for turn in range(45):
        trial = starts[active].copy()
        values = optimum[which[active]] + side[active] * distance[active]
        trial[np.arange(active.size), which[active]] = values
        held = np.eye(count, dtype=bool)[which[active]]
        found = minimise(objective, trial, lower, upper, held=held, iterations=60, tolerance=1e-9)
        if found.loss.min() < best_loss:
            best_point, best_loss = found.point[found.loss.argmin()], float(found.loss.min())
        roots = np.sqrt(np.maximum(found.loss - floor, 0) / rise)
        for at, value, root, point in zip(active, values, roots, found.point, strict=True):
            if root < 2:
                visited[which[at]].append((value, 2 * rise * root**2))
            if root < 1:
                near[at], near_root[at], starts[at] = distance[at], root, point
            else:
                far[at], far_root[at] = distance[at], root
            if abs(root - 1) < 1e-6 or near[at] >= room[at] or far[at] < near[at] * (1 + 1e-7):
                ends[at] = value
            elif far[at] == np.inf and near[at] > 1e4 * max(size[which[at]], guess[at]):
                ends[at] = side[at] * np.inf if room[at] == np.inf else value
            elif far[at] == np.inf:
                growth = np.clip(1.05 / max(root, 1e-3), 1.05 + turn / 4, 1.8 + turn)
                distance[at] = min(near[at] * growth, room[at])
            else:
                share = (1 - near_root[at]) / (far_root[at] - near_root[at])
                halve = far_root[at] > 3 or (turn > 8 and turn % 2)
                distance[at] = near[at] + (0.5 if halve else share) * (far[at] - near[at])
        active = active[np.isnan(ends[active])]
        if not active.size:
            break
    ends[active] = optimum[which[active]] + side[active] * np.minimum(far[active], room[active])
    traces = np.full((count, max(map(len, visited)), 2), np.nan)
    for trace, points in zip(traces, visited, strict=True):
        trace[: len(points)] = sorted(points)
    interval = np.clip(ends.reshape(count, 2), lower[:, None], upper[:, None])
    return Profiles(interval, traces[..., 0], traces[..., 1], best_point, best_loss)


def refit_and_profile(
    objective: Objective,
    best: Optimum,
    errors_at: Callable[[Optimum], Array],
    lower: Array,
    upper: Array,
    rise: float,
) -> tuple[Optimum, Profiles]:
    """Profile, and start again from any point that turns out better than the optimum."""
    for _ in range(4):
        found = profile(objective, best, errors_at(best), lower, upper, rise)
        if found.best_loss > best.loss[0] - 1e-4:
            break
        best = minimise(objective, found.best_point[None], lower, upper)
    return best, found
