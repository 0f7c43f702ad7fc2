"""Draws for a survey with positions, whose correlation the mixed model does not have."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.links import natural_moments
from stt_methods.surveys.nest.mean_squares import MeanSquares, cumulative, draw_components
from stt_methods.surveys.nest.scaled import Estimates, ScaledSurvey

# With two or three units, the rarest draws of a log variance would overflow.
_LARGEST_LOG_VARIANCE = 50.0
_FURTHEST_LOG_MEAN = 30.0


def pivotal_draws(
    scaled: ScaledSurvey,
    estimates: Mapping[str, Estimates],
    strata: Mapping[str, MeanSquares],
    spatial_levels: int,
    count: int,
    generator: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw natural means and components, from estimates on scales where the effects are normal."""
    centre = np.array([own.mean[0] for own in estimates.values()])
    covariance = scaled.covariance(estimates, scaled.survey.once)[0]
    means, covariance = draw_components(list(strata.values()), centre, covariance, count, generator)
    links = list(scaled.transforms.values())
    is_log = np.array([link in ("log", "log1p") for link in links])
    margin = np.where(is_log, _FURTHEST_LOG_MEAN, np.inf)
    totals = cumulative(
        covariance, spatial_levels - 1, np.where(is_log, _LARGEST_LOG_VARIANCE, np.inf)
    )
    return natural_moments(np.clip(means, centre - margin, centre + margin), totals, links)
