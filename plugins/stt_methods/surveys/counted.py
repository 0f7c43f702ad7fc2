"""Each patch's counts, as the nonparametric mixture takes them.

What the occasion or an adjustment does to a count goes into its effort, as an expected count does
in disease mapping (Clayton & Kaldor 1987).
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core.toolkit.columns import Codes
from stt_core.toolkit.distributions import Array
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.patches import InnerLevel, Patches, safe_ratio, sum_by_unit
from stt_methods.surveys.rows import SurveyRows

_FITTING_CYCLES = 100
_LEAST_NOISE = 1e-9  # A negative binomial with this squared CV is as good as Poisson.

# Where the counts and the efforts lie in an array that holds both.
_COUNTS = 0
_EFFORTS = 1


@attrs.frozen(eq=False)
class CountedPatches:
    """A survey that has only counts, or amounts with Tweedie errors.

    Attributes:
        names: The variables.
        patches: The patch, the stratum and the occasion of each row.
        positions: Where each row is in the table.
        row_counts: The counts (variable, row), with NaN for no count.
        row_efforts: The efforts (variable, row), times the effects of any adjustments.
        noise: The squared CV (variable, patch) that each patch's count has beyond its Poisson or
            Tweedie error.
        outer_levels: Each row's unit at the levels that hold several patches, outermost first.
        tweedie: For each amount, by its index among the variables, the dispersion (patch,) and
            the power of a patch's total.
    """

    names: tuple[str, ...]
    patches: Patches
    positions: Codes
    row_counts: Array
    row_efforts: Array
    noise: Array
    outer_levels: Mapping[str, Codes]
    tweedie: Mapping[int, Dispersion]

    @classmethod
    def of(cls, rows: SurveyRows, effects: Effects, strata: str | None) -> CountedPatches:
        """Gather the counts, with the mixed model's adjustments and errors within each patch.

        Args:
            rows: The survey.
            effects: The mixed model's estimates.
            strata: The column of the strata, if there are any.
        """
        efforts = np.array([rows.sizes(index) for index in range(len(rows.names))])
        efforts = efforts * np.exp(effects.adjustment_part(rows))
        return cls(
            names=rows.names,
            patches=rows.patches,
            positions=rows.data.positions,
            row_counts=np.array([variable.values for variable in rows.variables]),
            row_efforts=efforts,
            noise=_noise_within_patches(rows, effects),
            outer_levels=_outer_levels(rows, strata),
            tweedie=_tweedie_dispersions(rows, effects, efforts),
        )

    @cached_property
    def counts(self) -> Array:
        """Each patch's total count (variable, patch)."""
        return sum_by_unit(np.nan_to_num(self.row_counts), self.patches.codes)

    @cached_property
    def _efforts_before_occasions(self) -> Array:
        """Each patch's total effort (variable, patch), on the rows that have a count."""
        counted_efforts = np.where(np.isnan(self.row_counts), 0, self.row_efforts)
        return sum_by_unit(counted_efforts, self.patches.codes)

    @cached_property
    def occasions(self) -> Codes:
        """Each patch's occasion."""
        return self.patches.occasions[self.patches.first_rows]

    @cached_property
    def occasion_multipliers(self) -> Array:
        """What each occasion (variable, occasion) does to the densities. Their mean is 1.

        They are those of a Poisson model of units and occasions, by iterative proportional fitting.
        So they need no distribution, and allow for missed visits.
        """
        occasions = self.occasions
        efforts = self._efforts_before_occasions
        if self.outer_levels:
            innermost_codes = list(self.outer_levels.values())[-1]
            units = innermost_codes[self.patches.first_rows]
        else:
            units = np.zeros_like(occasions)
        counts_by_occasion = sum_by_unit(self.counts, occasions)
        counts_by_unit = sum_by_unit(self.counts, units)

        cycles = _FITTING_CYCLES if occasions.any() else 1
        unit_effects = np.ones(self.counts.shape)
        for _ in range(cycles):
            expected = sum_by_unit(efforts * unit_effects, occasions)
            occasion_effects = safe_ratio(counts_by_occasion, expected)
            expected = sum_by_unit(efforts * np.nan_to_num(occasion_effects)[:, occasions], units)
            unit_effects = safe_ratio(counts_by_unit, expected, 0.0)[:, units]
        multipliers = occasion_effects / np.nanmean(occasion_effects, axis=1, keepdims=True)
        return np.asarray(np.nan_to_num(multipliers, nan=1.0))

    @cached_property
    def efforts(self) -> Array:
        """The count (variable, patch) that is expected at a long-run density of 1."""
        multipliers = self.occasion_multipliers[:, self.occasions]
        return np.asarray(self._efforts_before_occasions * multipliers)

    def log_likelihoods(self, index: int, patches: Codes, densities: Array) -> Array:
        """Return log-likelihoods (density, patch), less the part that no density changes.

        Args:
            index: The variable's index.
            patches: The indices of the patches that are wanted.
            densities: The true densities to try.
        """
        from scipy.special import xlogy

        observed = self.counts[index, patches]
        noise = self.noise[index, patches]
        mean = densities[:, None] * self.efforts[index, patches]
        if index not in self.tweedie:  # A negative binomial, which is Poisson if there is no noise.
            noise = noise + _LEAST_NOISE
            size = 1 / noise
            return np.asarray(xlogy(observed, mean) - (observed + size) * np.log1p(noise * mean))
        dispersion, power = self.tweedie[index]
        dispersion = dispersion[patches] + noise * observed ** (2 - power)
        with np.errstate(divide="ignore", invalid="ignore"):
            data_term = np.where(observed > 0, observed * mean ** (1 - power) / (1 - power), 0.0)
        cumulant = mean ** (2 - power) / (2 - power)
        return np.asarray((data_term - cumulant) / dispersion)

    @cached_property
    def bessel_corrections(self) -> Array:
        """Bessel's correction n/(n - 1) for each outer level, and last for the patches.

        An occasion's multiplier takes up the mean of its n units, and so 1/n of their variance.
        Strata are not a sample, and need none.
        """
        occasion_count = self.occasions.max() + 1
        corrections = []
        for codes in (*self.outer_levels.values(), self.patches.codes):
            unit_of_patch = codes[self.patches.first_rows]
            visit_count = np.unique([unit_of_patch, self.occasions], axis=1).shape[1]
            n = visit_count / occasion_count
            is_strata = codes is self.patches.strata
            if occasion_count > 1 and n > 1 and not is_strata:
                corrections.append(n / (n - 1))
            else:
                corrections.append(1.0)
        return np.array(corrections)

    def outer_covariances(self, weights: Array) -> Array:
        """Return the covariance (batch, level, variable, variable) that each outer level adds.

        Args:
            weights: The patches' weights (batch, patch).
        """
        weighted = weights[:, None, None] * np.stack([self.counts, self.efforts])
        variable_count = len(self.names)
        shape = (len(weights), 1 + len(self.outer_levels), variable_count, variable_count)
        totals = np.zeros(shape)
        for depth, codes in enumerate(self.outer_levels.values(), start=1):
            units = codes[self.patches.first_rows]
            totals[:, depth] = _covariance_among_units(weighted, weights, units)
        return np.diff(totals, axis=1)


