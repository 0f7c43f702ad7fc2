"""Quadrature rules, and ways to combine them."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array
from stt_core.routes import format_setting

MAX_POINTS = 12_000_000

FEWEST_EVEN_NODES = 20
"""A normal rule with this many nodes or more has them evenly spaced."""

FARTHEST_SCORE = 30
"""Normal scores are held within this distance of 0, where a tail's probability is still above 0."""

_MOST_COMBINATIONS_SUMMED = 1_000_000  # Beyond this, samples are condensed before they are crossed.


class TooManyPointsError(InputError):
    """A rule would not fit in memory."""


def check_rule_size(count: int, names: Sequence[str]) -> None:
    """Raise InputError if a rule would have more than 12 million points.

    Args:
        count: The number of points.
        names: The variables that the rule is for, which the message names.
    """
    if count > MAX_POINTS:
        raise TooManyPointsError(
            f"An exact average over {', '.join(names)} needs more than {MAX_POINTS:,} points. "
            f"Use {format_setting('methods', 'monte-carlo')}."
        )


@lru_cache(maxsize=256)
def normal_nodes(size: int, upper_tail: float = 0.0) -> tuple[Array, Array]:
    """Return a quadrature rule for the standard normal distribution.

    Rules of fewer than 20 nodes are Gauss-Hermite. Larger ones are evenly spaced, which converges
    faster for saturating curves and still converges at a kink. They also widen as they grow, so
    that two sizes disagree when a tail matters.

    Args:
        size: The number of nodes.
        upper_tail: How many standard deviations further an evenly spaced rule goes into the upper
            tail than into the lower.

    Returns:
        The nodes, and their weights, which add up to 1. Both are cached: do not change them.
    """
    if size < FEWEST_EVEN_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    else:
        doublings = math.log2(size / FEWEST_EVEN_NODES)
        edge = min(7.0 + 1.5 * doublings, 14.0)
        nodes = np.linspace(-edge, edge + upper_tail, size)
        weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def sobol_sets(
    sets: int, points: int, dimensions: int, generator: np.random.Generator
) -> list[Array]:
    """Draw independent sets of scrambled Sobol points.

    Args:
        sets: The number of sets. The spread among their averages measures the error.
        points: The least number of points in each. It is rounded up to a power of 2.
        dimensions: The number of variables.
        generator: The source of the scrambling.

    Returns:
        For each set, an array (point, dimension) of uniforms strictly between 0 and 1.
    """
    from scipy.stats import qmc

    power = math.ceil(math.log2(points))
    point_sets = []
    for _ in range(sets):
        uniforms = qmc.Sobol(dimensions, rng=generator).random_base2(power)
        # The offset keeps every point off the edge, where normal scores are infinite.
        point_sets.append(uniforms + 2.0**-31)
    return point_sets


def grouped_rule(variation: SpatialVariation, groups: Sequence[Sequence[str]], size: int) -> Rule:
    """Return a rule in which some of a variation's inputs are made independent of others.

    Args:
        variation: A variation whose distribution is known.
        groups: Names that vary jointly within a group, and independently between groups.
        size: About how many points to take along each variable.

    Returns:
        Weighted points for all the names.
    """
    return product_rule([variation.rule(group, size) for group in groups], size)


def product_rule(rules: Sequence[Rule], size: int) -> Rule:
    """Combine the rules of independent variables, by taking every combination of their points.

    Args:
        rules: The rules, no two of which share a variable.
        size: If the combinations are very many, each long sample of one variable is first condensed
            to about this many bins, so that the cost is not the square of its length.

    Returns:
        The joint rule. It is exact if all the rules are and none was condensed.
    """
    if len(rules) == 1:
        return rules[0]
    sweep_shapes = [rule.weights.shape[:-1] for rule in rules]
    sweep_size = math.prod(np.broadcast_shapes(*sweep_shapes))
    combination_count = math.prod(rule.weights.shape[-1] for rule in rules)
    if max(sweep_size / 4, 1) * combination_count > _MOST_COMBINATIONS_SUMMED:
        rules = [condense(rule, size) if rule.exact else rule for rule in rules]

    counts = [rule.weights.shape[-1] for rule in rules]
    names: list[str] = []
    for rule in rules:
        names.extend(rule.points.keys())
    check_rule_size(math.prod(counts), names)

    # The first rule's points change most slowly along the last axis, and the last rule's fastest.
    points = {}
    weights = np.ones(1)
    for index, rule in enumerate(rules):
        combinations_before = math.prod(counts[:index])
        combinations_after = math.prod(counts[index + 1 :])
        for name, values in rule.points.items():
            repeated = np.repeat(values, combinations_after, axis=-1)
            points[name] = np.tile(repeated, combinations_before)
        outer_product = weights[..., :, None] * rule.weights[..., None, :]
        weights = outer_product.reshape(*outer_product.shape[:-2], -1)
    return Rule(points, weights, exact=all(rule.exact for rule in rules))


