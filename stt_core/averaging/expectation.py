"""The expectation of one process: a sum over a sample, or quadrature refined until it settles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.local_model import Process
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array, Values
from stt_core.variation.bounded import HIGHEST_PROPORTION, LOWEST_PROPORTION
from stt_core.variation.rules import TooManyPointsError, grouped_rule

TARGET = 1e-8
"""Refinement stops when two rules differ by this fraction of the process's own variation."""

FINE_SWEEP = {1: 256, 2: 4}
"""The most points of a sweep that share a rule fine enough for kinks, by the number of inputs."""

# Points at which a process is not finite may hold this much probability between them.
_NEGLIGIBLE_PROBABILITY = 1e-12

# Weights, as fractions of the largest in their rule.
_SMALL_WEIGHT = 1e-15  # A rule with no smaller one does not go far into a tail.
_FAR_TAIL_WEIGHT = 1e-36  # That of a normal score of 13, which is in any rule's far tail.

_EVALUATIONS_PER_BLOCK = 2**16  # Few enough to stay in the processor's cache.

# Quadrature stops before a rule that needs more evaluations, unless it has very few points.
_MOST_EVALUATIONS = 6e6
_ALWAYS_AFFORDABLE_POINTS = 200

# The limits of a rule that is chosen once and used many times.
_MOST_POINTS = 20_000
_MOST_ROUGH_POINTS = 300
_ROUGH_SIZES = (8, 12, 18, 28, 42, 63, 94, 141)
_ROUGH_TARGET = 1e-3

_SIZE_LIMIT = 200_000  # Of points along one variable.

Groups: TypeAlias = Sequence[Sequence[str]]
"""Names that vary: jointly within a group, independently between groups."""


class Expectation(NamedTuple):
    """The average of a process F, measured from its value at the means.

    Attributes:
        shift: E[F] - F(mean).
        error: The numerical error of ``shift``.
        scale: E|F - F(mean)|, by which to judge that error.
    """

    shift: Array
    error: Array
    scale: Array


class WeightedSums(NamedTuple):
    """The ``shift`` and ``scale`` of an ``Expectation``, as one rule gives them."""

    shift: Array
    scale: Array


Expect: TypeAlias = Callable[[Groups], Expectation]


def not_finite_error(
    process: Process, values: Values, bad: Any, what: str = "", rows: Any = None
) -> InputError:
    """Build the error that says at which inputs a process is not finite.

    Args:
        process: The process.
        values: The values of its inputs, which may be arrays.
        bad: True wherever it is not finite. The first such point is named.
        what: What is not finite, such as "The mean field". By default, "The value".
        rows: The row of a table for each point along the last axis, if they come from one.

    Returns:
        The error, for the caller to raise.
    """
    input_shapes = [np.shape(values[name]) for name in process.inputs]
    shape = np.broadcast_shapes(np.shape(bad), *input_shapes)
    first_bad = np.unravel_index(np.argmax(np.broadcast_to(bad, shape)), shape)
    settings = []
    for name in process.inputs:
        value = np.broadcast_to(values[name], shape)[first_bad]
        settings.append(f"{name} = {value:.6g}")
    where = ", ".join(settings)
    if rows is not None:
        where += f" (row {rows[first_bad[-1]]})"
    subject = what or "The value"
    return InputError(
        f"{subject} of process {process.name!r} is not finite at {where}. Look for a division by "
        "zero, an overflow, or the log or root of a value that is too low."
    )


def _weighted_sum(values: Array, weights: Array) -> Array:
    if weights.ndim == 1:
        return np.asarray(values @ weights)
    return np.asarray(np.vecdot(values, weights))


