"""Whether the patches' own values look like a survey of the distribution that was fitted.

Each patch's mean is taken to the reference of any adjustment, and to the mean of all the occasions.
Surveys simulated from the fit are treated alike. The real one is compared with them by its
L-skewness and L-kurtosis, which no single value can dominate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.patches import safe_ratio, sum_by_unit
from stt_methods.surveys.population import Population
from stt_methods.surveys.rows import SurveyRows

PERCENTILES = np.arange(1.0, 100.0, 2.0)
"""Where the real and the simulated surveys' quantiles are recorded."""

_SIMULATED_SURVEYS = 199
_BAND_PERCENTILES = [2.5, 50, 97.5]

# The size of each simulated survey.
_FEWEST_PATCHES = 10
_MOST_PATCHES = 1000
_USUAL_ROWS = 2000
_MOST_ROWS = 20_000


class ShapeCheck(NamedTuple):
    """One variable's check. The last three fields are NaN where there are too few patches to say.

    Attributes:
        means: Each patch's own mean, or NaN where it was not measured.
        variance: The variance of those means, less their noise.
        p_value: The share of the surveys whose shape is at least as unusual as the real one's.
        observed: Those means at ``PERCENTILES``.
        expected: The lower end, the middle and the upper end of the same in simulated surveys.
    """

    means: Array
    variance: float
    p_value: float = np.nan
    observed: Array = PERCENTILES * np.nan
    expected: Array = np.full((len(_BAND_PERCENTILES), len(PERCENTILES)), np.nan)


def check_shape(
    rows: SurveyRows, population: Population, index: int, is_tested: bool
) -> ShapeCheck:
    """Compare one variable's patches with those of surveys simulated from a population.

    Args:
        rows: The real survey.
        population: The fit, taken as the truth.
        index: The variable's index.
        is_tested: If false, only estimate the patches' own values and their variance.
    """
    effects = population.effects
    has_distribution = bool(population.distributions)
    means = own_means(rows, effects, index, has_distribution)
    has_mean = ~np.isnan(means)
    measured_patches = np.flatnonzero(has_mean)
    weights = rows.patches.weights(has_mean.astype(float))[measured_patches]
    variance = float(np.cov(means[measured_patches], aweights=np.nan_to_num(weights), ddof=1))

    generator = np.random.default_rng(0)
    sampled_rows = _sample_rows(rows, index, measured_patches, generator)
    if len(sampled_rows) > _MOST_ROWS or np.ptp(means[measured_patches]) == 0:
        return ShapeCheck(means, variance)
    subsample = rows.take(sampled_rows)
    simulated = population.simulate(subsample, generator, (_SIMULATED_SURVEYS,))
    scale = _additive_scale(rows, effects, index, has_distribution)
    true_values = simulated.true[index] * subsample.sizes(index)
    true_means = _patch_means(true_values, subsample, effects, index, scale)
    noisy_means = _patch_means(simulated.observed[index], subsample, effects, index, scale)
    true_shares = safe_ratio(true_means.var(axis=1), noisy_means.var(axis=1), 0.0)
    variance *= float(np.median(true_shares).clip(0, 1))
    if not is_tested or len(measured_patches) < _FEWEST_PATCHES:
        return ShapeCheck(means, variance)

    # The real survey is the first row, and the simulated ones follow.
    real_means = own_means(subsample, effects, index, has_distribution)
    surveys = np.sort(np.vstack([real_means, noisy_means]), axis=1)
    ranks = np.round(PERCENTILES / 100 * (surveys.shape[1] - 1)).astype(int)
    observed = surveys[0, ranks]
    expected = np.percentile(surveys[1:, ranks], _BAND_PERCENTILES, axis=0)
    if surveys.min() >= 0:
        surveys = np.cbrt(surveys)
    return ShapeCheck(means, variance, _p_value(surveys), observed, expected)


def _sample_rows(
    rows: SurveyRows, index: int, patches: Codes, generator: np.random.Generator
) -> Codes:
    """Pick few enough of these patches to simulate quickly, and return their measured rows."""
    is_measured = ~np.isnan(rows.variables[index].values)
    patch_count = _USUAL_ROWS * len(patches) // is_measured.sum()
    patch_count = np.clip(patch_count, _FEWEST_PATCHES, _MOST_PATCHES)
    sampled_patches = generator.permutation(patches)[:patch_count]
    return np.flatnonzero(np.isin(rows.patches.codes, sampled_patches) & is_measured)