def _covariance_among_units(weighted: Array, weights: Array, units: Codes) -> Array:
    """Return the covariance (batch, variable, variable) of the true densities of some units.

    Two patches of one unit have independent errors, so the mean product over such pairs estimates
    the product of the unit's densities, whatever their distribution.

    Args:
        weighted: The counts and the efforts (batch, 2, variable, patch), times the weights.
        weights: The patches' weights (batch, patch).
        units: Each patch's unit.
    """
    sums = sum_by_unit(weighted, units)
    same_patch_products = sum_by_unit(weighted[:, :, :, None] * weighted[:, :, None], units)
    pair_products = sums[:, :, :, None] * sums[:, :, None] - same_patch_products
    has_pairs = pair_products[:, _EFFORTS] > 1e-9 * same_patch_products[:, _EFFORTS]
    unit_weights = sum_by_unit(weights, units)[:, None, None] * has_pairs

    def mean_over_units(values: Array) -> Array:
        return safe_ratio(np.sum(unit_weights * values, axis=-1), unit_weights.sum(axis=-1), 0.0)

    densities = safe_ratio(sums[:, _COUNTS], sums[:, _EFFORTS], 0.0)
    density_products = safe_ratio(pair_products[:, _COUNTS], pair_products[:, _EFFORTS], 0.0)
    first_means = mean_over_units(densities[:, :, None])
    second_means = mean_over_units(densities[:, None])
    return np.asarray(mean_over_units(density_products) - first_means * second_means)


def _noise_within_patches(rows: SurveyRows, effects: Effects) -> Array:
    """Return the squared CV (variable, patch) that comes from clumping and from inner levels."""
    variances = np.diagonal(effects.pooled(rows), axis1=1, axis2=2)
    inner_terms = [term for term in rows.inner_terms if variances[term].any()]
    noise = []
    for index, variable in enumerate(rows.variables):
        is_counted = ~np.isnan(variable.values)
        overdispersion = effects.dispersions[index].value if variable.error == "negbin" else 0.0
        levels = [
            InnerLevel(rows.terms[term].codes, variances[term, index]) for term in inner_terms
        ]
        noise.append(rows.patches.relative_noise(is_counted, overdispersion, levels))
    return np.array(noise)


def _tweedie_dispersions(
    rows: SurveyRows, effects: Effects, efforts: Array
) -> dict[int, Dispersion]:
    """Return the dispersion of each patch's total, for each variable with Tweedie errors."""
    dispersions = {}
    for index, variable in enumerate(rows.variables):
        if variable.error != "tweedie":
            continue
        row_dispersion, power = effects.dispersions[index]
        is_counted = ~np.isnan(variable.values)
        # The rows' variances add up, and each goes as its effort to the power.
        sum_of_powers = sum_by_unit(is_counted * efforts[index] ** power, rows.patches.codes)
        total_effort = sum_by_unit(is_counted * efforts[index], rows.patches.codes)
        patch_dispersion = row_dispersion * safe_ratio(sum_of_powers, total_effort**power, 1.0)
        dispersions[index] = Dispersion(patch_dispersion, power)
    return dispersions


def _outer_levels(rows: SurveyRows, strata: str | None) -> dict[str, Codes]:
    """Return each row's unit at the lasting levels that hold several patches, outermost first."""
    levels = {}
    if strata:
        levels[strata] = rows.strata.codes
    for term in rows.terms:
        holds_patches = term.depth <= rows.patch_depth and term.name != rows.patches.name
        if holds_patches and not term.is_passing:
            levels[term.name] = term.codes
    return levels
