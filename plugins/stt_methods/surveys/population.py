"""A population with nested variation, and simulated surveys of it. Plans and checks both use it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, Joint, Simulated, SpatialVariation
from stt_core.toolkit.distributions import Array, WeightedPatches, sobol_sets
from stt_methods.numerics.random_effects import RandomEffects
from stt_methods.surveys.fit import Effects
from stt_methods.surveys.links import natural_mean, natural_moments
from stt_methods.surveys.mixed.families import FAMILIES
from stt_methods.surveys.patches import sum_by_unit
from stt_methods.surveys.rows import SurveyRows, read_rows
from stt_methods.surveys.scores import Quantiles, grouped_components
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.transforms import transform_slope

_MOST_UNITS_WITH_POSITIONS = 3000
_POINTS_IN_TRUTH = 2**16


class SimulatedRows(NamedTuple):
    """Simulated values, each with the shape (variable, *batch, row).

    Attributes:
        observed: What the survey would record.
        true: The true value of each row's patch.
    """

    observed: Array
    true: Array


class _Expectations(NamedTuple):
    """Simulated values before any counting error, with an array (*batch, row) for each variable.

    Attributes:
        patch_values: The true value of each row's patch.
        row_means: The same, with the adjustments and the variation within the patch.
    """

    patch_values: list[Array]
    row_means: list[Array]


class _EffectScale(NamedTuple):
    """How effects on a variable's link scale apply to values from another distribution.

    Attributes:
        multiplies: Whether they multiply the values. Otherwise they are added.
        slope: What takes an effect from the link scale to logs, or else to natural values.
        occasion_variance: The variance of the occasions' effects, on the link scale.
        inner_variance: The variance within a patch, on the link scale.
    """

    multiplies: bool
    slope: float
    occasion_variance: float
    inner_variance: float

    def apply(self, values: Array, effects: Array, variance: float) -> Array:
        """Apply effects that have this variance on the link scale, leaving the mean as it is."""
        effects = self.slope * effects
        if self.multiplies:
            return np.asarray(values * np.exp(effects - self.slope**2 * variance / 2))
        return values + effects


@attrs.frozen(eq=False)
class Population:
    """A mixed model as the truth. Its patches may have another distribution than the model's.

    Attributes:
        effects: The mixed model.
        variation: The variation among the patches.
        distributions: Each variable's distribution among the patches, unless all are the model's
            own. The occasions, the adjustments and the levels within a patch then multiply its
            value, or add to it if it can be negative.
    """

    effects: Effects
    variation: SpatialVariation
    distributions: Mapping[str, SpatialVariation]

    def survey(
        self, settings: SurveySettings, table: pd.DataFrame, generator: np.random.Generator
    ) -> Simulated:
        """Simulate new columns of values for a table's layout. A cell that is empty stays so."""
        rows = read_rows(table, settings)

        def in_table_order(values: Array | None) -> Array:
            column = np.full(len(table), np.nan)
            column[rows.data.positions] = values
            return column

        simulated = self.simulate(rows, generator)
        observed = {}
        true = {}
        for index, column in enumerate(settings.values.values()):
            observed[column] = in_table_order(simulated.observed[index])
            true[column] = in_table_order(simulated.true[index])
        for variable, values in zip(rows.variables, simulated.observed, strict=True):
            if variable.name in settings.se:  # The errors keep their size on the link scale.
                slopes = transform_slope(in_table_order(values), variable.link)
                observed[settings.se[variable.name]] = in_table_order(variable.size) / slopes
        return Simulated(observed, true, self._simulated_variation)

    def simulate(
        self, rows: SurveyRows, generator: np.random.Generator, batch: tuple[int, ...] = ()
    ) -> SimulatedRows:
        """Simulate a survey of these rows, or an array of surveys with the shape ``batch``."""
        occasion_effects = self._draw_effects(rows, rows.occasion_terms, generator, batch)
        row_effects = self._draw_row_effects(rows, generator, batch)
        draw_patches = (
            self._draw_from_distributions if self.distributions else self._draw_from_model
        )
        expectations = draw_patches(rows, occasion_effects, row_effects, generator, batch)
        observed = []
        for index, variable in enumerate(rows.variables):
            values = expectations.row_means[index]
            if variable.error and variable.size is not None:
                dispersion = self.effects.dispersions[index]
                values = FAMILIES[variable.error].draw(values, variable.size, dispersion, generator)
            observed.append(np.where(np.isnan(variable.values), np.nan, values))
        observed_values, true_values = np.array([observed, expectations.patch_values])
        return SimulatedRows(observed_values, true_values)

    def _draw_row_effects(
        self, rows: SurveyRows, generator: np.random.Generator, batch: tuple[int, ...]
    ) -> Array:
        """Draw what sets each row apart from its patch (*batch, variable, row), on link scales.

        That is the levels within the patch, the adjustments, and any errors of known size.
        """
        row_effects = self._draw_effects(rows, rows.inner_terms, generator, batch)
        row_effects += self.effects.adjustment_part(rows)
        for index, variable in enumerate(rows.variables):
            if not variable.error and variable.size is not None:  # The sizes are standard errors.
                shape = (*batch, len(rows.data))
                errors = generator.normal(0, np.nan_to_num(variable.size), shape)
                row_effects[..., index, :] += errors
        return row_effects

    def _draw_effects(
        self,
        rows: SurveyRows,
        terms: Sequence[int],
        generator: np.random.Generator,
        batch: tuple[int, ...],
    ) -> Array:
        """Draw and add up the effects (*batch, variable, row) of the terms with these indices."""
        variable_count = len(rows.variables)
        total = np.zeros((*batch, variable_count, len(rows.data)))
        for term in terms:
            covariance_by_stratum = self.effects.covariance[:, term]
            if not covariance_by_stratum.any():
                continue
            codes = rows.terms[term].codes
            scores = generator.standard_normal((*batch, variable_count, codes.max() + 1))
            if term == 0:
                correlation = self._outermost_correlation(rows)
                if correlation is not None:
                    scores = scores @ np.linalg.cholesky(correlation).T
            for stratum, covariance in enumerate(covariance_by_stratum):
                sd = np.sqrt(np.diag(covariance))
                factor = sd[:, None] * _correlation_factor(covariance)
                effects = (factor @ scores)[..., codes]
                if len(covariance_by_stratum) > 1:
                    is_in_stratum = rows.strata.codes == stratum
                    effects = effects * is_in_stratum
                total += effects
        return total

    def _outermost_correlation(self, rows: SurveyRows) -> Array | None:
        """Return the correlation matrix of the outermost units, if they have positions."""
        from scipy.spatial.distance import cdist

        if self.effects.autocorrelation is None or rows.positions is None:
            return None
        if rows.outermost_units > _MOST_UNITS_WITH_POSITIONS:
            raise InputError(
                f"A plan with position takes up to {_MOST_UNITS_WITH_POSITIONS} outermost units."
            )
        correlation_range, nugget = self.effects.autocorrelation
        codes = rows.terms[0].codes
        centres = (sum_by_unit(rows.positions.T, codes) / np.bincount(codes)).T
        correlation = (1 - nugget) * np.exp(-cdist(centres, centres) / correlation_range)
        np.fill_diagonal(correlation, 1 + 1e-9)  # A little above 1, to stay positive definite.
        return np.asarray(correlation)

    def _draw_from_model(
        self,
        rows: SurveyRows,
        occasion_effects: Array,
        row_effects: Array,
        generator: np.random.Generator,
        batch: tuple[int, ...],
    ) -> _Expectations:
        """Draw patches that are normal on the link scales."""
        patch_predictors = self._draw_effects(rows, rows.spatial_terms, generator, batch)
        patch_predictors += occasion_effects + self.effects.fixed_part(rows.strata.covariates)
        row_predictors = patch_predictors + row_effects
        inner_variances = self.effects.variances(rows.inner_terms, rows)
        no_variance = np.zeros(())
        patch_values = []
        row_means = []
        for index, link in enumerate(self.effects.links):
            patch_predictor = patch_predictors[..., index, :]
            patch_values.append(natural_mean(patch_predictor, inner_variances[index], link))
            row_means.append(natural_mean(row_predictors[..., index, :], no_variance, link))
        return _Expectations(patch_values, row_means)

    def _draw_from_distributions(
        self,
        rows: SurveyRows,
        occasion_effects: Array,
        row_effects: Array,
        generator: np.random.Generator,
        batch: tuple[int, ...],
    ) -> _Expectations:
        """Draw patches from ``distributions``, and apply the effects of occasions and rows."""
        scores = self._draw_patch_scores(rows, generator, batch)
        patch_values = []
        row_means = []
        for index, scale in enumerate(self._effect_scales(rows)):
            values = self._quantiles.values_at(index, scores[..., index])
            values = scale.apply(values, occasion_effects[..., index, :], scale.occasion_variance)
            patch_values.append(values)
            row_means.append(scale.apply(values, row_effects[..., index, :], scale.inner_variance))
        return _Expectations(patch_values, row_means)

    def _effect_scales(self, rows: SurveyRows) -> list[_EffectScale]:
        """Find how the model's effects apply to each variable, to add the same natural variance."""
        pooled = self.effects.pooled(rows)
        groups = [rows.spatial_terms, rows.occasion_terms, rows.inner_terms]
        link_components = np.array([pooled[terms].sum(axis=0) for terms in groups])
        means, natural_components = natural_moments(
            self.effects.mean, np.cumsum(link_components, axis=0), self.effects.links
        )
        scales = []
        for index, mean in enumerate(means):
            # The first group is the patches' own variation, to which the other two add.
            spatial_variance = natural_components[0, index, index]
            added_variance = natural_components[1:, index, index].sum()
            link_variances = link_components[1:, index, index]
            lowest_value = self._quantiles.table[index, 0]
            multiplies = lowest_value >= 0 and mean > 0
            if multiplies:
                added_variance = np.log1p(added_variance / (mean**2 + spatial_variance))
            slope = np.sqrt(added_variance / link_variances.sum()) if link_variances.any() else 1.0
            occasion_variance, inner_variance = link_variances
            scales.append(_EffectScale(multiplies, slope, occasion_variance, inner_variance))
        return scales

    @cached_property
    def _quantiles(self) -> Quantiles:
        return Quantiles.of(self.distributions)

    @cached_property
    def _score_effects(self) -> RandomEffects:
        """The random effects on the patches' normal scores, at each level of ``variation``."""
        groups = [[level] for level in self.variation.levels]
        return self._quantiles.score_effects(grouped_components(self.variation, groups))

    def _draw_patch_scores(
        self, rows: SurveyRows, generator: np.random.Generator, batch: tuple[int, ...]
    ) -> Array:
        """Draw the patches' standard normal scores (*batch, row, variable)."""
        codes = {term.name: term.codes for term in rows.terms}
        levels = self.variation.levels
        has_strata = levels[0] not in codes
        if not has_strata:
            units = [codes[level] for level in levels]
            correlation = self._outermost_correlation(rows)
            return self._score_effects.scores(units, generator, batch, correlation)
        strata_factor, *other_factors = self._score_effects.factors
        units = [codes[level] for level in levels[1:]]
        scores = RandomEffects(np.array(other_factors)).scores(units, generator, batch)
        return self._with_strata(scores, rows, (strata_factor**2).sum(axis=1))

    def _with_strata(self, scores: Array, rows: SurveyRows, strata_variance: Array) -> Array:
        """Add the strata's means to scores, and make the sums standard normal again.

        The strata keep the order of their fitted means.

        Args:
            scores: The variation within strata (*batch, row, variable).
            rows: The survey.
            strata_variance: The part of each variable's scores' variance that is among strata.
        """
        from scipy.special import ndtr, ndtri

        strata = rows.strata
        means = self.effects.fixed_part(strata.indicators).T
        means = means - strata.shares @ means
        means *= np.sqrt(strata_variance / np.maximum(strata.shares @ means**2, 1e-300))
        # The sums are a mixture of normals, one for each stratum.
        deviations = (scores + means[strata.codes])[..., None, :] - means
        sd_within = np.sqrt(np.maximum(1 - strata_variance, 1e-12))
        probabilities = strata.shares @ ndtr(deviations / sd_within)
        return np.asarray(ndtri(probabilities.clip(1e-12, 1 - 1e-12)))

    @cached_property
    def _simulated_variation(self) -> SpatialVariation | None:
        """The joint distribution that is simulated, where it is not quite ``variation``.

        Several distributions depend on each other through their scores, nearly as estimated.
        """
        from scipy.special import ndtri

        if len(self.distributions) < 2 or self.variation.seen_by("") is not self.variation:
            return None
        (uniforms,) = sobol_sets(
            1, _POINTS_IN_TRUTH, len(self.distributions), np.random.default_rng(0)
        )
        factors = self._score_effects.factors
        total_covariance = (factors @ factors.mT).sum(axis=0)
        scores = _correlation_factor(total_covariance) @ ndtri(uniforms).T
        values = {}
        for index, name in enumerate(self.distributions):
            values[name] = self._quantiles.values_at(index, scores[index])
        weights = np.full(len(uniforms), 1 / len(uniforms))
        return Joint([WeightedPatches(values, weights)])


def _correlation_factor(covariance: Array) -> Array:
    """Return the matrix that gives independent standard normals this covariance's correlations."""
    return np.asarray(RandomEffects.of(covariance[None]).factors[0])
