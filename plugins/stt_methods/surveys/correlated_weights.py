"""Draws of a survey's outermost units that allow for the correlation among them.

The shape of the distribution is drawn by a Bayesian bootstrap (Rubin 1981), at the number of
independent units that would fix a variance as well. The mean is known less well than that, and the
region varies more than units that lie close together. Both follow from the drawn correlation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.nest.mean_squares import MeanSquares
from stt_methods.surveys.patches import ratio


class UnitDraws(NamedTuple):
    """What each draw does to the survey.

    Attributes:
        weights: Of the units (draw, unit), with a mean of 1.
        added_variance: What the region has (draw, variable) beyond the weighted units.
        multipliers: Of all the densities (draw, variable), with a median of 1.
    """

    weights: Array
    added_variance: Array
    multipliers: Array


def draw_units(
    densities: Array, squares: MeanSquares, count: int, generator: np.random.Generator
) -> UnitDraws:
    """Make ``count`` draws.

    Args:
        densities: The units' own (variable, unit), with NaN where one was not counted.
        squares: How well the components are known, with the correlation among those units.
    """
    assert squares.autocorrelation is not None
    units = densities.shape[1]
    factors = squares.autocorrelation.draw(count, generator)
    # The spread is itself estimated, which gives the draws the tails of Student's t.
    widening = (units - 1) / generator.chisquare(units - 1, count)
    # The survey's mean is unweighted, so it also misses by its gap from the model's mean.
    effect_on_mean = widening * (factors.mean_variance + len(squares.scores[0]) * factors.mean**2)
    effect_on_shape = np.minimum(widening * squares.thinning[0], effect_on_mean)

    effective_units = np.maximum((units - 1) / effect_on_shape, 2)  # A variance takes two.
    concentration = (effective_units - 1) / units
    weights = generator.gamma(concentration[:, None], size=(count, units))
    weights /= weights.mean(axis=1, keepdims=True)

    # Bessel's correction, for the survey's own mean and then for the weighted one.
    bessel = units / (units - 1) * effective_units / (effective_units - 1)
    inflation = factors.variance * bessel
    added_variance = (inflation[:, None] - 1) * _weighted_variances(densities, weights)
    multipliers = _multipliers(densities, effect_on_mean - effect_on_shape, generator)
    return UnitDraws(weights, added_variance, multipliers)


def _weighted_variances(densities: Array, weights: Array) -> Array:
    """Give the variances (draw, variable) among the units, under each draw's weights."""
    variances = []
    for values in densities:
        is_counted = ~np.isnan(values)
        shares = weights[:, is_counted]
        shares = ratio(shares, shares.sum(axis=1, keepdims=True))
        gaps = values[is_counted] - (shares @ values[is_counted])[:, None]
        variances.append(np.vecdot(shares, gaps**2))
    return np.stack(variances, axis=-1)


def _multipliers(densities: Array, design_effect: Array, generator: np.random.Generator) -> Array:
    """Draw lognormal factors (draw, variable) that add so many times the variance of each mean."""
    means = np.nanmean(densities, axis=1)
    counted = np.count_nonzero(~np.isnan(densities), axis=1)
    gaps = np.nan_to_num(densities - means[:, None])
    squares = np.vecdot(gaps, gaps)
    relative_variance = ratio(squares, counted * (counted - 1) * means**2, 0.0)
    # These scores are standard normal, and correlated as the variables are.
    noise = generator.standard_normal((len(design_effect), densities.shape[1]))
    scores = ratio(noise @ gaps.T, np.sqrt(squares), 0.0)
    log_variance = np.log1p(design_effect[:, None] * relative_variance)
    return np.asarray(np.exp(scores * np.sqrt(log_variance)))