def condense(rule: Rule, bins: int) -> Rule:
    """Replace each bin of a long sample by two points with the same first three moments.

    A rule of several variables, or one that this would not shorten, is returned as it is.
    """
    count = rule.weights.shape[-1]
    if len(rule.points) > 1 or count <= 2 * bins:
        return rule
    (name,) = rule.points
    values, weights = _sort_by_value(rule.points[name], rule.weights)
    moments = _bin_moments(values, weights, _bin_starts(count, bins))

    # Two points at mean + offset ± half_gap have these moments, if they share the mass as below.
    has_spread = moments.variance > 0
    third = np.where(has_spread, moments.third, 0.0)
    offset = third / np.where(has_spread, 2 * moments.variance, 1)
    half_gap = np.sqrt(moments.variance + offset**2)
    upper_share = 0.5 - offset / np.where(half_gap > 0, 2 * half_gap, 1)
    lower_points = np.maximum(moments.mean + offset - half_gap, moments.lowest)
    upper_points = moments.mean + offset + half_gap
    lower_weights = moments.mass * (1 - upper_share)
    upper_weights = moments.mass * upper_share
    return Rule(
        {name: np.concatenate([lower_points, upper_points], axis=-1)},
        np.concatenate([lower_weights, upper_weights], axis=-1),
    )


def _sort_by_value(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the values in rising order along the last axis, and their weights."""
    order = np.argsort(values, axis=-1)
    if values.ndim == 1:  # Resamples share their values, which need only one sort.
        return values[order], np.take(weights, order, axis=-1)
    values, weights, order = np.broadcast_arrays(values, weights, order)
    return np.take_along_axis(values, order, axis=-1), np.take_along_axis(weights, order, axis=-1)


def _bin_starts(count: int, bins: int) -> NDArray[np.int_]:
    """Return the rank at which each bin of ``count`` sorted values begins.

    Half of the edges are evenly spaced in rank, and half in its logit. So bins are narrowest in the
    tails, where the most extreme values keep a bin to themselves.
    """
    logits = np.linspace(-1, 1, bins // 2) * math.log(count)
    crowded_in_tails = 1 / (1 + np.exp(-logits))
    evenly_spaced = np.linspace(0, 1, bins // 2)
    ranks = np.concatenate([crowded_in_tails, evenly_spaced]) * count
    return np.unique(np.minimum(ranks.astype(int), count - 1))


class _BinMoments(NamedTuple):
    """What is kept of each bin of a sample. The last axis runs over the bins."""

    mass: Array
    lowest: Array
    mean: Array
    variance: Array
    third: Array  # The third central moment.


def _bin_moments(values: Array, weights: Array, starts: NDArray[np.int_]) -> _BinMoments:
    """Return the weighted moments of sorted values, in the bins that begin at ``starts``."""
    mass = np.add.reduceat(weights, starts, axis=-1)

    def bin_means(quantity: Array) -> Array:
        sums = np.add.reduceat(weights * quantity, starts, axis=-1)
        return np.asarray(sums / np.where(mass > 0, mass, 1))

    # Moments are first taken about each bin's lowest value, which loses few digits to rounding.
    lowest = values[..., starts]
    lengths = np.diff(starts, append=values.shape[-1])
    excess = values - np.repeat(lowest, lengths, axis=-1)
    squares = excess * excess
    first = bin_means(excess)
    second = bin_means(squares)
    third = bin_means(squares * excess)

    variance = second - first**2
    variance = np.where(variance > 1e-9 * second, variance, 0.0)  # The rest is rounding.
    third_central = third - 3 * first * variance - first**3
    return _BinMoments(mass, lowest, lowest + first, variance, third_central)