def weighted_shift(
    process: Process, rule: Rule, means: Values, known_scale: Array | None = None
) -> WeightedSums:
    """Sum F - F(mean), and its absolute value, over a rule's weighted points.

    Args:
        process: The process F.
        rule: Points for the inputs that vary. The others stay at their means.
        means: The mean or fixed value of every input.
        known_scale: The second sum, if it is known well enough already. That saves work.
    """
    centre = process(means)[..., None]
    fixed = {name: np.asarray(means[name])[..., None] for name in process.inputs}
    point_shapes = [points.shape for points in rule.points.values()]
    *sweep_shape, point_count = np.broadcast_shapes(centre.shape, rule.weights.shape, *point_shapes)
    block_width = _block_width(rule, math.prod(sweep_shape))

    shift = np.zeros(sweep_shape)
    scale = np.zeros(sweep_shape)
    for start in range(0, point_count, block_width):
        block = slice(start, start + block_width)
        values = dict(fixed)
        for name, points in rule.points.items():
            values[name] = points[..., block]
        weights = rule.weights[..., block]
        with np.errstate(all="ignore"):
            excess = process(values) - centre
            if excess.shape[-1] < weights.shape[-1]:  # The process is the same at every point.
                excess = np.repeat(excess, weights.shape[-1], axis=-1)
            block_shift = _weighted_sum(excess, weights)
        if not np.isfinite(block_shift).all():
            rows = None if rule.rows is None else rule.rows[block]
            excess = _zero_where_not_finite(process, values, excess, weights, rows)
            block_shift = _weighted_sum(excess, weights)
        shift += block_shift
        if known_scale is None:
            scale += _weighted_sum(np.abs(excess, out=excess), weights)
    if known_scale is None:
        return WeightedSums(shift, scale)
    return WeightedSums(shift, known_scale)


