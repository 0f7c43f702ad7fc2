"""Quadrature rules, and ways to combine them."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from stt_core.errors import InputError
from stt_core.interfaces.spatial_variation import Rule, SpatialVariation
from stt_core.quantities import Array
from stt_core.routes import format_setting

MAX_POINTS = 12_000_000
_MOST_PAIRS_SUMMED = 1_000_000


class TooManyPointsError(InputError):
    """A rule would not fit in memory."""


def check_rule_size(count: int, names: Sequence[str]) -> None:
    """Refuse a rule with too many points."""
    if count > MAX_POINTS:
        raise TooManyPointsError(
            f"An exact average over {', '.join(names)} needs more than {MAX_POINTS:,} points. "
            f"Use {format_setting('methods', 'monte-carlo')}."
        )


@lru_cache(maxsize=256)
def normal_nodes(size: int, upper_tail: float = 0.0) -> tuple[Array, Array]:
    """Nodes and weights for a standard normal, going ``upper_tail`` further into the upper tail.

    Small rules are Gauss-Hermite. Larger ones are evenly spaced, which converges faster for
    saturating curves and still converges at a kink. They also widen as they grow, so that two
    sizes disagree when a tail matters.
    """
    if size < 20:
        nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    else:
        edge = min(7.0 + 1.5 * math.log2(size / 20), 14.0)
        nodes = np.linspace(-edge, edge + upper_tail, size)
        weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


def sobol_sets(
    sets: int, points: int, dimensions: int, generator: np.random.Generator
) -> list[Array]:
    """Independent scrambled Sobol sets, each of the first power of 2 that reaches ``points``."""
    from scipy.stats import qmc

    power = math.ceil(math.log2(points))
    # The offset keeps every point off the edge, where normal scores are infinite.
    return [
        qmc.Sobol(dimensions, rng=generator).random_base2(power) + 2.0**-31 for _ in range(sets)
    ]


def grouped_rule(variation: SpatialVariation, groups: Sequence[Sequence[str]], size: int) -> Rule:
    """Give a rule for names that vary jointly within a group, and independently between groups."""
    return product_rule([variation.rule(group, size) for group in groups], size)


def product_rule(rules: Sequence[Rule], size: int) -> Rule:
    """Combine independent rules. Long samples are condensed, so the cost is not n squared."""
    if len(rules) == 1:
        return rules[0]
    sweep = math.prod(np.broadcast_shapes(*(rule.weights.shape[:-1] for rule in rules)))
    if max(sweep / 4, 1) * math.prod(r.weights.shape[-1] for r in rules) > _MOST_PAIRS_SUMMED:
        rules = [condense(rule, size) if rule.exact else rule for rule in rules]
    counts = [rule.weights.shape[-1] for rule in rules]
    check_rule_size(math.prod(counts), [name for rule in rules for name in rule.points])
    points = {}
    weights = np.ones(1)
    for at, rule in enumerate(rules):
        before = math.prod(counts[:at])
        after = math.prod(counts[at + 1 :])
        for name, values in rule.points.items():
            points[name] = np.tile(np.repeat(values, after, axis=-1), before)
        outer = weights[..., :, None] * rule.weights[..., None, :]
        weights = outer.reshape(*outer.shape[:-2], -1)
    return Rule(points, weights, all(rule.exact for rule in rules))


def condense(rule: Rule, bins: int) -> Rule:
    """Replace each bin of a long sample by two points with the same first three moments.

    Bins are narrowest in the tails, where the most extreme values keep a bin to themselves.
    """
    count = rule.weights.shape[-1]
    if len(rule.points) > 1 or count <= 2 * bins:
        return rule
    ((name, values),) = rule.points.items()
    order = np.argsort(values, axis=-1)
    if values.ndim == 1:  # Resamples share their values, which need only one sort.
        values = values[order]
        weights = np.take(rule.weights, order, axis=-1)
    else:
        values, weights, order = np.broadcast_arrays(values, rule.weights, order)
        values, weights = (np.take_along_axis(a, order, axis=-1) for a in (values, weights))
    logits = np.linspace(-1, 1, bins // 2) * math.log(count)
    ranks = np.concatenate([1 / (1 + np.exp(-logits)), np.linspace(0, 1, bins // 2)]) * count
    starts = np.unique(np.minimum(ranks.astype(int), count - 1))
    mass = np.add.reduceat(weights, starts, axis=-1)

    def moment(of: Array) -> Array:
        sums = np.add.reduceat(weights * of, starts, axis=-1)
        return np.asarray(sums / np.where(mass > 0, mass, 1))

    lowest = values[..., starts]
    lengths = np.diff(starts, append=count)
    above = values - np.repeat(lowest, lengths, axis=-1)
    first = moment(above)
    squares = above * above
    second = moment(squares)
    third = moment(squares * above)
    mean = lowest + first
    variance = second - first**2
    variance = np.where(variance > 1e-9 * second, variance, 0.0)  # The rest is rounding.
    third = third - 3 * first * variance - first**3
    skew = np.where(variance > 0, third, 0.0) / np.where(variance > 0, 2 * variance, 1)
    half_gap = np.sqrt(variance + skew**2)
    upper = 0.5 - skew / np.where(half_gap > 0, 2 * half_gap, 1)
    below = np.maximum(mean + skew - half_gap, lowest)
    return Rule(
        {name: np.concatenate([below, mean + skew + half_gap], axis=-1)},
        np.concatenate([mass * (1 - upper), mass * upper], axis=-1),
    )
