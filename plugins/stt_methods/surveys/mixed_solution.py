"""The mixed model of any survey, as a fit that a finding can use."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from stt_core import InputError, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.fit import POSTERIOR, Effects, PosteriorDraws, Report, SurveyFit, Variables
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey, finest_term
from stt_methods.surveys.mixed_variation import MixedRecipe
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.shape_check import own_means
from stt_methods.surveys.spatial import describe_distribution

_AIC_MARGIN = 4.0  # A model within this many AIC units of the best cannot be set aside.


def _has_lone_unit(rows: SurveyRows) -> bool:
    """Say whether some stratum has only one of the outermost spatial units."""
    spatial_terms = [term for term in rows.terms if term.depth > 0]
    _, first_rows = np.unique(spatial_terms[0].codes, return_index=True)
    units_per_stratum = np.bincount(rows.strata.codes[first_rows])
    return bool((units_per_stratum == 1).any())


@attrs.frozen(eq=False)
class MixedSolution(SurveyFit):
    """A survey of any design, fitted by the general solver.

    Attributes:
        rows: The survey's rows.
        survey: Its mixed model.
        fit: That model's estimates.
        recipe: How those become variation.
        close_rivals: Any other model of the strata's variances that fits about as well.
    """

    rows: SurveyRows
    survey: MixedSurvey
    fit: MixedFit
    recipe: MixedRecipe
    close_rivals: Mapping[str, SurveyFit] = attrs.field(factory=dict)

    @classmethod
    def of(cls, rows: SurveyRows, settings: SurveySettings) -> MixedSolution:
        """Fit the model. Each stratum gets its own variances if AIC rules out common ones."""
        design = (rows.variables, rows.terms, rows.covariates, settings.rows_are_patches)
        survey = MixedSurvey.of(*design, rows.data.source)
        recipe = MixedRecipe.of(survey, settings, rows)
        common = cls(rows, survey, MixedFit(survey.model), recipe)
        if len(rows.strata.labels) == 1:
            return common

        stratified_survey = MixedSurvey.of(*design, rows.data.source, rows.strata.codes)
        stratified_fit = MixedFit(stratified_survey.model, has_lone_unit=_has_lone_unit(rows))
        separate = cls(rows, stratified_survey, stratified_fit, recipe)
        try:
            aic_gain = common._aic - separate._aic
        except InputError:  # One of them did not converge. If that is the first, it will say so.
            return common
        if aic_gain > _AIC_MARGIN:
            return separate
        close_rivals = {}
        if aic_gain >= -_AIC_MARGIN:
            close_rivals["a variance in each stratum"] = separate
        return attrs.evolve(common, close_rivals=close_rivals)

    @property
    def _aic(self) -> float:
        parameter_count = len(self.fit.estimate)
        return 2 * (parameter_count - self.fit.log_likelihood)

    def _numbers_at_points(self, points: Array) -> dict[str, Array]:
        """Return a batch of numbers, from the model's parameters (batch, parameter)."""
        contrasts = [covariate.name for covariate in self.rows.strata.covariates]
        means = np.nan_to_num(self.survey.fixed_effects(points, contrasts))
        means[:, 1:] += means[:, :1]  # The other strata's effects are differences from the first.
        return {"means": means, "covariance": self.survey.covariances(points)}

    def _numbers_at(self, point: Array) -> dict[str, Array]:
        return {name: batch[0] for name, batch in self._numbers_at_points(point[None]).items()}

    @cached_property
    def numbers(self) -> Numbers:
        return self._numbers_at(self.fit.corrected)

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self._complete_recipe.variation(numbers)

    @cached_property
    def _complete_recipe(self) -> MixedRecipe:
        """The recipe, with the patches' own values if its distribution is empirical."""
        if self.recipe.distribution != "empirical":
            return self.recipe
        means = []
        for index in range(len(self.rows.names)):
            means.append(own_means(self.rows, self.effects, index, has_distribution=True))
        return self.recipe.with_own_values(np.array(means), self.rows.patches)

    @cached_property
    def effects(self) -> Effects:
        survey = self.survey
        points = self.fit.corrected[None]
        # The model has only the terms that it can estimate. The rest get a covariance of 0.
        estimated = self.numbers["covariance"]
        estimated_terms = [self._term_index(term.name) for term in survey.terms]
        covariance = np.zeros((len(estimated), len(self.rows.terms), *estimated.shape[2:]))
        covariance[:, estimated_terms] = estimated

        mean, *coefficients = np.nan_to_num(survey.fixed_effects(points, survey.effects)[0])
        dispersions = []
        for dispersion, power in survey.model.dispersions(points):
            dispersions.append(Dispersion(dispersion.item(), power.item()))
        return Effects(
            links=[variable.link for variable in survey.variables],
            mean=mean,
            covariance=covariance,
            dispersions=dispersions,
            coefficients=dict(zip(survey.effects, coefficients, strict=True)),
        )

    def _term_index(self, name: str) -> int:
        """Return a term's index among all the rows' terms."""
        return [term.name for term in self.rows.terms].index(name)

    @property
    def distributions(self) -> Mapping[str, SpatialVariation]:
        if self.recipe.has_model_shape:
            return {}
        return dict.fromkeys(self.rows.names, self.variation(self.numbers))

    @property
    def has_shape(self) -> bool:
        return self.recipe.has_shape

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        return self.close_rivals

    @property
    def draw_method(self) -> str:
        return POSTERIOR

    def posterior(self, count: int, generator: np.random.Generator) -> PosteriorDraws:
        sample = self.fit.draws(count, generator)
        return PosteriorDraws(sample, self._numbers_at_points(sample.draws))

    def numbers_from(self, other: SurveyFit) -> Numbers:
        shape = self.numbers["covariance"].shape
        resampled = other.model.numbers
        covariance = resampled["covariance"]
        has_all_levels = covariance.shape[1:] == shape[1:]
        if not has_all_levels or resampled["means"].shape != self.numbers["means"].shape:
            raise InputError("This resample lacks a level or a stratum.")
        if len(covariance) > shape[0]:  # Its strata have their own variances, unlike this fit's.
            covariance = np.average(covariance, axis=0, weights=self.recipe.shares, keepdims=True)
        return {**resampled, "covariance": np.broadcast_to(covariance, shape)}

    def report(self) -> Report:
        survey = self.survey
        variables = labels.mixed_model_variables(survey, self.fit, self.recipe.shares)
        estimate = self._numbers_at(self.fit.estimate)
        variables |= self._natural_variables(estimate, "natural_")
        if self.recipe.strata:
            variables |= self._stratum_variables(estimate)
        if not survey.model.is_linear:
            variables |= self._natural_variables(self._numbers_at(self.fit.corrected), "corrected_")
        variables["log_likelihood"] = ((), self.fit.log_likelihood - survey.log_jacobian)

        levels = [term.name for term in survey.terms]
        finest_terms = [finest_term(survey.terms, placement) for placement in survey.placements]
        finest = [self._term_index(term.name) for term in finest_terms]
        return Report(variables, levels, finest, self._describe())

    def _describe(self) -> dict[str, Any]:
        """Return what the result records of how the survey was fitted."""
        inputs: dict[str, Any] = {"mixed": True}
        if len(self.survey.model.contrasts) > 0:
            inputs["strata_differ"] = True
        inputs["transform"] = self.recipe.links
        inputs["acts_at"] = self.recipe.acts_at
        inputs["distribution"] = describe_distribution(self.recipe.distribution)
        if self.fit.is_penalised:
            inputs["strata_penalised"] = True
        return inputs

    def _natural_variables(self, numbers: Numbers, prefix: str) -> Variables:
        """Return the natural means over all the strata, and the components within them."""
        all_levels = list(range(len(self.recipe.levels)))
        mean, components = self.recipe.natural_moments(numbers, all_levels)
        return labels.natural_variables({"mean": mean, "covariance": components[1:]}, prefix)

    def _stratum_variables(self, numbers: Numbers) -> Variables:
        """Return each stratum's natural means and variance components."""
        all_levels = list(range(len(self.recipe.levels)))
        # The strata are taken as a batch of surveys that have one stratum each.
        single_stratum = attrs.evolve(self.recipe, shares=np.ones(1))
        batch = {name: values[:, None] for name, values in numbers.items()}
        means, components = single_stratum.natural_moments(batch, all_levels)
        variances = np.diagonal(components[:, 1:], axis1=2, axis2=3).swapaxes(0, 1)
        return {
            "stratum_mean": (("stratum", "variable"), means),
            "stratum_variance": (("level", "stratum", "variable"), variances),
        }