def _block_width(rule: Rule, sweep_size: int) -> int:
    """Return how many of a rule's points to evaluate at once, over a whole sweep."""
    # In a long sweep the sweep's axis is innermost in memory, and then narrow blocks are quick.
    is_sweep_innermost = all(
        points.strides[-1] > points.itemsize for points in rule.points.values()
    )
    narrowest = 2 if is_sweep_innermost else 256
    return max(_EVALUATIONS_PER_BLOCK // sweep_size, narrowest)


def _zero_where_not_finite(
    process: Process, values: Values, excess: Array, weights: Array, rows: Any
) -> Array:
    """Set values that are not finite to 0 if their probability is negligible, or else raise.

    No row of a table is negligible.
    """
    is_bad = ~np.isfinite(excess)
    lost_weights = is_bad * weights
    allowed = _NEGLIGIBLE_PROBABILITY if rows is None else 0
    if np.any(lost_weights.sum(axis=-1) > allowed):
        is_most_probable = lost_weights == lost_weights.max()
        raise not_finite_error(process, values, is_most_probable, rows=rows)
    return np.where(is_bad, 0.0, excess)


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
    """Average a process by ever larger rules, until they agree or the next would cost too much.

    At a kink the error does not fall steadily, and two rules may agree by chance. So three must.

    Args:
        process: The process to average.
        variation: How its inputs vary.
        means: The mean or fixed value of every input.
        groups: The inputs that vary: jointly within a group, and independently between groups.
        target: How closely the rules must agree, as a fraction of the process's own variation.
    """
    centre = process(means)
    names = [name for group in groups for name in group]
    is_kinked = has_kink(process, names)
    rules_to_agree = 3 if is_kinked else 2
    needs_fine_rules = is_kinked and target <= TARGET
    shifts: list[Array] = []
    scale: Array | None = None
    for size in rule_sizes(len(names), centre.size, needs_fine_rules):
        try:
            rule = grouped_rule(variation, groups, size)
        except TooManyPointsError:
            if len(shifts) < 2:
                raise
            break
        # Most averages settle on the second rule, for which the first one's scale will do.
        known_scale = scale if len(shifts) < 2 else None
        shift, scale = weighted_shift(process, rule, means, known_scale)
        if rule.exact:
            error = error_in_tails(process, rule, means)
            return Expectation(shift, np.where(error > TARGET * scale, error, 0.0), scale)
        shifts.append(shift)
        error = np.ptp(shifts[-rules_to_agree:], axis=0)
        is_settled = np.all(error <= target * scale + 1e-14 * np.abs(centre))
        affordable_points = max(_MOST_EVALUATIONS / shift.size, _ALWAYS_AFFORDABLE_POINTS)
        is_next_too_costly = _points_in_next_rule(rule, len(names)) > affordable_points
        if len(shifts) >= rules_to_agree and (is_settled or is_next_too_costly):
            break
    assert scale is not None
    error = error + _error_at_limits(process, variation, rule, means)
    error = error + error_in_tails(process, rule, means)
    return Expectation(shifts[-1], error, scale)


def _points_in_next_rule(rule: Rule, dimensions: int) -> float:
    """Estimate the points in the next rule, which has half as many again along each variable."""
    return float(1.5**dimensions * rule.weights.shape[-1])


def error_in_tails(process: Process, rule: Rule, means: Values) -> Array:
    """Estimate the error from cutting off a distribution's tails, where its rule ends.

    The estimate is what the rule's least probable points add to the average. If they add much,
    the process grows about as fast as the probability falls, and more lies beyond them.

    Args:
        process: The process that is averaged.
        rule: The rule that it is averaged by.
        means: The mean or fixed value of every input.

    Returns:
        The error, in the process's units. It is 0 for the rows of a table, and for a rule that
        does not go far into a tail.
    """
    if rule.rows is not None:
        return np.zeros(())
    relative_weights = rule.weights / rule.weights.max(axis=-1, keepdims=True)
    smallest = relative_weights.min(axis=-1, keepdims=True, where=relative_weights > 0, initial=1.0)
    threshold = np.maximum(smallest**0.8, _FAR_TAIL_WEIGHT)
    is_far = (smallest < _SMALL_WEIGHT) & (relative_weights < threshold)
    is_far_anywhere_in_sweep = is_far.reshape(-1, is_far.shape[-1]).any(axis=0)
    far_indices = np.flatnonzero(is_far_anywhere_in_sweep)
    if not far_indices.size:
        return np.zeros(())
    far_points = {name: points[..., far_indices] for name, points in rule.points.items()}
    far_weights = np.where(is_far, rule.weights, 0.0)[..., far_indices]
    return weighted_shift(process, Rule(far_points, far_weights), means).scale


def _error_at_limits(
    process: Process, variation: SpatialVariation, rule: Rule, means: Values
) -> Array | float:
    """Estimate the error from proportions too near 0 or 1 for a number to tell how near.

    The error is taken as the change from moving those a thousand times further from the limit.
    """
    further_from_0 = 1024 * LOWEST_PROPORTION
    further_from_1 = 1 - 1024 * (1 - HIGHEST_PROPORTION)
    moved_points = {}
    for name, points in rule.points.items():
        if variation.is_proportion(name):
            moved = np.where(points == HIGHEST_PROPORTION, further_from_1, points)
            moved_points[name] = np.where(points == LOWEST_PROPORTION, further_from_0, moved)
    if all(np.array_equal(points, rule.points[name]) for name, points in moved_points.items()):
        return 0.0
    moved_rule = Rule({**rule.points, **moved_points}, rule.weights)
    moved_shift = weighted_shift(process, moved_rule, means).shift
    return np.abs(moved_shift - weighted_shift(process, rule, means).shift)


def converged_rule(
    process: Process, variation: SpatialVariation, means: Values, groups: Groups, rough: bool
) -> tuple[int, Rule]:
    """Choose a size of rule that has converged at these means, with a step to spare.

    An average that keeps to one size is smooth in the means. If no affordable size converges, the
    largest affordable one is chosen.

    Args:
        process: The process to be averaged.
        variation: How its inputs vary.
        means: The mean or fixed value of every input.
        groups: The inputs that vary: jointly within a group, and independently between groups.
        rough: Whether to settle for a relative error of 1e-3 and about 300 points, in place of
            1e-8 and about 20,000.

    Returns:
        The size, in points along each variable, and the rule of that size.
    """
    dimensions = sum(len(group) for group in groups)
    sizes: Iterable[int]
    if rough and dimensions < 4:
        sizes = _ROUGH_SIZES
    else:
        sizes = rule_sizes(dimensions, sweep_size=1)
    if rough:
        target = _ROUGH_TARGET
        most_points = _MOST_ROUGH_POINTS
    else:
        target = TARGET
        most_points = _MOST_POINTS
    previous_shift: Any = np.nan
    for size in sizes:
        rule = grouped_rule(variation, groups, size)
        shift, scale = weighted_shift(process, rule, means)
        is_settled = np.all(abs(shift - previous_shift) <= target * scale)
        if rule.exact or is_settled or _points_in_next_rule(rule, dimensions) > most_points:
            break
        previous_shift = shift
    return size, rule


def rule_sizes(dimensions: int, sweep_size: int, is_fine: bool = False) -> Iterator[int]:
    """Yield the sizes of rule to try, as growing numbers of points along each variable.

    Where that is cheap, they start fine enough to see a narrow peak. With ``is_fine`` they start
    fine enough for a narrow window between two kinks or steps.
    """
    # By the number of variables.
    first_sizes = {
        1: 160 if sweep_size <= 64 else 28,
        2: 48 if sweep_size <= 16 else 28,
        3: 22,
        4: 9,
        5: 6,
    }
    if is_fine and sweep_size <= FINE_SWEEP.get(dimensions, 0):
        first_sizes.update({1: 2700, 2: 240})
    size = first_sizes.get(dimensions, 3)
    while size < _SIZE_LIMIT:
        yield size
        if dimensions < 6:
            size = size * 3 // 2
        else:
            size += 2
