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
from stt_methods.surveys.patches import safe_ratio

_FEWEST_EFFECTIVE_UNITS = 2  # It takes two units to estimate a variance.


class UnitDraws(NamedTuple):
    """What each draw does to the survey.

    Attributes:
        weights: The units' weights (draw, unit), with a mean of 1.
        added_variance: The variance (draw, variable) that the region has beyond the weighted units.
        multipliers: The factors (draw, variable) on all the densities, with a median of 1.
    """

    weights: Array
    added_variance: Array
    multipliers: Array


def draw_units(
    densities: Array, mean_squares: MeanSquares, count: int, generator: np.random.Generator
) -> UnitDraws:
    """Draw weights for the outermost units, and the changes to their mean and variance.

    Args:
        densities: The units' own densities (variable, unit), with NaN where one was not counted.
        mean_squares: How well the components are known, with the correlation among those units.
        count: How many draws to make.
        generator: The source of random numbers.
    """
    assert mean_squares.autocorrelation is not None
    unit_count = densities.shape[1]
    factors = mean_squares.autocorrelation.draw(count, generator)
    # The spread is itself estimated, which gives the draws the tails of Student's t.
    widening = (unit_count - 1) / generator.chisquare(unit_count - 1, count)

    # A design effect is a sampling variance, relative to what independent units would give.
    # The survey's mean is unweighted, so it also misses by its gap from the model's mean.
    squared_gap = len(mean_squares.scores[0]) * factors.mean**2
    design_effect_on_mean = widening * (factors.mean_variance + squared_gap)
    design_effect_on_shape = np.minimum(widening * mean_squares.thinning[0], design_effect_on_mean)

    effective_units = np.maximum((unit_count - 1) / design_effect_on_shape, _FEWEST_EFFECTIVE_UNITS)
    concentration = (effective_units - 1) / unit_count
    weights = generator.gamma(concentration[:, None], size=(count, unit_count))
    weights /= weights.mean(axis=1, keepdims=True)

    # Bessel's correction, for the survey's own mean and then for the weighted one.
    bessel = unit_count / (unit_count - 1) * effective_units / (effective_units - 1)
    inflation = factors.variance * bessel
    added_variance = (inflation[:, None] - 1) * _weighted_variances(densities, weights)

    remaining_design_effect = design_effect_on_mean - design_effect_on_shape
    multipliers = _draw_multipliers(densities, remaining_design_effect, generator)
    return UnitDraws(weights, added_variance, multipliers)


def _weighted_variances(densities: Array, weights: Array) -> Array:
    """Return the variances (draw, variable) among the units, under each draw's weights."""
    variances = []
    for values in densities:
        is_counted = ~np.isnan(values)
        counted_values = values[is_counted]
        counted_weights = weights[:, is_counted]
        shares = safe_ratio(counted_weights, counted_weights.sum(axis=1, keepdims=True))
        means = shares @ counted_values
        deviations = counted_values - means[:, None]
        variances.append(np.vecdot(shares, deviations**2))
    return np.stack(variances, axis=-1)


def _draw_multipliers(
    densities: Array, design_effect: Array, generator: np.random.Generator
) -> Array:
    """Draw lognormal factors (draw, variable) on the densities.

    They add ``design_effect`` times the sampling variance of each variable's mean.
    """
    means = np.nanmean(densities, axis=1)
    units_counted = np.count_nonzero(~np.isnan(densities), axis=1)
    deviations = np.nan_to_num(densities - means[:, None])
    sums_of_squares = np.vecdot(deviations, deviations)
    squared_cv_of_mean = safe_ratio(
        sums_of_squares, units_counted * (units_counted - 1) * means**2, 0.0
    )
    # These scores are standard normal, and correlated as the variables are.
    noise = generator.standard_normal((len(design_effect), densities.shape[1]))
    scores = safe_ratio(noise @ deviations.T, np.sqrt(sums_of_squares), 0.0)
    log_variance = np.log1p(design_effect[:, None] * squared_cv_of_mean)
    return np.asarray(np.exp(scores * np.sqrt(log_variance)))
