"""Locating the kinks, steps and domain edges of a fitted formula, from its values alone."""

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


def nudges(problem: Problem, points: Array) -> Array:
    """Return the distance within which each parameter counts as being on a kink or an edge."""
    scale = np.maximum(np.abs(points), problem.typical)
    return np.asarray(_NUDGE * np.where(scale > 0, scale, 1e-3))


def corners(problem: Problem, points: Array, members: Members) -> Corners:
    """Nudge each parameter both ways, and see whether a slope jumps or the likelihood ends."""
    count = len(problem.free)
    kink = np.zeros(points.shape, bool)
    edge = np.zeros(points.shape, bool)
    for part in problem.batches(len(points)):
        here = points[part]
        offsets = np.eye(count, points.shape[1])[:, None] * nudges(problem, here)
        variants = np.concatenate([here[None], here + offsets, here - offsets])
        means = problem.predict(variants, members[part])
        is_undefined = np.isinf(problem.loss_of_means(means, here, members[part]))
        edge[part, :count] = (is_undefined[1 : count + 1] | is_undefined[count + 1 :]).T
        means = np.where(problem.rows_in_use(members[part]), means, 0.0)
        kink[part, :count] = _is_sharp(means[count + 1 :], means[0], means[1 : count + 1]).T
    margin = nudges(problem, points)
    is_inside = (points - margin > problem.lower) & (points + margin < problem.upper)
    return Corners(kink & ~edge & is_inside, edge & is_inside)


def _is_sharp(below: Array, middle: Array, above: Array) -> Flags:
    """Say whether the slope of some row's mean jumps. Rows run along the last axis."""
    with np.errstate(invalid="ignore"):
        bend = np.abs(above - 2 * middle + below).max(axis=-1)
        change = np.abs(above - below).max(axis=-1)
        rounding = 1e-12 * np.abs(middle).max(axis=-1)
        return np.asarray(bend > _SHARP * change + rounding)


def kinked_parameters(problem: Problem, point: Array, errors: Array) -> Flags:
    """Say which parameters pass through a kink. Python code is probed around ``point``."""
    flags = np.zeros(len(point), bool)
    widths = np.fmax(np.abs(point) / 2, np.minimum(10 * errors, 100 * np.abs(point)))
    for index, name in enumerate(problem.free):
        if problem.kinked is None:
            flags[index] = _meets_a_kink(problem, point, index, widths[index])
        else:
            flags[index] = name in problem.kinked
    return flags


def _meets_a_kink(problem: Problem, point: Array, index: int, width: float) -> bool:
    """Vary a parameter by ``width`` either way, and close in on the formula's roughest spot."""
    formula = attrs.evolve(problem.spread_rows(200), duration=None)
    centre = point[index]
    for _ in range(4):  # Each pass is 16 times finer, and the last one's spacing is under a nudge.
        line = np.tile(point, (65, 1))
        line[:, index] = np.linspace(centre - width, centre + width, len(line))
        line = np.clip(line, problem.lower, problem.upper)
        means = formula.predict(line[None])[0]
        is_usable = (line[:, index] > problem.lower[index]) & (
            line[:, index] < problem.upper[index]
        )
        means = np.where(is_usable[:, None] & np.isfinite(means), means, np.nan)
        roughness = np.nan_to_num(np.abs(np.diff(means, 4, axis=0))).max(axis=1)
        roughest = int(roughness.argmax()) + 2
        centre = line[roughest, index]
        width /= 16
    return bool(_is_sharp(means[roughest - 2], means[roughest], means[roughest + 2]))


def with_scales(problem: Problem, point: Array) -> Problem:
    """Give each parameter a typical size that still serves if it is on a kink at 0."""
    return attrs.evolve(problem, typical=np.maximum(np.abs(point), resolution(problem, point)))


def resolution(problem: Problem, point: Array) -> Array:
    """Find how far each parameter, moved alone, goes before the fit is worse on both sides.

    For a smooth fit that is about its standard error, given the others. It needs no slopes.
    """
    distances = 10.0 ** np.arange(-12, 6, 0.5)
    sizes = np.where(point == 0, 1.0, np.abs(point))
    least = problem.loss(point[None])[0]
    for index, axis in enumerate(np.eye(len(point))):
        offsets = distances[:, None] * axis
        losses = np.minimum(problem.loss(point + offsets), problem.loss(point - offsets))
        is_worse = losses > least + 0.5
        if is_worse.any():
            sizes[index] = distances[is_worse.argmax()]
    return sizes


def last_value(
    holds: Callable[[Array], Flags], points: Array, index: int, beyond: Array, halvings: int = 50
) -> Array:
    """Bisect for the last value of one parameter, on the way to ``beyond``, that passes a test."""
    inside = points[:, index]
    trial = points.copy()
    for _ in range(halvings):
        middle = (inside + beyond) / 2
        trial[:, index] = middle
        passes = holds(trial)
        inside = np.where(passes, middle, inside)
        beyond = np.where(passes, beyond, middle)
    return inside


def plateau(problem: Problem, points: Array, members: Members, index: int) -> Array:
    """Find the ends (batch, bound) between which one parameter changes nothing, as a step's does.

    An end is NaN if the likelihood stays level as far as the parameter's bound.
    """
    level = problem.loss(points, members)

    def is_level(trial: Array) -> Flags:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.abs(problem.loss(trial, members) - level) < _SAME_LOSS)

    ends = []
    for side in (-1, 1):
        distance = nudges(problem, points)[:, index]
        trial = points.copy()
        for _ in range(16):
            trial[:, index] = points[:, index] + side * distance
            trial = np.clip(trial, problem.lower, problem.upper)
            is_open = is_level(trial)
            if not is_open.any():
                break
            distance = np.where(is_open, 4 * distance, distance)
        end = last_value(is_level, points, index, trial[:, index], halvings=30)
        ends.append(np.where(is_open, np.nan, end))
    return np.column_stack(ends)
