"""Draws for a survey with positions, whose correlation the mixed model does not have."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.links import natural_moments
from stt_methods.surveys.nest.mean_squares import (
    MeanSquares,
    cumulative_covariance,
    draw_components,
)
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey

# With two or three units, the rarest draws of a log variance would overflow.
_LARGEST_LOG_VARIANCE = 50.0
_FURTHEST_LOG_MEAN = 30.0


def pivotal_draws(
    scaled: ScaledSurvey,
    estimates: Mapping[str, Estimates],
    mean_squares: Mapping[str, MeanSquares],
    spatial_levels: int,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw means and variance components in the data's own units, by generalised pivots.

    Args:
        scaled: The survey.
        estimates: Each variable's, on a scale where its random effects are normal.
        mean_squares: How well each variable's components are known.
        spatial_levels: How many of the outer levels are variation among patches.
        count: The number of draws.
        generator: The source of random numbers.

    Returns:
        The means (draw, variable) and the components (draw, level, variable, variable).
    """
    means = np.array([estimate.mean[0] for estimate in estimates.values()])
    covariance = scaled.survey_covariance(estimates)
    drawn = draw_components(list(mean_squares.values()), means, covariance, count, generator)

    links = list(scaled.transforms.values())
    is_log = np.array([link in ("log", "log1p") for link in links])
    margin = np.where(is_log, _FURTHEST_LOG_MEAN, np.inf)
    largest_variance = np.where(is_log, _LARGEST_LOG_VARIANCE, np.inf)
    drawn_means = np.clip(drawn.means, means - margin, means + margin)
    totals = cumulative_covariance(drawn.covariance, spatial_levels - 1, largest_variance)
    return natural_moments(drawn_means, totals, links)
