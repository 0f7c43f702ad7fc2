"""The expectation of one process: a sum over a sample, or quadrature refined until it settles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.bounded import NEAREST_TO_LIMITS
from stt_core.variation.rules import TooManyPointsError, grouped_rule

TARGET = 1e-8
"""Refinement stops when two rules differ by this fraction of the process's own variation."""

FINE_SWEEP = {1: 256, 2: 4}
"""The most points of a sweep that share a rule fine enough for kinks, by the number of inputs."""

_NEGLIGIBLE = 1e-12  # Points that are not finite may hold this much probability between them.
_SMALL_WEIGHT = 1e-15  # Of the largest. A rule with no smaller one does not go far into a tail.
_FAR_TAIL_WEIGHT = 1e-36  # Likewise: that of a normal score of 13, which is in any rule's far tail.
_AT_ONCE = 2**16  # Evaluations per block: small enough to stay in the processor's cache.
_MOST_WORK = 6e6
_MOST_POINTS = 20_000
_ROUGH_SIZES = (8, 12, 18, 28, 42, 63, 94, 141)
_ROUGH_TARGET = 1e-3
_MOST_ROUGH_POINTS = 300

Groups: TypeAlias = Sequence[Sequence[str]]
"""Names that vary: jointly within a group, independently between groups."""


class Expectation(NamedTuple):
    """E[F] - F(mean), its numerical error, and E|F - F(mean)| to judge that error by."""

    shift: Array
    error: Array
    scale: Array


Expect: TypeAlias = Callable[[Groups], Expectation]


def not_finite_error(
    process: Process, values: Values, bad: Any, what: str = "", rows: Any = None
) -> InputError:
    """Build the error that names the first input at which ``bad`` holds."""
    shape = np.broadcast_shapes(np.shape(bad), *(np.shape(values[n]) for n in process.inputs))
    at = np.unravel_index(np.argmax(np.broadcast_to(bad, shape)), shape)
    place = ", ".join(f"{n} = {np.broadcast_to(values[n], shape)[at]:.6g}" for n in process.inputs)
    row = "" if rows is None else f" (row {rows[at[-1]]})"
    return InputError(
        f"{what or 'The value'} of process {process.name!r} is not finite at {place}{row}. Look "
        "for a division by zero, an overflow, or the log or root of a value that is too low."
    )


def _dot(values: Array, weights: Array) -> Array:
    return np.asarray(values @ weights if weights.ndim == 1 else np.vecdot(values, weights))


