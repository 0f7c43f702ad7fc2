"""Whether the units' own values look like a survey of the distribution that was named.

Surveys are simulated from that distribution, with the same nesting and sampling noise. The real one
is compared with them by its L-skewness and L-kurtosis, which no single value can dominate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stt_core import SpatialVariation
from stt_core.toolkit import Array, Codes
from stt_methods.numerics.random_effects import RandomEffects, values_at_scores
from stt_methods.surveys.autocorrelation import Autocorrelation
from stt_methods.surveys.nesting import run_lengths
from stt_methods.surveys.scaled import Estimates, ScaledSurvey

SURVEYS, FEWEST_UNITS, MOST_UNITS = 199, 10, 1000
LEAST_P_VALUE = 1 / (SURVEYS + 1)
PERCENTILES = np.arange(1.0, 100.0, 2.0)


class Adequacy(NamedTuple):
    """NaN where there are too few units to say.

    Attributes:
        observed: The units' means, at ``PERCENTILES``.
        expected: The lower end, the middle and the upper end of the same in simulated surveys.
    """

    p_value: float
    observed: Array
    expected: Array

    @classmethod
    def of(cls, observed: Array, simulated: Array, positive: bool) -> Adequacy:
        """Compare the units' means with those (survey, unit) of simulated surveys."""
        surveys = np.sort(np.vstack([observed, simulated]), axis=1)
        ranks = np.round(PERCENTILES / 100 * (surveys.shape[1] - 1)).astype(int)
        expected = np.percentile(surveys[1:, ranks], [2.5, 50, 97.5], axis=0)
        return cls(_p_value(np.cbrt(surveys) if positive else surveys), surveys[0, ranks], expected)

    @classmethod
    def unknown(cls) -> Adequacy:
        """Stand in for the check of a variable that cannot be checked."""
        return cls(np.nan, PERCENTILES * np.nan, np.full((3, len(PERCENTILES)), np.nan))


class Units(NamedTuple):
    """One variable's units at the level where the nonlinearity acts."""

    first_rows: Codes
    means: Array
    rows: Array
    effort: Array

    @classmethod
    def of(cls, scaled: ScaledSurvey, name: str, level: int) -> Units:
        """A unit of counts has its whole count over its whole effort."""
        survey, measured = scaled.survey, scaled.measured_rows(name)
        first_rows, means = survey.unit_means(survey.data.values[name], level)
        starts = np.searchsorted(measured, first_rows)
        rows = run_lengths(starts, len(measured))
        effort = np.add.reduceat(scaled.effort[measured], starts) if name in scaled.errors else rows
        return cls(first_rows, means * (rows / effort), rows, effort)


def noise_variances(scaled: ScaledSurvey, name: str, level: int, estimates: Estimates) -> Array:
    """Give the sampling variance of each unit's mean, with no assumption about the distribution."""
    survey, units = scaled.survey, Units.of(scaled, name, level)
    if name in scaled.errors and level == scaled.count_levels - 1:
        overdispersion = overdispersion_of(scaled, name, estimates) / units.rows
        return (units.means / units.effort + overdispersion * units.means**2) / (1 + overdispersion)
    if scaled.depth(name) <= level:
        return np.zeros(len(units.means))
    # The spread among the next level's units, over their number.
    rows, inner = survey.unit_means(scaled.densities[name], level + 1)
    parents = np.unique(survey.codes[level][rows], return_inverse=True)[1]
    sizes = np.bincount(parents)
    squares = np.sum((inner - (np.bincount(parents, inner) / sizes)[parents]) ** 2)
    return np.asarray(squares / max(len(inner) - len(sizes), 1) / sizes)


def overdispersion_of(scaled: ScaledSurvey, name: str, estimates: Estimates) -> float:
    """Return one over the negative binomial's size."""
    assert estimates.counts is not None
    return float(estimates.counts.point[0, -1]) if scaled.errors[name] == "negbin" else 0.0


def adequacy(
    scaled: ScaledSurvey,
    name: str,
    level: int,
    estimates: Estimates,
    law: SpatialVariation,
    autocorrelation: Autocorrelation | None,
) -> Adequacy:
    """Check one variable against ``law``, its distribution among this level's units."""
    units, variances = Units.of(scaled, name, level), estimates.variance[0, : level + 1]
    own_level = min(level, scaled.depth(name))
    if own_level < level:
        return adequacy(scaled, name, own_level, estimates, law, autocorrelation)
    if len(units.means) < FEWEST_UNITS or not variances.any() or not np.ptp(units.means):
        return Adequacy.unknown()
    generator = np.random.default_rng(0)
    chosen = np.unique(np.linspace(0, len(units.means) - 1, MOST_UNITS).astype(int))
    units = Units(*(field[chosen] for field in units))
    codes = [
        np.unique(level_codes[units.first_rows], return_inverse=True)[1]
        for level_codes in scaled.survey.codes[: level + 1]
    ]
    correlation = None
    if autocorrelation is not None and scaled.positions is not None:
        firsts = units.first_rows[np.unique(codes[0], return_index=True)[1]]
        correlation = autocorrelation.matrix(scaled.positions[firsts])
    effects = RandomEffects.of(variances[:, None, None])
    scores = effects.scores(codes, generator, (SURVEYS,), correlation)[..., 0]
    simulated = values_at(law, scores)
    positive = units.means.min() >= 0 and simulated.min() >= 0
    if name in scaled.errors and level == scaled.count_levels - 1:
        simulated = _as_counts(
            simulated, units, overdispersion_of(scaled, name, estimates), generator
        )
    else:
        noise = noise_variances(scaled, name, level, estimates)[chosen]
        simulated = with_sampling_error(simulated, noise, positive, generator)
    return Adequacy.of(units.means, simulated, positive)


def _as_counts(
    true: Array, units: Units, overdispersion: float, generator: np.random.Generator
) -> Array:
    if overdispersion:
        true = true * generator.gamma(
            units.rows / overdispersion, overdispersion / units.rows, true.shape
        )
    return np.asarray(generator.poisson((true * units.effort).clip(0, 1e15)) / units.effort)


def with_sampling_error(
    true: Array, noise: Array, positive: bool, generator: np.random.Generator
) -> Array:
    """Add sampling error of this variance, which multiplies if the values are positive."""
    if not positive:
        return true + generator.normal(0, np.sqrt(noise), true.shape)
    logs = np.log1p(noise / np.mean(true**2))
    return true * generator.lognormal(-logs / 2, np.sqrt(logs), true.shape)


def values_at(law: SpatialVariation, scores: Array) -> Array:
    """Return the distribution's values at normal scores, from a table of its quantiles."""
    quantiles = values_at_scores(law, law.names[0], np.linspace(-5, 5, 1001))
    nearest = np.round((scores.clip(-5, 5) + 5) * 100).astype(int)
    return np.asarray(np.sort(quantiles)[nearest])


def _p_value(surveys: Array) -> float:
    """Find how unusual the first of these sorted surveys is among them all."""
    from scipy.stats import lmoment

    with np.errstate(all="ignore"):  # A survey whose values are all alike has no shape.
        ratios = np.nan_to_num(lmoment(surveys, [3, 4], axis=1, sorted=True).T, posinf=0, neginf=0)
    ratios -= ratios[1:].mean(axis=0)
    distances = np.vecdot(ratios @ np.linalg.pinv(np.cov(ratios[1:].T)), ratios)
    return float(np.mean(distances >= distances[0]))