def own_means(rows: SurveyRows, effects: Effects, index: int, has_distribution: bool) -> Array:
    """Return each patch's own mean of one variable, or NaN where it was not measured.

    Args:
        rows: The survey.
        effects: The mixed model, which says what the adjustments do.
        index: The variable's index.
        has_distribution: Whether the patches have another distribution than the model's.
    """
    values = rows.data.values[rows.names[index]]
    scale = _additive_scale(rows, effects, index, has_distribution)
    measured_rows = np.flatnonzero(~np.isnan(values))
    if len(measured_rows) == len(values):
        return _patch_means(values, rows, effects, index, scale)
    measured_patches = np.unique(rows.patches.codes[measured_rows])
    means = np.full(len(rows.patches.first_rows), np.nan)
    means[measured_patches] = _patch_means(
        values[measured_rows], rows.take(measured_rows), effects, index, scale
    )
    return means


def _additive_scale(
    rows: SurveyRows, effects: Effects, index: int, has_distribution: bool
) -> str | None:
    """Return the scale on which occasions and adjustments add up, as ``Population`` has it."""
    link = effects.links[index]
    if link == "logit":
        return "logit"
    lowest_value = np.nanmin(rows.data.values[rows.names[index]])
    if (link or has_distribution) and lowest_value >= 0:
        return "log"
    return None


def _patch_means(
    values: Array, rows: SurveyRows, effects: Effects, index: int, scale: str | None
) -> Array:
    """Turn the rows' values (..., row) into patches' means, free of adjustments and occasions."""
    patches = rows.patches
    sizes = rows.sizes(index)
    patch_sizes = sum_by_unit(sizes, patches.codes)
    occasions = patches.occasions[patches.first_rows]

    def by_patch(row_totals: Array) -> Array:
        return sum_by_unit(row_totals, patches.codes) / patch_sizes

    def by_occasion(patch_values: Array) -> Array:
        return sum_by_unit(patch_values, occasions) / np.bincount(occasions)

    means = by_patch(values)
    if not rows.adjustments and not occasions.any():
        return means

    expected_as_surveyed = by_patch(sizes * effects.expected(index, rows, rows.covariates))
    expected = by_patch(sizes * effects.expected(index, rows, rows.strata.covariates))
    means = _shifted(means, expected_as_surveyed, expected, scale)

    # Each occasion is moved to the overall mean, allowing for the strata that it visited.
    overall_mean = means.mean(axis=-1, keepdims=True)
    occasion_means = by_occasion(means)
    targets = _shifted(by_occasion(expected), expected.mean(), overall_mean, scale)
    return _shifted(means, occasion_means[..., occasions], targets[..., occasions], scale)


def _shifted(values: Array, start: Array, end: Array, scale: str | None) -> Array:
    """Shift values by what takes ``start`` to ``end`` on a log, logit or natural scale."""
    if scale is None:
        return values + end - start
    if scale == "log":
        return values * safe_ratio(end, start, 1.0)
    odds_ratio = safe_ratio(end * (1 - start), start * (1 - end), 1.0)
    weighted_hits = values * odds_ratio
    return safe_ratio(weighted_hits, 1 - values + weighted_hits, 1.0)


def _p_value(surveys: Array) -> float:
    """Return the share of the sorted surveys (survey, patch) that are as unusual as the first.

    The measure is the Mahalanobis distance of a survey's L-skewness and L-kurtosis.
    """
    from scipy.stats import lmoment

    with np.errstate(all="ignore"):  # A survey whose values are all alike has no shape.
        shapes = lmoment(surveys, [3, 4], axis=1, sorted=True).T
        shapes = np.nan_to_num(shapes, posinf=0, neginf=0)
    shapes -= shapes[1:].mean(axis=0)
    precision = np.linalg.pinv(np.cov(shapes[1:].T))
    distances = np.vecdot(shapes @ precision, shapes)
    return float(np.mean(distances >= distances[0]))
