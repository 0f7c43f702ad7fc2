"""Standard errors and profile-likelihood intervals around an optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Flags, Objective, Optimum, minimise


def standard_errors(curvature: Array, free: Flags) -> tuple[Array, Flags]:
    """Standard errors, and which parameters lie along a direction that changes nothing."""
    errors = np.full(free.shape, np.nan)
    flat = np.zeros(free.shape, bool)
    flat[free] = ~(np.diag(curvature)[free] > 0)
    used = np.flatnonzero(free & ~flat)
    # On a unit diagonal, one threshold for a flat direction serves parameters in any units.
    scale = 1 / np.sqrt(np.diag(curvature)[used])
    bends, axes = np.linalg.eigh(curvature[np.ix_(used, used)] * np.outer(scale, scale))
    unbent = bends < 1e-11
    flat[used] = (axes[:, unbent] ** 2).sum(axis=1) > 1e-6
    errors[used] = scale * np.sqrt((axes[:, ~unbent] ** 2 / bends[~unbent]).sum(axis=1))
    return np.where(flat, np.nan, errors), flat


class Profiles(NamedTuple):
    """The ends of each interval, the points visited, and the best of those points."""

    interval: Array  # (parameter, bound); infinite where the data set no limit.
    values: Array  # (parameter, point), padded with NaN.
    deviances: Array
    best_point: Array
    best_loss: float


class HeldFit(Protocol):
    """Fits from each start, leaving the ``held`` parameters (start, parameter) as they are."""

    def __call__(self, starts: Array, /, *, held: Flags) -> Optimum: ...


class _Stop(NamedTuple):
    """The best fit with one parameter held at some distance from its optimum."""

    distance: float
    root: float  # The square root of the loss's rise as a share of the target: 1 at the end.
    point: Array


@attrs.define(eq=False)
class _Walk:
    """One parameter's way out from the optimum in one direction, and back in to the crossing.

    Attributes:
        which: The parameter's position.
        side: -1 downwards, and 1 upwards.
        origin: The parameter's value at the optimum.
        room: The distance to the bound.
        guess: The distance to the interval's end if the loss were a parabola.
        path: The stops inside the interval, outwards.
        in_logs: Whether distances are in logs, for an end that may be many decades nearer to 0.
        distance: Where to fit next.
        outside: The nearest stop beyond the interval, once there is one.
        first_start: Where the first fit begins, if not at the optimum.
        end: The distance to the interval's end, once it is found.
    """

    which: int
    side: float
    origin: float
    room: float
    guess: float
    path: list[_Stop]
    in_logs: bool = False
    distance: float = attrs.field(init=False)
    outside: _Stop | None = None
    first_start: Array | None = None
    end: float | None = None
    turns: int = 0
    retries: int = 0

    def __attrs_post_init__(self) -> None:
        self.distance = min(self.guess / 3, self.room)

    def skip_to_furthest(self, points: Array) -> None:
        """Make the first fit at the furthest out of these points."""
        distances = self.side * (points[:, self.which] - self.origin)
        if distances.size and distances.max() > 0:
            self.distance = float(distances.max())
            self.first_start = points[distances.argmax()]

    def value_at(self, distance: float) -> float:
        """Return the parameter's value that far out."""
        if self.in_logs:
            return float(self.origin * np.exp(-distance))
        return self.origin + self.side * distance

    @property
    def distance_to_end(self) -> float:
        """The distance to the interval's end, as well as it is known."""
        if self.end is not None:
            return self.end
        if self.outside is None:
            return self.room
        return min(self.outside.distance, self.room)

    def again_in_logs(self) -> _Walk | None:
        """Start the walk again on a log scale if it ended next to 0, to tell how near."""
        is_next_to_zero = abs(self.value_at(self.distance_to_end)) < 1e-2 * abs(self.origin)
        stayed_one_side = self.path[-1].point[self.which] * np.sign(self.origin) > 0
        if self.outside is None or not (is_next_to_zero and stayed_one_side):
            return None
        path = [
            stop._replace(distance=np.log(self.origin / stop.point[self.which]))
            for stop in self.path
        ]
        room = np.log(abs(self.origin)) + 690  # exp(-690) is near the smallest float.
        guess = 3.3 * path[-1].distance + 1
        return _Walk(self.which, self.side, self.origin, room, guess, path, in_logs=True)

    def start(self) -> Array:
        """Choose where to begin at the present distance, by extending the ridge on a log scale."""
        if self.first_start is not None and not self.turns:
            return self.first_start
        last = self.path[-1].point
        point = last.copy()
        point[self.which] = self.value_at(self.distance)
        if len(self.path) == 1:
            return point
        with np.errstate(all="ignore"):
            trend = np.log(last / self.path[-2].point)
            stride = np.log(point / last)[self.which]
            ahead = last * np.exp(trend * stride / trend[self.which])
        is_gentle = np.abs(trend) < 3 + 2 * np.abs(trend[self.which])
        follows_trend = is_gentle & np.isfinite(ahead) & (ahead != 0)
        follows_trend[self.which] = False
        return np.where(follows_trend, ahead, point)

    def scaled_start(self, loose: Flags) -> Array:
        """Another place to begin: with every loosely known parameter in its last proportion."""
        last = self.path[-1].point
        value = self.value_at(self.distance)
        factor = value / (last[self.which] or 1.0)
        point = np.where(loose, last * factor, last)
        point[self.which] = value
        return point

    def record(self, root: float, point: Array) -> None:
        """Take in the fit at the present distance, and choose the next or finish."""
        self.turns += 1
        stop = _Stop(self.distance, root, point)
        if root < 1:
            self.path.append(stop)
        else:
            self.outside = stop if stop.distance < np.inf else None
        if abs(root - 1) < 1e-6 or self.path[-1].distance >= self.room:
            self.end = self.distance
        elif self.outside is not None:
            self._close_in(self.path[-1], self.outside)
        elif self._levels_off():
            self.end = self.room
        else:
            self._go_further(root)

    def _go_further(self, root: float) -> None:
        """Aim just past where a parabola would cross, with bolder strides as the turns go by."""
        growth = np.clip(1.05 / max(root, 1e-3), 1.05 + self.turns / 8, 2 + self.turns / 4)
        self.distance = min(self.path[-1].distance * growth, self.room)

    def _close_in(self, inside: _Stop, outside: _Stop) -> None:
        """Narrow the gap between the stops on either side of the interval's end."""
        gap = outside.distance - inside.distance
        jumps = gap < 0.05 * outside.distance and 1.2 * inside.root < outside.root < np.inf
        if jumps and self.retries < 3:
            # A jump may only mean that the fit out there began from too far away.
            self.distance = outside.distance
            self.outside = None
            self.retries += 1
        elif gap < self._precision(outside) * outside.distance:
            self.end = outside.distance
        elif outside.root > 3 or (self.turns > 8 and self.turns % 2 == 1):
            # Interpolation creeps where the profile is far from a parabola, so halve the gap.
            self.distance = inside.distance + 0.5 * gap
        else:
            share = (1 - inside.root) / (outside.root - inside.root)
            self.distance = inside.distance + share * gap

    def _precision(self, outside: _Stop) -> float:
        """Find how closely to place the end: less so where the model is undefined beyond it."""
        if outside.root < np.inf:
            return 1e-7
        if outside.distance == self.room:
            return 1e-2
        return 1e-4

    def _levels_off(self) -> bool:
        """Say whether the profile is bending over, and would stay inside 100 times further out."""
        last = self.path[-1]
        if len(self.path) < 4 or last.distance < 3 * self.guess:
            return False
        distances = [stop.distance for stop in self.path[-3:]]
        roots = [stop.root for stop in self.path[-3:]]
        earlier_slope, slope = np.diff(roots) / np.diff(np.log(distances))
        if last.root < 1e-3:
            return bool(last.distance > 100 * self.guess)
        # A profile that rises steadily with the log of the distance will get there in the end.
        slowing = slope <= 0.8 * earlier_slope or last.root + 200 * slope < 1
        return bool(slowing and last.root + slope * np.log(100) < 1)


