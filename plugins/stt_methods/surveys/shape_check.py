"""Whether the patches' own values look like a survey of the distribution that was fitted.

Each patch's mean is taken to the reference of any adjustment, and to the mean of all the occasions.
Surveys simulated from the fit are treated alike. The real one is compared with them by its
L-skewness and L-kurtosis, which no single value can dominate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core.toolkit.distributions import Array
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.patches import ratio, totals
from stt_methods.surveys.population import Population
from stt_methods.surveys.rows import SurveyRows

PERCENTILES = np.arange(1.0, 100.0, 2.0)

_SURVEYS = 199
_FEWEST_PATCHES = 10
_MOST_PATCHES = 1000
# In each simulated survey.
_USUAL_ROWS = 2000
_MOST_ROWS = 20_000


class ShapeCheck(NamedTuple):
    """One variable's check. Its last three are NaN where there are too few patches to say.

    Attributes:
        means: Each patch's own mean, or NaN where it was not measured.
        variance: That of those means, less their noise.
        observed: Those means at ``PERCENTILES``.
        expected: The lower end, the middle and the upper end of the same in simulated surveys.
    """

    means: Array
    variance: float
    p_value: float = np.nan
    observed: Array = PERCENTILES * np.nan
    expected: Array = np.full((3, len(PERCENTILES)), np.nan)


def check_shape(rows: SurveyRows, population: Population, at: int, is_tested: bool) -> ShapeCheck:
    """Check one variable against a population, or only estimate its patches' own values."""
    effects = population.effects
    has_law = bool(population.laws)
    means = own_means(rows, effects, at, has_law)
    present = np.flatnonzero(~np.isnan(means))
    measured = ~np.isnan(rows.variables[at].values)
    weights = rows.patches.weights(1.0 * ~np.isnan(means))[present]
    variance = float(np.cov(means[present], aweights=np.nan_to_num(weights), ddof=1))

    count = np.clip(_USUAL_ROWS * len(present) // measured.sum(), _FEWEST_PATCHES, _MOST_PATCHES)
    generator = np.random.default_rng(0)
    chosen = np.isin(rows.patches.codes, generator.permutation(present)[:count]) & measured
    if chosen.sum() > _MOST_ROWS or not np.ptp(means[present]):
        return ShapeCheck(means, variance)
    some = rows.take(np.flatnonzero(chosen))
    seen, true = population.simulate(some, generator, (_SURVEYS,))[:, at]
    scale = _scale(rows, effects, at, has_law)
    true = true * some.sizes(at)
    seen, true = (_patch_means(one, some, effects, at, scale) for one in (seen, true))
    variance *= float(np.median(ratio(true.var(axis=1), seen.var(axis=1), 0.0)).clip(0, 1))
    if not is_tested or len(present) < _FEWEST_PATCHES:
        return ShapeCheck(means, variance)
    surveys = np.sort(np.vstack([own_means(some, effects, at, has_law), seen]), axis=1)
    ranks = np.round(PERCENTILES / 100 * (surveys.shape[1] - 1)).astype(int)
    expected = np.percentile(surveys[1:, ranks], [2.5, 50, 97.5], axis=0)
    p_value = _p_value(np.cbrt(surveys) if surveys.min() >= 0 else surveys)
    return ShapeCheck(means, variance, p_value, surveys[0, ranks], expected)


def own_means(rows: SurveyRows, effects: Effects, at: int, has_law: bool) -> Array:
    """Give each patch's own mean of one variable, or NaN where it was not measured."""
    values = rows.data.values[rows.names[at]]
    scale = _scale(rows, effects, at, has_law)
    measured = np.flatnonzero(~np.isnan(values))
    if len(measured) == len(values):
        return _patch_means(values, rows, effects, at, scale)
    means = np.full(len(rows.patches.first_rows), np.nan)
    own = _patch_means(values[measured], rows.take(measured), effects, at, scale)
    means[np.unique(rows.patches.codes[measured])] = own
    return means


def _scale(rows: SurveyRows, effects: Effects, at: int, has_law: bool) -> str | None:
    """Give the scale on which occasions and adjustments add up, as ``Population`` has it."""
    link = effects.links[at]
    lowest = np.nanmin(rows.data.values[rows.names[at]])
    if link == "logit":
        return "logit"
    if (link or has_law) and lowest >= 0:
        return "log"
    return None


def _patch_means(
    values: Array, rows: SurveyRows, effects: Effects, at: int, scale: str | None
) -> Array:
    """Turn the rows' values (..., row) into their patches' own means."""
    patches = rows.patches
    sizes = rows.sizes(at)
    whole = totals(sizes, patches.codes)
    when = patches.occasions[patches.first_rows]
    own = totals(values, patches.codes) / whole
    if not rows.adjustments and not when.any():
        return own
    as_seen, reference = (
        totals(sizes * effects.expected(at, rows, covariates), patches.codes) / whole
        for covariates in (rows.covariates, rows.strata.covariates)
    )
    own = _moved(own, as_seen, reference, scale)
    start, usual = (totals(one, when) / np.bincount(when) for one in (own, reference))
    end = _moved(usual, reference.mean(), own.mean(axis=-1, keepdims=True), scale)
    return _moved(own, start[..., when], end[..., when], scale)


def _moved(values: Array, start: Array, end: Array, scale: str | None) -> Array:
    """Shift values by what takes ``start`` to ``end`` on a log, logit or natural scale."""
    if scale is None:
        return values + end - start
    if scale == "log":
        return values * ratio(end, start, 1.0)
    moved = values * ratio(end * (1 - start), start * (1 - end), 1.0)
    return ratio(moved, 1 - values + moved, 1.0)


def _p_value(surveys: Array) -> float:
    """Find how unusual the first of these sorted surveys is among them all."""
    from scipy.stats import lmoment

    with np.errstate(all="ignore"):  # A survey whose values are all alike has no shape.
        ratios = np.nan_to_num(lmoment(surveys, [3, 4], axis=1, sorted=True).T, posinf=0, neginf=0)
    ratios -= ratios[1:].mean(axis=0)
    distances = np.vecdot(ratios @ np.linalg.pinv(np.cov(ratios[1:].T)), ratios)
    return float(np.mean(distances >= distances[0]))
