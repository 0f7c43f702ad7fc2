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
from stt_methods.surveys.nest.solver import Tree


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
        autocorrelation: That among the outermost units, where their positions are known.
        thinning: How many neighbouring units at each level are worth one independent unit.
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
        """Form the strata from the innermost units' values, and each one's sampling variance."""
        depth = len(variances)
        squares = np.zeros(depth)
        df = np.zeros(depth)
        loadings = np.eye(depth)
        scores = []
        below = np.zeros((depth, len(values)))  # How each unit's variance rises with each level's.
        for level in reversed(range(depth)):
            firsts, parent = tree.families[level]
            below[level] = 1.0
            weights = 1 / np.maximum(variances[level] + noise, 1e-100)
            total, second, third = (np.add.reduceat(weights**k, firsts) for k in (1, 2, 3))
            # The traces of P and P², where P takes out each parent's mean.
            trace = np.sum(total - second / total)
            square_trace = np.sum(second - 2 * third / total + (second / total) ** 2)
            squares[level] = trace / square_trace
            df[level] = trace**2 / square_trace
            share = weights / total[parent]
            influence = weights**2 * (1 - share)
            loadings[level] = below @ influence / influence.sum()
            parent_values = np.add.reduceat(share * values, firsts)
            scores.append(np.sqrt(weights) * (values - parent_values[parent]))
            below = np.add.reduceat(below * share**2, firsts, axis=-1)
            values = parent_values
            noise = 1 / total
        zeros = np.zeros(depth)
        share_of_mean = float(noise[0] / squares[0])
        return cls(squares, df, loadings, share_of_mean, scores[::-1], zeros, zeros + 1)

    def with_noise_level(self, mean_square: float, df: float, loading: float) -> MeanSquares:
        """Add a level of sampling noise whose own size is estimated, below the innermost units."""
        loadings = np.pad(self.loadings, (0, 1))
        loadings[:, -1] = [*(self.loadings[:, -1] * loading), 1.0]
        return attrs.evolve(
            self,
            mean_squares=np.append(self.mean_squares, mean_square),
            df=np.append(self.df, df),
            loadings=loadings,
            thinning=np.append(self.thinning, 1.0),
        )


class Drawn(NamedTuple):
    """Means (draw, variable) and components (draw, level, variable, variable)."""

    means: Array
    covariance: Array


def draw_components(
    strata: Sequence[MeanSquares],
    means: Array,
    covariance: Array,
    count: int,
    generator: np.random.Generator,
) -> Drawn:
    """Draw around these estimates. A level's variance may be negative: see ``cumulative``."""
    levels = len(covariance)
    variables = len(strata)
    depth = max(levels, *(len(one.df) for one in strata))
    loadings = np.zeros((depth, depth, variables))
    centre = np.zeros((depth, variables, variables))
    for at, one in enumerate(strata):
        loadings[: len(one.df), : len(one.df), at] = one.loadings
    centre[:levels] = covariance
    pair_loadings = np.sqrt(loadings[..., :, None] * loadings[..., None, :])
    changes = np.zeros((count, depth, variables, variables))
    mean_changes = np.zeros((count, variables))
    for level in reversed(range(depth)):
        present = [at for at, one in enumerate(strata) if level < len(one.df)]
        present.sort(key=lambda at: -strata[at].df[level])
        if not present:
            continue
        block: Any = (..., *np.ix_(present, present))
        own = [strata[at] for at in present]
        products = (pair_loadings[level] * centre).sum(axis=0)[block]
        np.fill_diagonal(products, [one.mean_squares[level] for one in own])
        factor = _draw_factor(products, own, level, count, generator)
        if level == 0:
            factor, mean_changes[:, present] = _with_means(factor, own, generator)
        from_below = (pair_loadings[level] * changes).sum(axis=1)[block]
        changes[:, level][block] = factor @ factor.mT - products - from_below
    for at, one in enumerate(strata):
        own_levels = len(one.mean_slopes)
        mean_changes[:, at] += changes[:, :own_levels, at, at] @ one.mean_slopes
        changes[:, own_levels:, at, at] = 0  # A level of noise is no part of the density.
    return Drawn(means + mean_changes, covariance + changes[:, :levels])


def _draw_factor(
    products: Array,
    strata: Sequence[MeanSquares],
    level: int,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """Return a square root of an inverse-Wishart draw of one level's expected mean products.

    Each variable is regressed on those before it, so each has its own degrees of freedom.
    """
    size = len(strata)
    rows = np.zeros((count, size, size))
    for at, one in enumerate(strata):
        thinned = max(one.df[level] / one.thinning[level], 1.0)
        # At the top, the draws of the correlation's range stand in for thinning the variance.
        df = one.df[level] if level == 0 else thinned
        spread = np.sqrt(df / generator.chisquare(df + at, count))
        slopes = generator.standard_normal((count, at)) * (spread / np.sqrt(thinned))[:, None]
        rows[:, at] = np.einsum("dk,dkj->dj", slopes, rows[:, :at])
        rows[:, at, at] = spread
    sd = np.sqrt(np.diag(products))
    correlation = products / np.outer(sd, sd)
    # Estimates can be impossible together. Draws start from just inside what is possible.
    margin = 0.5 / (min(one.df[level] for one in strata) + 2) ** 2
    lowest = np.linalg.eigvalsh(correlation)[0]
    if lowest < margin:
        shrink = (1 - margin) / (1 - lowest)
        correlation = shrink * correlation + (1 - shrink) * np.eye(size)
    return np.asarray(sd[:, None] * np.linalg.cholesky(correlation) @ rows)


def _with_means(
    factor: Array, strata: Sequence[MeanSquares], generator: np.random.Generator
) -> tuple[Array, Array]:
    """Give the outermost level's factor after autocorrelation, and the means' changes."""
    count = len(factor)
    scores = np.vecdot(factor, generator.standard_normal((count, 1, len(strata))))
    changes = scores * np.sqrt([one.mean_share for one in strata])
    for at, one in enumerate(strata):
        if one.autocorrelation is not None:
            variance, mean_variance, mean = one.autocorrelation.draw(count, generator)
            factor[:, at] *= np.sqrt(variance)[:, None]
            changes[:, at] *= np.sqrt(mean_variance)
            changes[:, at] += mean * np.sqrt(one.mean_squares[0])
    return factor, changes


def cumulative(covariance: Array, anchor: int, largest: Array) -> Array:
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
