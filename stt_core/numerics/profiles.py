"""Standard errors and profile-likelihood intervals around an optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.numerics.optimiser import Flags, Objective, Optimum, minimise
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


@attrs.define(eq=False)
class _Walk:
    """One parameter's way out from the optimum in one direction, and back in to the crossing.

    A point is a distance and a root: the square root of the loss's rise, as a share of the target.
    Distances are in logs for a walk that closes in on 0, where the end may be many decades down.
    """

    which: int
    side: float
    origin: float
    room: float  # The distance to the bound.
    guess: float
    path: list[tuple[float, float, Array]]  # The points inside the interval, outwards.
    in_logs: bool = False
    distance: float = attrs.field(init=False)
    beyond: tuple[float, float] = (np.inf, np.inf)
    end: float | None = None
    turns: int = 0
    retries: int = 0

    def __attrs_post_init__(self) -> None:
        self.distance = min(self.guess / 3, self.room)

    def value_at(self, distance: float) -> float:
        """The parameter's value that far out."""
        return (
            self.origin * np.exp(-distance) if self.in_logs else self.origin + self.side * distance
        )

    @property
    def reach(self) -> float:
        """The distance to the interval's end, as well as it is known."""
        return min(self.beyond[0], self.room) if self.end is None else self.end

    def again_in_logs(self) -> _Walk | None:
        """If this walk ended next to 0, one that can tell how near."""
        is_next_to_zero = abs(self.value_at(self.reach)) < 1e-2 * abs(self.origin)
        stayed_one_side = self.path[-1][2][self.which] * np.sign(self.origin) > 0
        if self.beyond[0] == np.inf or not (is_next_to_zero and stayed_one_side):
            return None
        path = [(np.log(self.origin / p[self.which]), root, p) for _, root, p in self.path]
        room = np.log(abs(self.origin)) + 690
        return _Walk(self.which, self.side, self.origin, room, 3.3 * path[-1][0] + 1, path, True)

    def start(self) -> Array:
        """Where to begin at the present distance: along the ridge so far, taken on a log scale."""
        point = self.path[-1][2].copy()
        point[self.which] = self.value_at(self.distance)
        if len(self.path) > 1:
            with np.errstate(all="ignore"):
                before, last = self.path[-2][2], self.path[-1][2]
                trend = np.log(last / before)
                ahead = last * np.exp(trend * np.log(point / last)[self.which] / trend[self.which])
            tame = (
                (np.abs(trend) < 3 + 2 * np.abs(trend[self.which]))
                & np.isfinite(ahead)
                & (ahead != 0)
            )
            point = np.where(tame & (np.arange(point.size) != self.which), ahead, point)
        return point

    def scaled_start(self, loose: Flags) -> Array:
        """Another place to begin: with every loosely known parameter in its last proportion."""
        last, value = self.path[-1][2], self.value_at(self.distance)
        point = np.where(loose, last * (value / (last[self.which] or 1.0)), last)
        point[self.which] = value
        return point

    def record(self, root: float, point: Array) -> None:
        """Take in the fit at the present distance, and choose the next or finish."""
        self.turns += 1
        if root < 1:
            self.path.append((self.distance, root, point))
        else:
            self.beyond = (self.distance, root)
        (near, near_root, _), (far, far_root) = self.path[-1], self.beyond
        if abs(root - 1) < 1e-6 or near >= self.room:
            self.end = self.distance
        elif far == np.inf and self._levels_off():
            self.end = self.room
        elif far == np.inf:
            growth = np.clip(1.05 / max(root, 1e-3), 1.05 + self.turns / 8, 2 + self.turns / 4)
            self.distance = min(near * growth, self.room)
        elif far - near < 0.05 * far and 1.2 * near_root < far_root < np.inf and self.retries < 3:
            # A jump may only mean that the fit out there began from too far away.
            self.distance, self.beyond, self.retries = far, (np.inf, np.inf), self.retries + 1
        elif far - near < (1e-7 if far_root < np.inf else 1e-2 if far == self.room else 1e-4) * far:
            self.end = far
        else:
            halve = far_root > 3 or (self.turns > 8 and self.turns % 2)
            share = 0.5 if halve else (1 - near_root) / (far_root - near_root)
            self.distance = near + share * (far - near)

    def _levels_off(self) -> bool:
        """Whether the profile is bending over, and would stay inside 100 times further out."""
        if len(self.path) < 4 or self.path[-1][0] < 3 * self.guess:
            return False
        distances, roots = np.array([point[:2] for point in self.path[-3:]]).T
        earlier, slope = np.diff(roots) / np.diff(np.log(distances))
        flat = roots[-1] < 1e-3 and distances[-1] > 100 * self.guess
        # A profile that rises steadily with the log of the distance will get there in the end.
        slowing = slope <= 0.8 * earlier or roots[-1] + 200 * slope < 1
        bending = roots[-1] >= 1e-3 and slowing and roots[-1] + slope * np.log(100) < 1
        return bool(flat or bending)


