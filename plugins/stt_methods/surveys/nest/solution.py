"""A plain nest, as a fit that a finding can use.

With no transform, its estimates are moments, which assume no shape. If the values are skewed, the
normal model cannot say how well those are known. So its units are resampled, and the intervals also
span the model on a scale where the patches are about normal.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core import Check, Gamma, InputError, LocalModel, Lognormal, Normal, SpatialVariation
from stt_core.toolkit.distributions import Array, Family, distribution_with_moments
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers, heavy_tail_warnings
from stt_methods.surveys.fit import POSTERIOR, Effects, PosteriorDraws, Report, SurveyFit
from stt_methods.surveys.links import CUBE_ROOT
from stt_methods.surveys.mixed.families import LARGEST_SIZE, Dispersion
from stt_methods.surveys.nest.defaults import (
    formula_to_measure,
    implied_distributions,
    working_scale,
)
from stt_methods.surveys.nest.fit import NestFit, without_negative_variances
from stt_methods.surveys.nest.joint import NestedModel
from stt_methods.surveys.nest.pivots import pivotal_draws
from stt_methods.surveys.nest.report import report
from stt_methods.surveys.nest.scaled import ScaledSurvey
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.nest.tree import first_rows, run_lengths, run_sums
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import ActsAt, Recipe

# The distribution of a variable that is normal on each scale.
_FAMILY_IF_NORMAL_ON: dict[str | None, Family] = {None: Normal, "log": Lognormal}
_FEWEST_UNITS_TO_RESAMPLE = 3
_LARGEST_FALL_IN_MEAN = 1000  # A positive variable's drawn mean is at most so many times too small.
_PIVOTS = (
    "generalised pivots (Weerahandi 1993), and the restricted likelihood of an exponential "
    "correlation with distance (Vecchia 1988)"
)


@attrs.frozen(eq=False)
class NestSolution(SurveyFit):
    """The fit of a plain nest. ``SurveyFit`` describes the members that it overrides."""

    fit: NestFit

    @classmethod
    def of(
        cls, rows: SurveyRows, settings: SurveySettings, model: LocalModel | None
    ) -> NestSolution:
        """Estimate every component. A measured covariance may use the model."""
        scaled = ScaledSurvey.of(rows, settings.method, settings.rows_are_patches)
        recipe = recipe_for(scaled, settings, model)
        parameters = model.values if model else {}
        return cls(NestFit.of(scaled, recipe, parameters))

    @property
    def numbers(self) -> Numbers:
        return self.fit.numbers

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if self.fit.recipe.distribution == "empirical":
            numbers = {**numbers, "unit_means": self._patch_means, **self._outer_units(numbers)}
        return self.fit.recipe.variation(numbers)

    @cached_property
    def _patch_means(self) -> Array:
        """Means (variable, unit) where the nonlinearity acts; NaN where one was not measured."""
        scaled = self.fit.scaled
        recipe = self.fit.recipe
        survey = scaled.survey
        level = recipe.spatial_levels - 1
        patch_means = np.full((len(recipe.names), survey.unit_count(level)), np.nan)
        for index, (name, values) in enumerate(survey.data.values.items()):
            rows, means = survey.unit_means(values, level)
            if name in scaled.errors:
                effort_where_counted = np.where(np.isnan(values), np.nan, scaled.effort)
                means = means / survey.unit_means(effort_where_counted, level).means
            patch_means[index, survey.codes[level][rows]] = means
        if recipe.distribution == "empirical" and np.isnan(patch_means).any():
            raise InputError(
                f"An empirical distribution needs every value on every {survey.levels[level]}. "
                "Name a distribution instead."
            )
        return patch_means

    def _outer_units(self, numbers: Numbers) -> Numbers:
        """Return the means and weights at each outer level, if a process may act there."""
        survey = self.fit.scaled.survey
        recipe = self.fit.recipe
        if not isinstance(recipe.acts_at, Mapping):
            return {}
        patch_level = recipe.spatial_levels - 1
        patch_rows = first_rows(survey.codes[patch_level])
        outer_numbers = {}
        for level in range(patch_level):
            name = survey.levels[level]
            first_patches = first_rows(survey.codes[level][patch_rows])
            sums = run_sums(self._patch_means, first_patches)
            outer_numbers[f"unit_means {name}"] = sums / run_lengths(first_patches, len(patch_rows))
            outer_numbers[f"weights {name}"] = numbers["weights"][..., first_patches]
        return outer_numbers

    @cached_property
    def effects(self) -> Effects:
        fit = self.fit
        if fit.joint:
            mean, covariance = fit.joint.on_links(fit.joint.fit.corrected)
        else:
            estimates = fit.corrected(fit.reported)
            mean = np.array([estimate.mean[0] for estimate in estimates.values()])
            covariance = fit.scaled.survey_covariance(estimates)
        dispersions = []
        for name, estimate in fit.estimates.items():
            overdispersion = fit.scaled.overdispersion(name, estimate) or 0
            dispersions.append(Dispersion(max(overdispersion, 1 / LARGEST_SIZE), 2.0))
        links = list(fit.scaled.transforms.values())
        return Effects(
            links, mean, covariance[None], dispersions, autocorrelation=self._range_and_nugget()
        )

    def _range_and_nugget(self) -> tuple[float, float] | None:
        """Return their means over the variables whose autocorrelation was fitted, if any was."""
        estimates = []
        for squares in self.fit.mean_squares.values():
            grid = squares.autocorrelation
            if grid is not None:
                estimates.append([grid.median_range, grid.median_nugget])
        if not estimates:
            return None
        correlation_range, nugget = np.mean(estimates, axis=0)
        return correlation_range, nugget

    @property
    def distributions(self) -> Mapping[str, SpatialVariation]:
        recipe = self.fit.recipe
        if recipe.distribution is None and not self._is_skewed:
            return {}
        variation = self.variation(self.numbers)
        if recipe.distribution is None:
            laws = {}
            for name, link in self._normal_scales.items():
                family = _FAMILY_IF_NORMAL_ON.get(link, Gamma)
                mean = variation.mean_of(name)
                variance = variation.covariance_of(name, name)
                laws[name] = distribution_with_moments(family, name, mean, variance)
            return laws
        links = self.fit.scaled.transforms
        if all(self._has_models_distribution(name, link) for name, link in links.items()):
            return {}
        return dict.fromkeys(links, variation)

    def _has_models_distribution(self, name: str, link: str | None) -> bool:
        """Say whether a variable's named distribution is the one that its link implies."""
        if link not in _FAMILY_IF_NORMAL_ON:
            return False
        return self.fit.recipe.family_of(name) is _FAMILY_IF_NORMAL_ON[link]

    @property
    def has_shape(self) -> bool:
        return self.fit.recipe.distribution is not None

    def report(self) -> Report:
        return report(self.fit)

    def within(self, merged: int) -> NestSolution:
        scaled = self.fit.scaled
        levels = scaled.survey.levels[merged:]
        survey = Survey(scaled.survey.data, levels, scaled.survey.codes[merged:])
        scaled = attrs.evolve(scaled, survey=survey, count_levels=scaled.count_levels - merged)
        recipe = attrs.evolve(self.fit.recipe, levels=levels)
        return NestSolution(NestFit.of(scaled, recipe, self.fit.parameters))

    @cached_property
    def _normal_scales(self) -> dict[str, str | None]:
        """Each variable's transform or, with none, the scale where its patches are about normal."""
        scaled = self.fit.scaled
        recipe = self.fit.recipe
        scales = dict(scaled.transforms)
        for name, link in scaled.transforms.items():
            if not link:
                patch_level = recipe.spatial_levels - 1
                scales[name] = working_scale(scaled, name, patch_level, recipe.normal_scale(name))
        return scales

    @property
    def _is_skewed(self) -> bool:
        """Whether some variable would be more nearly normal on another scale."""
        return self._normal_scales != self.fit.scaled.transforms

    @property
    def _can_be_resampled(self) -> bool:
        scaled = self.fit.scaled
        return scaled.positions is None and scaled.survey.unit_count(0) >= _FEWEST_UNITS_TO_RESAMPLE

    @cached_property
    def transformed(self) -> NestSolution:
        """The same survey, fitted on scales where its patches are about normal."""
        if not self._is_skewed:
            return self
        scaled = attrs.evolve(self.fit.scaled, transforms=self._normal_scales)
        return NestSolution(NestFit.of(scaled, self.fit.recipe, self.fit.parameters))

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        if not self._is_skewed or self.fit.recipe.measured or not self.fit.all_vary:
            return {}
        transforms = self.fit.scaled.transforms
        is_rescaled = [link != transforms[name] for name, link in self._normal_scales.items()]
        # No scale makes empty patches normal.
        if self._can_be_resampled and (self._patch_means[is_rescaled] == 0).any():
            return {}
        if CUBE_ROOT in self._normal_scales.values():
            return {"normal cube roots": self.transformed}
        return {"normal logs": self.transformed}

    @property
    def draw_method(self) -> str:
        if self.fit.scaled.positions is not None:
            return _PIVOTS
        # The model says nothing of the covariance of a function.
        lacks_model = self.fit.recipe.measured or not self.fit.all_vary
        if lacks_model or (self._is_skewed and self._can_be_resampled):
            return ""
        return POSTERIOR

    def posterior(self, count: int, generator: np.random.Generator) -> PosteriorDraws | None:
        fit = self.fit
        if fit.scaled.positions is not None:
            return None
        model = fit.joint
        if model is None:
            model = NestedModel.of(fit.scaled, fit.corrected(fit.estimates))
        sample = model.fit.draws(count, generator)
        means, covariance = model.natural(sample.draws)
        return PosteriorDraws(sample, self._as_numbers(means, covariance))

    def draw(self, count: int, generator: np.random.Generator) -> Numbers:
        fit = self.fit
        estimates = fit.corrected(fit.estimates)
        means, covariance = pivotal_draws(
            fit.scaled, estimates, fit.mean_squares, fit.recipe.spatial_levels, count, generator
        )
        return self._as_numbers(means, covariance)

    def _as_numbers(self, means: Array, covariance: Array) -> dict[str, Array]:
        """Hold draws within what is possible, and add all else that the variation needs."""
        is_positive = [np.nanmin(values) >= 0 for values in self.fit.scaled.densities.values()]
        lowest = np.where(is_positive, self.numbers["mean"] / _LARGEST_FALL_IN_MEAN, -np.inf)
        numbers = {
            "mean": np.maximum(means, lowest),
            "covariance": without_negative_variances(covariance),
        }
        if self.fit.recipe.distribution == "empirical":
            numbers["weights"] = np.tile(self.numbers["weights"], (len(means), 1))
        return numbers

    def refit(self, counts: Array, earlier: Values) -> Numbers:
        return self.fit.refit(counts, earlier)

    def resampling_warnings(self) -> Iterator[str]:
        names = self.fit.recipe.names
        for name, means in zip(names, self._patch_means, strict=True):
            yield from heavy_tail_warnings(name, means[~np.isnan(means)])
        if self.fit.joint:
            variables = " and ".join(names)
            yield Check.failed(
                "Draws",
                f"Resamples fit {variables} one at a time, and are only shifted to their "
                "joint estimate, so the intervals may be too narrow. With no interval_method, and "
                "no other step on its table, the survey has joint draws.",
            )


