"""Nested analysis of variance and covariance, at a cost that is linear in the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.nest.tree import Tree, run_sums


class Anova(NamedTuple):
    """An ANOVA table for each resample. Arrays are (batch, level).

    Attributes:
        components: The variance or covariance at each level. A variance may be negative.
        mean_squares: The mean squares, or the mean products of two variables.
        df: Their degrees of freedom.
        std_error: The standard errors of the components.
    """

    components: Array
    mean_squares: Array
    df: Array
    std_error: Array


def anova(tree: Tree, x: Array, y: Array, repeats: Array) -> Anova:
    """Equate mean products to their expectations (Henderson's method I), without truncation.

    Args:
        tree: The nest.
        x, y: Two variables' observations. For variances, they are the same.
        repeats: How often each resample holds each outermost unit.
    """
    products = _sums_of_products(tree, x, y, repeats)
    unit_counts = [tree.repeats_at(repeats, level).sum(axis=1) for level in range(tree.depth)]
    df = np.diff(np.column_stack(unit_counts), axis=1, prepend=1.0)
    # A resample with no replication at some level has no solution.
    is_solvable = (df.min(axis=1) > 0)[:, None, None]
    coefficients = np.where(is_solvable, _expected_products(tree, repeats), np.eye(tree.depth))
    inverse = np.where(is_solvable, np.linalg.inv(coefficients), np.nan)
    with np.errstate(all="ignore"):
        components = np.vecdot(inverse, products[:, None])
        # Each sum of squares is taken as a scaled chi-squared, whose variance is 2·SS²/df.
        product_variances = 2 * products**2 / df
        std_error = np.sqrt(np.vecdot(inverse**2, product_variances[:, None]))
        return Anova(components, products / df, df, std_error)


def _sums_of_products(tree: Tree, x: Array, y: Array, repeats: Array) -> Array:
    """Sum the products of each unit's deviations from its parent (batch, level)."""
    x = x - x.mean(axis=-1, keepdims=True)
    y = y - y.mean(axis=-1, keepdims=True)
    row_repeats = tree.repeats_at(repeats, -1)
    row_count = row_repeats.sum(axis=1)
    parent_mean_x = (np.vecdot(x, row_repeats) / row_count)[:, None]
    parent_mean_y = (np.vecdot(y, row_repeats) / row_count)[:, None]
    products = np.empty((len(repeats), tree.depth))
    for level, (starts, sizes) in enumerate(zip(tree.starts, tree.sizes, strict=True)):
        parents = tree.parentage[level].parents
        mean_x = run_sums(x, starts) / sizes
        mean_y = run_sums(y, starts) / sizes
        deviation_x = mean_x - parent_mean_x[..., parents]
        deviation_y = mean_y - parent_mean_y[..., parents]
        unit_repeats = tree.repeats_at(repeats, level)
        products[:, level] = np.vecdot(deviation_x * deviation_y * sizes, unit_repeats)
        parent_mean_x = mean_x
        parent_mean_y = mean_y
    return products


def _expected_products(tree: Tree, repeats: Array) -> Array:
    """Return how much of each component a level's sum of products holds.

    The axes are (batch, level, component).
    """
    row_count = tree.repeats_at(repeats, -1).sum(axis=1)
    # These are for the uncorrected sums: first the grand mean's, and then each level's. A level's
    # sum holds its own component, and every outer one, once for each row.
    uncorrected = np.empty((len(repeats), tree.depth + 1, tree.depth))
    uncorrected[:] = row_count[:, None, None]
    for level, (starts, sizes) in enumerate(zip(tree.starts, tree.sizes, strict=True)):
        unit_repeats = tree.repeats_at(repeats, level)
        uncorrected[:, 0, level] = unit_repeats @ sizes**2 / row_count
        for inner in range(level + 1, tree.depth):
            first_inner_units = np.searchsorted(tree.starts[inner], starts)
            squared_sizes = run_sums(tree.sizes[inner] ** 2, first_inner_units)
            uncorrected[:, level + 1, inner] = unit_repeats @ (squared_sizes / sizes)
    return np.diff(uncorrected, axis=1)
