"""Draws of nested variances and covariances that respect each level's degrees of freedom.

In a balanced normal design, each level's mean square is its expectation times χ²/df, independently
of the others. Turning that round gives a draw of the expectation, and so of the components: a
generalised pivot (Weerahandi 1993). Here a level's mean square and degrees of freedom are those
that carry the same information as its units do, so that unbalanced designs and counts fit too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.nest.autocorrelation import Autocorrelation
from stt_methods.surveys.nest.tree import Tree, run_sums


@attrs.frozen(eq=False)
class MeanSquares:
    """How well one variable's components are known. Arrays run over its levels, outermost first.

    Attributes:
        mean_squares: The variance among sibling units' estimates, which includes their noise.
        df: The degrees of freedom of each mean square.
        loadings: Entry [i, j] is how much mean square i rises with the variance at level j.
        mean_share: The variance of the overall mean, as a share of the outermost mean square.
        scores: Each unit's distance from its siblings' mean, in its own standard deviations.
        mean_slopes: How the estimate of the mean moves with each variance.
        thinning: How many neighbouring units at each level are worth one independent unit.
        autocorrelation: That among the outermost units, where their positions are known.
    """

    mean_squares: Array
    df: Array
    loadings: Array
    mean_share: float
    scores: Sequence[Array]
    mean_slopes: Array
    thinning: Array
    autocorrelation: Autocorrelation | None = None

    @classmethod
    def of(cls, tree: Tree, variances: Array, values: Array, noise: Array) -> MeanSquares:
        """Work out the mean squares, from the innermost level outwards.

        Args:
            tree: The nest.
            variances: The estimated component at each level.
            values: The innermost units' values.
            noise: The sampling variance of each of those values.
        """
        depth = len(variances)
        mean_squares = np.zeros(depth)
        df = np.zeros(depth)
        loadings = np.eye(depth)
        scores = []
        # How the variance of each unit's value rises with the variance at each level.
        unit_loadings = np.zeros((depth, len(values)))
        for level in reversed(range(depth)):
            first_children, parents = tree.parentage[level]
            unit_loadings[level] = 1.0
            weights = 1 / np.maximum(variances[level] + noise, 1e-100)
            total = run_sums(weights, first_children)
            squares = run_sums(weights**2, first_children)
            cubes = run_sums(weights**3, first_children)
            # The traces of P and P², where P takes out each parent's mean.
            trace = np.sum(total - squares / total)
            trace_of_square = np.sum(squares - 2 * cubes / total + (squares / total) ** 2)
            mean_squares[level] = trace / trace_of_square
            df[level] = trace**2 / trace_of_square

            share = weights / total[parents]
            influence = weights**2 * (1 - share)
            loadings[level] = unit_loadings @ influence / influence.sum()
            parent_values = run_sums(share * values, first_children)
            scores.append(np.sqrt(weights) * (values - parent_values[parents]))

            # The parents are the next level's units.
            unit_loadings = run_sums(unit_loadings * share**2, first_children)
            values = parent_values
            noise = 1 / total
        return cls(
            mean_squares=mean_squares,
            df=df,
            loadings=loadings,
            mean_share=float(noise[0] / mean_squares[0]),
            scores=scores[::-1],
            mean_slopes=np.zeros(depth),
            thinning=np.ones(depth),
        )

    @property
    def depth(self) -> int:
        """The number of levels, counting any level of noise."""
        return len(self.df)

    def with_noise_level(self, mean_square: float, df: float, loading: float) -> MeanSquares:
        """Add a level of sampling noise whose own size is estimated, below the innermost units.

        ``loading`` is how much the variance of an innermost unit's value rises with that noise.
        """
        loadings = np.pad(self.loadings, (0, 1))
        loadings[:-1, -1] = self.loadings[:, -1] * loading
        loadings[-1, -1] = 1.0
        return attrs.evolve(
            self,
            mean_squares=np.append(self.mean_squares, mean_square),
            df=np.append(self.df, df),
            loadings=loadings,
            thinning=np.append(self.thinning, 1.0),
        )


class ComponentDraws(NamedTuple):
    """Means (draw, variable) and components (draw, level, variable, variable)."""

    means: Array
    covariance: Array


def draw_components(
    variables: Sequence[MeanSquares],
    means: Array,
    covariance: Array,
    count: int,
    generator: np.random.Generator,
) -> ComponentDraws:
    """Draw means and components around their estimates.

    Args:
        variables: How well each variable's components are known.
        means: The estimated means (variable,).
        covariance: The estimated components (level, variable, variable).
        count: The number of draws.
        generator: The source of random numbers.

    Returns:
        The draws. A level's variance may be negative: see ``cumulative_covariance``.
    """
    level_count = len(covariance)
    variable_count = len(variables)
    deepest = max(variable.depth for variable in variables)
    depth = max(level_count, deepest)
    pair_loadings = _pair_loadings(variables, depth)
    estimated = np.zeros((depth, variable_count, variable_count))
    estimated[:level_count] = covariance

    changes = np.zeros((count, depth, variable_count, variable_count))
    mean_changes = np.zeros((count, variable_count))
    for level in reversed(range(deepest)):
        # The variables that have this level, with the best known first.
        indices = [index for index, variable in enumerate(variables) if level < variable.depth]
        indices.sort(key=lambda index: -variables[index].df[level])
        present = [variables[index] for index in indices]
        block: Any = (..., *np.ix_(indices, indices))

        mean_products = (pair_loadings[level] * estimated).sum(axis=0)[block]
        np.fill_diagonal(mean_products, [variable.mean_squares[level] for variable in present])
        factor = _draw_factor(mean_products, present, level, count, generator)
        if level == 0:
            factor, mean_changes[:, indices] = _draw_means(factor, present, generator)
        # The inner levels' changes account for part of the change in this level's mean products.
        from_below = (pair_loadings[level] * changes).sum(axis=1)[block]
        changes[:, level][block] = factor @ factor.mT - mean_products - from_below

    for index, variable in enumerate(variables):
        density_levels = len(variable.mean_slopes)
        mean_changes[:, index] += changes[:, :density_levels, index, index] @ variable.mean_slopes
        changes[:, density_levels:, index, index] = 0  # Noise is no part of the density.
    return ComponentDraws(means + mean_changes, covariance + changes[:, :level_count])


def _pair_loadings(variables: Sequence[MeanSquares], depth: int) -> Array:
    """Return loadings (level, level, variable, variable): the geometric mean for each pair."""
    loadings = np.zeros((depth, depth, len(variables)))
    for index, variable in enumerate(variables):
        loadings[: variable.depth, : variable.depth, index] = variable.loadings
    return np.sqrt(loadings[..., :, None] * loadings[..., None, :])


def _draw_factor(
    mean_products: Array,
    variables: Sequence[MeanSquares],
    level: int,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """Return a square root of an inverse-Wishart draw of one level's expected mean products.

    Each variable is regressed on those before it, so each has its own degrees of freedom.
    """
    size = len(variables)
    standard_factor = np.zeros((count, size, size))
    for index, variable in enumerate(variables):
        thinned_df = max(variable.df[level] / variable.thinning[level], 1.0)
        # At the top, the draws of the correlation's range stand in for thinning the variance.
        df = variable.df[level] if level == 0 else thinned_df
        residual_sd = np.sqrt(df / generator.chisquare(df + index, count))
        slope_sd = residual_sd / np.sqrt(thinned_df)
        slopes = generator.standard_normal((count, index)) * slope_sd[:, None]
        standard_factor[:, index] = np.einsum("dk,dkj->dj", slopes, standard_factor[:, :index])
        standard_factor[:, index, index] = residual_sd

    sd = np.sqrt(np.diag(mean_products))
    correlation = mean_products / np.outer(sd, sd)
    # Estimates can be impossible together. Draws start from just inside what is possible.
    fewest_df = min(variable.df[level] for variable in variables)
    margin = 0.5 / (fewest_df + 2) ** 2
    lowest_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    if lowest_eigenvalue < margin:
        shrinkage = (1 - margin) / (1 - lowest_eigenvalue)
        correlation = shrinkage * correlation + (1 - shrinkage) * np.eye(size)
    return np.asarray(sd[:, None] * np.linalg.cholesky(correlation) @ standard_factor)


def _draw_means(
    factor: Array, variables: Sequence[MeanSquares], generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return the outermost level's factor after autocorrelation, and the changes in the means."""
    count = len(factor)
    deviations = np.vecdot(factor, generator.standard_normal((count, 1, len(variables))))
    changes = deviations * np.sqrt([variable.mean_share for variable in variables])
    for index, variable in enumerate(variables):
        if variable.autocorrelation is None:
            continue
        drawn = variable.autocorrelation.draw(count, generator)
        factor[:, index] *= np.sqrt(drawn.variance)[:, None]
        changes[:, index] *= np.sqrt(drawn.mean_variance)
        changes[:, index] += drawn.mean * np.sqrt(variable.mean_squares[0])
    return factor, changes


def cumulative_covariance(covariance: Array, anchor: int, largest: Array) -> Array:
    """Return the covariance among each level's units: the components summed down to that level.

    Variances are held from 0 to ``largest``, and made to rise inwards. The ``anchor`` level's is
    otherwise left as drawn, since setting each component to 0 on its own would inflate the sum.
    """
    totals = np.cumsum(covariance, axis=-3)
    variances = np.clip(np.diagonal(totals, axis1=-2, axis2=-1), 0, largest)
    variances[..., anchor:, :] = np.maximum.accumulate(variances[..., anchor:, :], axis=-2)
    variances[..., anchor::-1, :] = np.minimum.accumulate(variances[..., anchor::-1, :], axis=-2)
    diagonal = np.arange(totals.shape[-1])
    totals[..., diagonal, diagonal] = variances
    return totals