def recipe_for(scaled: ScaledSurvey, settings: SurveySettings, model: LocalModel | None) -> Recipe:
    """Return how a plain nest's numbers become variation, with the defaults that counts have.

    Args:
        scaled: The survey.
        settings: The user's choices.
        model: The model whose processes a measured covariance may name.
    """
    levels = scaled.survey.levels
    acts_at = settings.acts_at
    distribution = settings.distribution
    all_are_counts = settings.errors.keys() == settings.values.keys()
    if all_are_counts:
        distribution = distribution or Lognormal
        acts_at = _acts_at_for_counts(settings, row_level=levels[-1])
    elif isinstance(distribution, Mapping):
        for_counts = dict.fromkeys(settings.errors, Lognormal)
        distribution = {**for_counts, **distribution}
    elif settings.errors and distribution is None:
        distribution = implied_distributions(scaled)
    measured = [
        (formula_to_measure(model, function, partner), partner)
        for function, partner in settings.measured
    ]
    return Recipe(tuple(settings.values), levels, acts_at, distribution, measured)


def _acts_at_for_counts(settings: SurveySettings, row_level: str) -> ActsAt:
    """Return where processes act if every variable is a count: by default, the innermost level."""
    if isinstance(settings.acts_at, Mapping):
        levels = dict(settings.acts_at)
        for process, level in settings.acts_at.items():
            if level == "residual":
                levels[process] = row_level
        return levels
    if settings.rows_are_patches:
        return row_level
    return settings.acts_at or settings.nest[-1]