def profile(
    solve: HeldFit,
    best: Optimum,
    errors: Array,
    lower: Array,
    upper: Array,
    rise: float,
    inside: Array | None = None,
) -> Profiles:
    """Follow every parameter both ways, all at once, until the loss has gone up by ``rise``.

    ``inside`` are points known to be within that rise. Each walk sets out from the furthest of
    them, so that the interval spans every dip of a profile that has several.
    """
    optimum = best.point[0]
    floor = float(best.loss[0])
    size = np.where(optimum == 0, 1.0, np.abs(optimum))
    guesses = np.where(errors > 0, np.minimum(errors * np.sqrt(2 * rise), 1e3 * size), size)
    loose = ~(errors < size)  # A parameter with no standard error is loose too.
    visited = [[(value, 0.0)] for value in optimum]
    best_point = optimum
    best_loss = floor

    def follow(walks: list[_Walk]) -> None:
        nonlocal best_point, best_loss
        while active := [walk for walk in walks if walk.end is None and walk.turns < 80]:
            found = _fits_along(solve, active, loose, floor + rise)
            for walk, point, loss in zip(active, found.point, found.loss, strict=True):
                if loss < best_loss:
                    best_point = point
                    best_loss = loss
                excess = max(loss - floor, 0)
                if loss < floor + 4 * rise:
                    visited[walk.which].append((point[walk.which], 2 * excess))
                walk.record(np.sqrt(excess / rise), point)

    walks = _walks_from(optimum, guesses, lower, upper)
    if inside is not None:
        for outward in walks:
            outward.skip_to_furthest(inside)
    follow(walks)
    in_logs = [walk.again_in_logs() for walk in walks]
    follow([walk for walk in in_logs if walk is not None])
    for at, walk in enumerate(in_logs):
        if walk is not None and walk.distance_to_end < walk.room:
            walks[at] = walk
    ends = np.reshape([walk.value_at(walk.distance_to_end) for walk in walks], (-1, 2))
    interval = np.clip(ends, lower[:, None], upper[:, None])
    values, deviances = _traces(visited)
    return Profiles(interval, values, deviances, best_point, best_loss)