def profile(
    objective: Objective, best: Optimum, errors: Array, lower: Array, upper: Array, rise: float
) -> Profiles:
    """Follow every parameter both ways, all at once, until the loss has gone up by ``rise``."""
    optimum, floor = best.point[0], float(best.loss[0])
    size = np.where(optimum == 0, 1.0, np.abs(optimum))
    guesses = np.where(errors > 0, np.minimum(errors * np.sqrt(2 * rise), 1e3 * size), size)
    walks = [
        _Walk(at, side, optimum[at], abs(bound[at] - optimum[at]), guesses[at], [(0, 0, optimum)])
        for at in range(len(optimum))
        for side, bound in ((-1, lower), (1, upper))
    ]
    visited = [[(value, 0.0)] for value in optimum]
    best_point, best_loss = optimum, floor
    loose = ~(errors < size)

    def follow(walks: list[_Walk]) -> None:
        nonlocal best_point, best_loss
        while active := [walk for walk in walks if walk.end is None and walk.turns < 80]:
            found = _fits_along(objective, active, loose, lower, upper, floor + rise)
            for walk, point, loss in zip(active, found.point, found.loss, strict=True):
                if loss < best_loss:
                    best_point, best_loss = point, loss
                if loss < floor + 4 * rise:
                    visited[walk.which].append((point[walk.which], 2 * max(loss - floor, 0)))
                walk.record(np.sqrt(max(loss - floor, 0) / rise), point)

    follow(walks)
    finer = {at: again for at, walk in enumerate(walks) if (again := walk.again_in_logs())}
    follow(list(finer.values()))
    for at, walk in finer.items():
        if walk.reach < walk.room:
            walks[at] = walk
    ends = np.reshape([walk.value_at(walk.reach) for walk in walks], (-1, 2))
    traces = np.full((len(optimum), max(map(len, visited)), 2), np.nan)
    for trace, points in zip(traces, visited, strict=True):
        trace[: len(points)] = sorted(points)
    interval = np.clip(ends, lower[:, None], upper[:, None])
    return Profiles(interval, traces[..., 0], traces[..., 1], best_point, best_loss)


def _fits_along(
    objective: Objective, walks: list[_Walk], loose: Flags, lower: Array, upper: Array, most: float
) -> Optimum:
    """Each walk's fit at its present distance. One that exceeds ``most`` may get a second try."""
    held = np.eye(len(loose), dtype=bool)[[walk.which for walk in walks]]
    solve = partial(minimise, objective, lower=lower, upper=upper, iterations=30, tolerance=1e-8)
    found = solve(np.array([walk.start() for walk in walks]), held=held)
    again = np.flatnonzero((found.loss > most) & (held & loose).any(axis=1) & (loose.sum() > 1))
    if again.size:
        second = solve(np.array([walks[at].scaled_start(loose) for at in again]), held=held[again])
        better = second.loss < found.loss[again]
        found.point[again[better]] = second.point[better]
        found.loss[again[better]] = second.loss[better]
    return found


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
        better = minimise(objective, found.best_point[None], lower, upper)
        if not np.isfinite(better.loss[0]):
            break
        best = better
    return best, found
