"""Standard errors and profile-likelihood intervals around an optimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Flags, Objective, Optimum, minimise
from stt_methods.numerics.profile_walk import Stop, Walk

_FLAT_EIGENVALUE = 1e-11  # Of a curvature that is scaled to a unit diagonal.
_LEAST_SHARE_IN_FLAT_DIRECTIONS = 1e-6
_MOST_TURNS = 80  # Fits for each end of an interval.
_MOST_PROFILINGS = 4
_GAIN_WORTH_A_REFIT = 1e-4


def standard_errors(curvature: Array, free: Flags) -> tuple[Array, Flags]:
    """Compute standard errors from the curvature of the negative log-likelihood.

    Args:
        curvature: The second derivatives (parameter, parameter) at the optimum.
        free: Which parameters were estimated.

    Returns:
        The standard errors, and flags for the parameters that lie along a direction in which the
        likelihood is flat. Those, and the parameters that are not free, have errors of NaN.
    """
    errors = np.full(free.shape, np.nan)
    is_flat = np.zeros(free.shape, bool)
    is_flat[free] = ~(np.diag(curvature)[free] > 0)
    curved = np.flatnonzero(free & ~is_flat)
    # On a unit diagonal, one threshold for a flat direction serves parameters in any units.
    scale = 1 / np.sqrt(np.diag(curvature)[curved])
    eigenvalues, axes = np.linalg.eigh(curvature[np.ix_(curved, curved)] * np.outer(scale, scale))
    is_flat_axis = eigenvalues < _FLAT_EIGENVALUE
    share_in_flat_axes = (axes[:, is_flat_axis] ** 2).sum(axis=1)
    is_flat[curved] = share_in_flat_axes > _LEAST_SHARE_IN_FLAT_DIRECTIONS
    scaled_variances = (axes[:, ~is_flat_axis] ** 2 / eigenvalues[~is_flat_axis]).sum(axis=1)
    errors[curved] = scale * np.sqrt(scaled_variances)
    return np.where(is_flat, np.nan, errors), is_flat


class Profiles(NamedTuple):
    """The profile likelihood of every parameter.

    Attributes:
        interval: The ends (parameter, bound); infinite where the data set no limit.
        values: The values visited (parameter, point), in order, padded with NaN.
        deviances: Twice the loss's rise at each of those values.
        best_point, best_loss: The best fit that was met, which may be better than the optimum.
    """

    interval: Array
    values: Array
    deviances: Array
    best_point: Array
    best_loss: float


class HeldFit(Protocol):
    """Fits from each start, leaving the ``held`` parameters (start, parameter) as they are."""

    def __call__(self, starts: Array, /, *, held: Flags) -> Optimum: ...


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

    Args:
        solve: Fits the other parameters while one is held.
        best: The optimum, as a batch of one.
        errors: The standard errors, which set the first strides. They may be NaN.
        lower, upper: The parameters' bounds.
        rise: How far the loss is above its minimum at the end of an interval.
        inside: Points known to be within that rise. Each walk sets out from the furthest of them,
            so that the interval spans every dip of a profile that has several.

    Returns:
        The intervals, and the points visited on the way.
    """
    optimum = best.point[0]
    least_loss = float(best.loss[0])
    magnitudes = np.where(optimum == 0, 1.0, np.abs(optimum))
    wald_distances = np.minimum(errors * np.sqrt(2 * rise), 1e3 * magnitudes)
    guesses = np.where(errors > 0, wald_distances, magnitudes)
    is_loose = ~(errors < magnitudes)  # A parameter with no standard error is loose too.
    visited = [[(value, 0.0)] for value in optimum]
    best_point = optimum
    best_loss = least_loss

    def follow(walks: list[Walk]) -> None:
        nonlocal best_point, best_loss
        while True:
            active = [walk for walk in walks if walk.end is None and walk.turns < _MOST_TURNS]
            if not active:
                return
            fits = _fit_next_stops(solve, active, is_loose, least_loss + rise)
            for walk, point, loss in zip(active, fits.point, fits.loss, strict=True):
                if loss < best_loss:
                    best_point = point
                    best_loss = loss
                excess = max(loss - least_loss, 0)
                if loss < least_loss + 4 * rise:
                    visited[walk.parameter].append((point[walk.parameter], 2 * excess))
                walk.record(np.sqrt(excess / rise), point)

    walks = _start_walks(optimum, guesses, lower, upper)
    if inside is not None:
        for walk in walks:
            walk.skip_to_furthest(inside)
    follow(walks)

    log_walks = [walk.restart_in_logs() for walk in walks]
    follow([log_walk for log_walk in log_walks if log_walk is not None])
    for index, log_walk in enumerate(log_walks):
        if log_walk is not None and log_walk.distance_to_end < log_walk.room:
            walks[index] = log_walk

    ends = np.reshape([walk.value_at(walk.distance_to_end) for walk in walks], (-1, 2))
    interval = np.clip(ends, lower[:, None], upper[:, None])
    values, deviances = _padded_traces(visited)
    return Profiles(interval, values, deviances, best_point, best_loss)