def weighted_shift(
    process: Process, rule: Rule, means: Values, known_scale: Array | None = None
) -> tuple[Array, Array]:
    """Sum F - F(mean) over a rule; and its absolute value, unless that is known well enough."""
    centre = process(means)[..., None]
    fixed = {name: np.asarray(means[name])[..., None] for name in process.inputs}
    arrays = (centre, rule.weights, *rule.points.values())
    *sweep, count = np.broadcast_shapes(*(array.shape for array in arrays))
    by_point = all(x.strides[-1] > x.itemsize for x in rule.points.values())  # A long sweep.
    width = max(_AT_ONCE // math.prod(sweep), 2 if by_point else 256)
    shift = np.zeros(sweep)
    scale = np.zeros(sweep)
    for start in range(0, count, width):
        part = slice(start, start + width)
        values = {**fixed, **{name: x[..., part] for name, x in rule.points.items()}}
        weights = rule.weights[..., part]
        with np.errstate(all="ignore"):
            excess = process(values) - centre
            if excess.shape[-1] < weights.shape[-1]:
                excess = np.repeat(excess, weights.shape[-1], axis=-1)
            total = _dot(excess, weights)
        if not np.isfinite(total).all():
            bad = ~np.isfinite(excess)
            lost = bad * weights
            if np.any(lost.sum(axis=-1) > (0 if rule.rows is not None else _NEGLIGIBLE)):
                rows = None if rule.rows is None else rule.rows[part]
                raise not_finite_error(process, values, lost == lost.max(), rows=rows)
            excess = np.where(bad, 0.0, excess)
            total = _dot(excess, weights)
        shift += total
        if known_scale is None:
            scale += _dot(np.abs(excess, out=excess), weights)
    return shift, scale if known_scale is None else known_scale


def has_kink(process: Process, names: Iterable[str]) -> bool:
    """Say whether a process is known to have a kink or a step in any of these inputs."""
    return process.kinked is not None and not process.kinked.isdisjoint(names)


def quadrature(
    process: Process,
    variation: SpatialVariation,
    means: Values,
    groups: Groups,
    target: float = TARGET,
) -> Expectation:
    """Take ever larger rules until they agree, or until the next would cost too much.

    At a kink the error does not fall steadily, and two rules may agree by chance. So three must.
    """
    centre = process(means)
    names = [name for group in groups for name in group]
    is_kinked = has_kink(process, names)
    compared = 3 if is_kinked else 2
    shifts: list[Array] = []
    scale: Array | None = None
    for size in rule_sizes(len(names), centre.size, is_kinked and target <= TARGET):
        try:
            rule = grouped_rule(variation, groups, size)
        except TooManyPointsError:
            if len(shifts) < 2:
                raise
            break
        # Most averages settle on the second rule, for which the first one's scale will do.
        shift, scale = weighted_shift(process, rule, means, scale if len(shifts) < 2 else None)
        if rule.exact:
            error = error_in_tails(process, rule, means)
            return Expectation(shift, np.where(error > TARGET * scale, error, 0.0), scale)
        shifts.append(shift)
        error = np.ptp(shifts[-compared:], axis=0)
        is_settled = np.all(error <= target * scale + 1e-14 * np.abs(centre))
        is_too_costly = 1.5 ** len(names) * rule.weights.shape[-1] > max(
            _MOST_WORK / shift.size, 200
        )
        if len(shifts) >= compared and (is_settled or is_too_costly):
            break
    assert scale is not None
    error = error + _error_at_limits(process, variation, rule, means)
    error = error + error_in_tails(process, rule, means)
    return Expectation(shifts[-1], error, scale)


def error_in_tails(process: Process, rule: Rule, means: Values) -> Array:
    """Estimate the error from cutting off a distribution's tails, where its rule ends.

    The estimate is what the rule's least probable points add to the average. If they add much,
    the process grows about as fast as the probability falls, and more lies beyond them.
    """
    if rule.rows is not None:
        return np.zeros(())
    relative = rule.weights / rule.weights.max(axis=-1, keepdims=True)
    smallest = relative.min(axis=-1, keepdims=True, where=relative > 0, initial=1.0)
    threshold = np.maximum(smallest**0.8, _FAR_TAIL_WEIGHT)
    is_far = (smallest < _SMALL_WEIGHT) & (relative < threshold)
    kept = np.flatnonzero(is_far.reshape(-1, is_far.shape[-1]).any(axis=0))
    if not kept.size:
        return np.zeros(())
    points = {name: values[..., kept] for name, values in rule.points.items()}
    tails = Rule(points, np.where(is_far, rule.weights, 0.0)[..., kept])
    return weighted_shift(process, tails, means)[1]


def _error_at_limits(
    process: Process, variation: SpatialVariation, rule: Rule, means: Values
) -> Array | float:
    """Allow for the patches whose proportion is too near 0 or 1 for a number to tell how near.

    The error is taken as the change from moving those a thousand times further from the limit.
    """
    low, high = NEAREST_TO_LIMITS
    moved = {}
    for name, points in rule.points.items():
        if variation.is_proportion(name):
            inside = np.where(points == high, 1 - 1024 * (1 - high), points)
            moved[name] = np.where(points == low, 1024 * low, inside)
    if all(np.array_equal(points, rule.points[name]) for name, points in moved.items()):
        return 0.0
    further = Rule({**rule.points, **moved}, rule.weights)
    return np.abs(
        weighted_shift(process, further, means)[0] - weighted_shift(process, rule, means)[0]
    )


def converged_rule(
    process: Process, variation: SpatialVariation, means: Values, groups: Groups, rough: bool
) -> tuple[int, Rule]:
    """Choose a size that has converged at these means, with a step to spare, and give its rule.

    An average that keeps to one size is smooth in the means. A ``rough`` one has fewer points.
    """
    previous: Any = np.nan
    dimensions = sum(map(len, groups))
    sizes: Iterable[int]
    if rough and dimensions < 4:
        sizes = _ROUGH_SIZES
    else:
        sizes = rule_sizes(dimensions, 1)
    if rough:
        target = _ROUGH_TARGET
        most = _MOST_ROUGH_POINTS
    else:
        target = TARGET
        most = _MOST_POINTS
    for size in sizes:
        rule = grouped_rule(variation, groups, size)
        shift, scale = weighted_shift(process, rule, means)
        settled = np.all(abs(shift - previous) <= target * scale)
        if rule.exact or settled or rule.weights.shape[-1] * 1.5**dimensions > most:
            break
        previous = shift
    return size, rule


def rule_sizes(dimensions: int, sweep: int, is_fine: bool = False) -> Iterator[int]:
    """Return points per variable. Where that is cheap, start fine enough to see a narrow peak.

    With ``is_fine`` they start fine enough for a narrow window between two kinks or steps.
    """
    first = {1: 160 if sweep <= 64 else 28, 2: 48 if sweep <= 16 else 28, 3: 22, 4: 9, 5: 6}
    if is_fine and sweep <= FINE_SWEEP.get(dimensions, 0):
        first |= {1: 2700, 2: 240}
    size = first.get(dimensions, 3)
    while size < 200_000:
        yield size
        size = size * 3 // 2 if dimensions < 6 else size + 2
