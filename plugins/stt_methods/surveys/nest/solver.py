"""Nested ANOVA and REML. Both work level by level, so their cost is linear in the rows.

Everything takes ``counts`` (batch, outermost unit): how often each unit is drawn in each resample.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.numerics.optimiser import Members, minimise


def _sums(values: Array, starts: Codes) -> Array:
    return np.add.reduceat(values, starts, axis=-1)


def first_rows(codes: Codes) -> Codes:
    """Find where each unit begins, among sorted rows."""
    is_first = np.ones(len(codes), bool)
    is_first[1:] = codes[1:] != codes[:-1]
    return is_first.nonzero()[0]


def run_lengths(starts: Codes, total: int) -> Array:
    """Return the number of rows from each start to the next."""
    return np.asarray(np.concatenate([starts[1:], [total]]) - starts, dtype=float)


@attrs.frozen(eq=False)
class Tree:
    """Observations sorted into nested units. The last level is the observations themselves.

    Attributes:
        starts: For each level, outermost first, the first observation of each unit.
        tops: Each observation's outermost unit, which is its column in ``counts``.
    """

    starts: tuple[Codes, ...]
    tops: Codes

    @classmethod
    def of(cls, codes: Sequence[Codes], tops: Codes) -> Tree:
        """Set up the nest from the sorted observations' unit numbers at each level above them."""
        return cls((*map(first_rows, codes), np.arange(len(tops))), tops)

    @property
    def depth(self) -> int:
        """The number of levels, counting the observations."""
        return len(self.starts)

    @cached_property
    def sizes(self) -> list[Array]:
        """The number of observations in each unit."""
        return [run_lengths(starts, len(self.tops)) for starts in self.starts]

    @cached_property
    def families(self) -> list[tuple[Codes, Codes]]:
        """Each parent's first unit and each unit's parent, level by level."""
        above = [np.zeros(1, np.intp), *self.starts[:-1]]
        return [
            (np.searchsorted(starts, parents), np.searchsorted(parents, starts, side="right") - 1)
            for parents, starts in zip(above, self.starts, strict=True)
        ]

    def drawn(self, counts: Array, level: int) -> Array:
        """Find how often each unit of a level is drawn."""
        return counts[:, self.tops[self.starts[level]]]


class Anova(NamedTuple):
    """Arrays are (batch, level)."""

    components: Array
    mean_squares: Array
    df: Array
    std_error: Array


def anova(tree: Tree, x: Array, y: Array, counts: Array) -> Anova:
    """Equate mean products to their expectations (Henderson's method I), without truncation."""
    products = _sums_of_products(tree, x, y, counts)
    units = np.column_stack([tree.drawn(counts, level).sum(axis=1) for level in range(tree.depth)])
    df = np.diff(units, axis=1, prepend=1.0)
    # A resample with no replication at some level has no solution.
    usable = (df.min(axis=1) > 0)[:, None, None]
    matrix = np.where(usable, _expectations(tree, counts), np.eye(tree.depth))
    inverse = np.where(usable, np.linalg.inv(matrix), np.nan)
    with np.errstate(all="ignore"):
        components = np.vecdot(inverse, products[:, None])
        # Each sum of squares is taken as a scaled chi-squared, whose variance is 2·SS²/df.
        std_error = np.sqrt(np.vecdot(inverse**2, (2 * products**2 / df)[:, None]))
        return Anova(components, products / df, df, std_error)


def _sums_of_products(tree: Tree, x: Array, y: Array, counts: Array) -> Array:
    """Sum the products of each unit's deviations from its parent (batch, level)."""
    x = x - x.mean(axis=-1, keepdims=True)
    y = y - y.mean(axis=-1, keepdims=True)
    weights = tree.drawn(counts, -1)
    rows = weights.sum(axis=1)
    outer_x = (np.vecdot(x, weights) / rows)[:, None]
    outer_y = (np.vecdot(y, weights) / rows)[:, None]
    products = np.empty((len(counts), tree.depth))
    for level, (starts, sizes) in enumerate(zip(tree.starts, tree.sizes, strict=True)):
        _, parent = tree.families[level]
        mean_x = _sums(x, starts) / sizes
        mean_y = _sums(y, starts) / sizes
        gap_x = mean_x - outer_x[..., parent]
        gap_y = mean_y - outer_y[..., parent]
        products[:, level] = np.vecdot(gap_x * gap_y * sizes, tree.drawn(counts, level))
        outer_x = mean_x
        outer_y = mean_y
    return products


def _expectations(tree: Tree, counts: Array) -> Array:
    """Find how much of each component a level's sum of products holds (batch, level, component)."""
    rows = tree.drawn(counts, -1).sum(axis=1)
    # First for uncorrected sums, the grand mean's leading. Each holds its own and every outer
    # component once for each row.
    uncorrected = np.empty((len(counts), tree.depth + 1, tree.depth))
    uncorrected[:] = rows[:, None, None]
    for level, (starts, sizes) in enumerate(zip(tree.starts, tree.sizes, strict=True)):
        drawn = tree.drawn(counts, level)
        uncorrected[:, 0, level] = drawn @ sizes**2 / rows
        for inner in range(level + 1, tree.depth):
            squares = _sums(tree.sizes[inner] ** 2, np.searchsorted(tree.starts[inner], starts))
            uncorrected[:, level + 1, inner] = drawn @ (squares / sizes)
    return np.diff(uncorrected, axis=1)