def _walks_from(optimum: Array, guesses: Array, lower: Array, upper: Array) -> list[_Walk]:
    """Start a walk down and then a walk up, for each parameter."""
    walks = []
    for at, origin in enumerate(optimum):
        for side, bound in ((-1, lower[at]), (1, upper[at])):
            path = [_Stop(distance=0, root=0, point=optimum)]
            walks.append(_Walk(at, side, origin, abs(bound - origin), guesses[at], path))
    return walks


def _traces(visited: list[list[tuple[float, float]]]) -> tuple[Array, Array]:
    """Give each parameter's values in order, and their deviances, padded with NaN to one length."""
    shape = (len(visited), max(map(len, visited)))
    values = np.full(shape, np.nan)
    deviances = np.full(shape, np.nan)
    for at, pairs in enumerate(visited):
        values[at, : len(pairs)], deviances[at, : len(pairs)] = np.transpose(sorted(pairs))
    return values, deviances


def _fits_along(solve: HeldFit, walks: list[_Walk], loose: Flags, most: float) -> Optimum:
    """Fit each walk at its present distance. One that exceeds ``most`` may get a second try."""
    held = np.eye(len(loose), dtype=bool)[[walk.which for walk in walks]]
    found = solve(np.array([walk.start() for walk in walks]), held=held)
    # A scaled start is for a loose parameter that may trade off against another loose one.
    may_trade_off = (held & loose).any(axis=1) & (loose.sum() > 1)
    again = np.flatnonzero((found.loss > most) & may_trade_off)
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
    solve = partial(minimise, objective, lower=lower, upper=upper, iterations=30, tolerance=1e-8)
    for _ in range(4):
        found = profile(solve, best, errors_at(best), lower, upper, rise)
        if found.best_loss > best.loss[0] - 1e-4:
            break
        better = minimise(objective, found.best_point[None], lower, upper)
        if not np.isfinite(better.loss[0]):
            break
        best = better
    return best, found