def _start_walks(optimum: Array, guesses: Array, lower: Array, upper: Array) -> list[Walk]:
    """Return a walk down and then a walk up, for each parameter."""
    walks = []
    for parameter, origin in enumerate(optimum):
        for side, bound in ((-1, lower[parameter]), (1, upper[parameter])):
            path = [Stop(distance=0, root=0, point=optimum)]
            room = abs(bound - origin)
            walks.append(Walk(parameter, side, origin, room, guesses[parameter], path))
    return walks


def _padded_traces(visited: list[list[tuple[float, float]]]) -> tuple[Array, Array]:
    """Return each parameter's sorted values and their deviances, padded with NaN to one length."""
    shape = (len(visited), max(map(len, visited)))
    values = np.full(shape, np.nan)
    deviances = np.full(shape, np.nan)
    for parameter, pairs in enumerate(visited):
        sorted_values, their_deviances = np.transpose(sorted(pairs))
        values[parameter, : len(pairs)] = sorted_values
        deviances[parameter, : len(pairs)] = their_deviances
    return values, deviances


def _fit_next_stops(
    solve: HeldFit, walks: list[Walk], is_loose: Flags, target_loss: float
) -> Optimum:
    """Fit each walk at its present distance. A fit above the target may get a second try."""
    held_parameters = [walk.parameter for walk in walks]
    held = np.eye(len(is_loose), dtype=bool)[held_parameters]
    fits = solve(np.array([walk.start() for walk in walks]), held=held)
    # A scaled start is for a loose parameter that may trade off against another loose one.
    may_trade_off = (held & is_loose).any(axis=1) & (is_loose.sum() > 1)
    retried = np.flatnonzero((fits.loss > target_loss) & may_trade_off)
    if retried.size:
        starts = np.array([walks[index].scaled_start(is_loose) for index in retried])
        second_fits = solve(starts, held=held[retried])
        is_better = second_fits.loss < fits.loss[retried]
        fits.point[retried[is_better]] = second_fits.point[is_better]
        fits.loss[retried[is_better]] = second_fits.loss[is_better]
    return fits


def refit_and_profile(
    objective: Objective,
    best: Optimum,
    errors_at: Callable[[Optimum], Array],
    lower: Array,
    upper: Array,
    rise: float,
) -> tuple[Optimum, Profiles]:
    """Profile, and start again from any point that turns out better than the optimum.

    Args:
        objective: Gives the loss, its gradient and its curvature.
        best: The optimum so far, as a batch of one.
        errors_at: Gives the standard errors at an optimum.
        lower, upper: The parameters' bounds.
        rise: How far the loss is above its minimum at the end of an interval.

    Returns:
        The best optimum, and the last profiles that were made.
    """
    solve = partial(minimise, objective, lower=lower, upper=upper, iterations=30, tolerance=1e-8)
    for _ in range(_MOST_PROFILINGS):
        profiles = profile(solve, best, errors_at(best), lower, upper, rise)
        if profiles.best_loss > best.loss[0] - _GAIN_WORTH_A_REFIT:
            break
        refitted = minimise(objective, profiles.best_point[None], lower, upper)
        if not np.isfinite(refitted.loss[0]):
            break
        best = refitted
    return best, profiles