class Restricted(NamedTuple):
    """The restricted likelihood at some ratios, and the estimates that go with them."""

    deviance: Array
    gradient: Array
    residual: Array  # The residual variance that goes with these ratios.
    log_slope: Array  # Of that variance, in each ratio.
    mean: Array
    mean_variance: Array


@attrs.frozen(eq=False)
class Reml:
    """The restricted likelihood, in each level's variance relative to the residual's."""

    tree: Tree
    values: Array
    counts: Array

    @cached_property
    def _innermost(self) -> tuple[Array, Array, Array]:
        tree = self.tree
        means = _sums(self.values, tree.starts[-2]) / tree.sizes[-2]
        weights = tree.drawn(self.counts, -1)
        within = weights @ (self.values - means[tree.families[-1][1]]) ** 2
        return means, within, weights.sum(axis=1) - 1

    @cached_property
    def _drawn(self) -> list[Array]:
        return [self.tree.drawn(self.counts, level) for level in range(len(self.tree.starts) - 1)]

    def at(self, ratios: Array, members: Members | slice = slice(None)) -> Restricted:
        """Pool units into their parents, then pass the fit back down for the gradient."""
        tree = self.tree
        depth = ratios.shape[-1]
        mean, squares, df = self._innermost
        squares = squares[members]
        df = df[members]
        precision = tree.sizes[-2]
        log_determinant = np.zeros(ratios.shape[:-1])
        upward = []
        for level in reversed(range(depth)):
            drawn = self._drawn[level][members]
            (firsts, parent) = tree.families[level]
            inflation = 1 + precision * ratios[..., level, None]
            weight = precision / inflation
            counted = weight if level else weight * drawn
            precision = _sums(counted, firsts)
            pooled = _sums(counted * mean, firsts) / precision
            gap = mean - pooled[..., parent]
            squares = squares + np.vecdot(weight * gap**2, drawn)
            log_determinant = log_determinant + np.vecdot(np.log(inflation), drawn)
            upward.append((drawn, parent, weight, weight / precision[..., parent], gap))
            mean = pooled
        score = trace = np.zeros(mean.shape)
        squared_scores = np.empty(ratios.shape)
        traces = np.empty(ratios.shape)
        for level, (drawn, parent, weight, share, gap) in enumerate(reversed(upward)):
            score = weight * gap + share * score[..., parent]
            trace = weight * (1 - share) + share**2 * trace[..., parent]
            squared_scores[..., level] = np.vecdot(score**2, drawn)
            traces[..., level] = np.vecdot(trace, drawn)
        log_slope = -squared_scores / squares[..., None]
        residual = squares / df
        precision = precision[..., 0]
        deviance = df * (np.log(2 * np.pi * residual) + 1) + log_determinant + np.log(precision)
        gradient = traces + df[..., None] * log_slope
        return Restricted(
            deviance, gradient, residual, log_slope, mean[..., 0], residual / precision
        )

    def _objective(self, ratios: Array, members: Members) -> tuple[Array, Array, Array]:
        depth = ratios.shape[1]
        typical = [len(starts) / len(self.values) for starts in self.tree.starts[:-1]]
        step = 1e-6 * (ratios + typical)
        found = self.at(ratios + np.eye(depth + 1, depth, -1)[:, None] * step, members)
        bend = (found.gradient[1:] - found.gradient[0]).swapaxes(0, 1) / step[:, :, None]
        return found.deviance[0] / 2, found.gradient[0] / 2, (bend + bend.mT) / 4

    def solve(self, start: Array) -> tuple[Array, Array, Restricted]:
        """Variances (batch, level), their errors and the likelihood there, from a first guess."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(np.maximum(start[:, :-1], 0) / start[:, -1:], posinf=1.0)
            found = minimise(self._objective, ratios, 0.0, tolerance=1e-13, trusted=1e-6)
            here = self.at(found.point)
        ratios = np.column_stack([found.point, np.ones(len(start))])
        variances = np.where(found.converged[:, None], ratios * here.residual[:, None], np.nan)
        errors = np.full(variances.shape, np.nan)
        if len(start) == 1 and found.converged[0]:  # Resamples need none.
            errors[0] = self._standard_errors(ratios[0], found.curvature[0], here)
        return variances, errors, here

    def _standard_errors(self, ratios: Array, curvature: Array, here: Restricted) -> Array:
        """Use the delta method, since each variance is its ratio times the residual variance."""
        free = np.flatnonzero(ratios[:-1] > 0)
        slopes = (np.eye(len(ratios))[:, :-1] + ratios[:, None] * here.log_slope)[:, free]
        from_ratios = np.vecdot(slopes, np.linalg.solve(curvature[np.ix_(free, free)], slopes.T).T)
        _, _, df = self._innermost
        relative = from_ratios + 2 * ratios**2 / df
        return np.where(relative > 0, np.sqrt(np.abs(relative)) * here.residual, np.nan)
