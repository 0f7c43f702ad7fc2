"""Locating the kinks, steps and domain edges of a fitted formula, from its values alone.

At a *kink* the formula's slope jumps, as that of max(x, 0) does at 0. At a *step* its value jumps.
Beyond an *edge* there is no likelihood, as for sqrt(x) below 0. A *corner* is a kink or an edge.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.fitting.problem import Problem
from stt_methods.numerics.optimiser import Flags, Members

# Wider than the optimiser's finite differences, which stall wherever they straddle a kink.
_NUDGE = 1e-5
# Across a nudge, a smooth formula's slope changes by a share near _NUDGE, and a kinked one's by 1.
_SHARP = 1e-2
_SAME_LOSS = 1e-9


class Corners(NamedTuple):
    """Which parameters (batch, parameter) are on a kink, and which on the likelihood's edge."""

    kink: Flags
    edge: Flags

    @property
    def either(self) -> Flags:
        """Which parameters are on a kink or an edge."""
        return self.kink | self.edge


def nudges(problem: Problem, points: Array) -> Array:
    """Return the distance within which each parameter counts as being on a kink or an edge."""
    scale = np.maximum(np.abs(points), problem.typical)
    return np.asarray(_NUDGE * np.where(scale > 0, scale, 1e-3))


def find_corners(problem: Problem, points: Array, members: Members) -> Corners:
    """Nudge each parameter both ways, and see whether a slope jumps or the likelihood ends.

    A parameter that is on one of its bounds counts as being on neither.
    """
    free_count = len(problem.free)
    nudged_up = slice(1, free_count + 1)
    nudged_down = slice(free_count + 1, None)
    kink = np.zeros(points.shape, bool)
    edge = np.zeros(points.shape, bool)
    for batch in problem.batches(len(points)):
        centres = points[batch]
        offsets = np.eye(free_count, points.shape[1])[:, None] * nudges(problem, centres)
        variants = np.concatenate([centres[None], centres + offsets, centres - offsets])
        means = problem.predict(variants, members[batch])
        is_undefined = np.isinf(problem.loss_of_means(means, centres, members[batch]))
        edge[batch, :free_count] = (is_undefined[nudged_up] | is_undefined[nudged_down]).T
        means = np.where(problem.rows_in_use(members[batch]), means, 0.0)
        kink[batch, :free_count] = _slope_jumps(means[nudged_down], means[0], means[nudged_up]).T
    margin = nudges(problem, points)
    is_inside_bounds = (points - margin > problem.lower) & (points + margin < problem.upper)
    return Corners(kink=kink & ~edge & is_inside_bounds, edge=edge & is_inside_bounds)


def _slope_jumps(below: Array, middle: Array, above: Array) -> Flags:
    """Say whether the slope of some row's mean jumps. Rows run along the last axis."""
    with np.errstate(invalid="ignore"):
        second_difference = np.abs(above - 2 * middle + below).max(axis=-1)
        first_difference = np.abs(above - below).max(axis=-1)
        rounding = 1e-12 * np.abs(middle).max(axis=-1)
        return np.asarray(second_difference > _SHARP * first_difference + rounding)


def kinked_parameters(problem: Problem, point: Array, errors: Array) -> Flags:
    """Flag the parameters that pass through a kink.

    A formula declares them. Python code cannot, so it is probed around ``point``, over a width
    that goes by the standard ``errors``.
    """
    is_kinked = np.zeros(len(point), bool)
    widths = np.fmax(np.abs(point) / 2, np.minimum(10 * errors, 100 * np.abs(point)))
    for index, name in enumerate(problem.free):
        if problem.kinked is None:
            is_kinked[index] = _meets_a_kink(problem, point, index, widths[index])
        else:
            is_kinked[index] = name in problem.kinked
    return is_kinked


def _meets_a_kink(problem: Problem, point: Array, index: int, width: float) -> bool:
    """Say whether the formula has a kink within ``width`` of one parameter's value.

    Each pass closes in on the roughest spot, which has the largest fourth difference.
    """
    unintegrated = attrs.evolve(problem.thinned(200), duration=None)
    centre = point[index]
    for _ in range(4):  # Each pass is 16 times finer, and the last one's spacing is under a nudge.
        line = np.tile(point, (65, 1))
        line[:, index] = np.linspace(centre - width, centre + width, len(line))
        line = np.clip(line, problem.lower, problem.upper)
        values = line[:, index]
        is_inside_bounds = (values > problem.lower[index]) & (values < problem.upper[index])
        means = unintegrated.predict(line[None])[0]
        means = np.where(is_inside_bounds[:, None] & np.isfinite(means), means, np.nan)
        roughness = np.nan_to_num(np.abs(np.diff(means, 4, axis=0))).max(axis=1)
        roughest = int(roughness.argmax()) + 2  # The middle of that difference's five points.
        centre = values[roughest]
        width /= 16
    return bool(_slope_jumps(means[roughest - 2], means[roughest], means[roughest + 2]))


def with_typical_sizes(problem: Problem, point: Array) -> Problem:
    """Give each parameter a typical size that still serves if it is on a kink at 0."""
    return attrs.evolve(problem, typical=np.maximum(np.abs(point), resolution(problem, point)))


def resolution(problem: Problem, point: Array) -> Array:
    """Return how far each parameter, moved alone, goes before the fit is worse on both sides.

    For a smooth fit that is about its standard error, given the others. It needs no slopes.
    A parameter that never makes the fit worse gets its own size, or 1 if that is 0.
    """
    distances = 10.0 ** np.arange(-12, 6, 0.5)
    resolutions = np.where(point == 0, 1.0, np.abs(point))
    least_loss = problem.loss_at(point)
    for index, axis in enumerate(np.eye(len(point))):
        offsets = distances[:, None] * axis
        losses = np.minimum(problem.loss(point + offsets), problem.loss(point - offsets))
        is_worse = losses > least_loss + 0.5
        if is_worse.any():
            resolutions[index] = distances[is_worse.argmax()]
    return resolutions


def last_passing_value(
    test: Callable[[Array], Flags], points: Array, index: int, beyond: Array, halvings: int = 50
) -> Array:
    """Bisect for the last value of one parameter, on the way to ``beyond``, that passes a test."""
    inside = points[:, index]
    trial = points.copy()
    for _ in range(halvings):
        middle = (inside + beyond) / 2
        trial[:, index] = middle
        passes = test(trial)
        inside = np.where(passes, middle, inside)
        beyond = np.where(passes, beyond, middle)
    return inside


def plateau_ends(problem: Problem, points: Array, members: Members, index: int) -> Array:
    """Return the ends (batch, bound) between which one parameter changes nothing.

    A parameter that places a step has such a plateau between two design points. An end is NaN if
    the likelihood stays level as far as the parameter's bound.
    """
    plateau_loss = problem.loss(points, members)

    def is_level(trial: Array) -> Flags:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.abs(problem.loss(trial, members) - plateau_loss) < _SAME_LOSS)

    ends = []
    for side in (-1, 1):
        # Go ever further until the loss changes, and then bisect for the place where it does.
        distance = nudges(problem, points)[:, index]
        trial = points.copy()
        for _ in range(16):
            trial[:, index] = points[:, index] + side * distance
            trial = np.clip(trial, problem.lower, problem.upper)
            is_still_level = is_level(trial)
            if not is_still_level.any():
                break
            distance = np.where(is_still_level, 4 * distance, distance)
        end = last_passing_value(is_level, points, index, trial[:, index], halvings=30)
        ends.append(np.where(is_still_level, np.nan, end))
    return np.column_stack(ends)
