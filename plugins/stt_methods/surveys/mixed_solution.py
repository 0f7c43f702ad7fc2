"""The mixed model of any survey, as a fit that a finding can use."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import attrs
import numpy as np

from stt_core import InputError, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys import labels
from stt_methods.surveys.fit import POSTERIOR, Drawn, Effects, Report, SurveyFit, Variables
from stt_methods.surveys.mixed.families import Dispersion
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.survey import MixedSurvey, finest_term
from stt_methods.surveys.mixed_variation import MixedRecipe, recipe_for
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.shape_check import own_means
from stt_methods.surveys.spatial import describe_distribution

_SUPPORTED = 4.0  # A model within this many AIC units of the best cannot be set aside.


def _has_lone_unit(rows: SurveyRows) -> bool:
    """Say whether some stratum has only one of the outermost spatial units."""
    outermost = next(term for term in rows.terms if term.depth > 0)
    first_rows = np.unique(outermost.codes, return_index=True)[1]
    return bool((np.bincount(rows.strata.codes[first_rows]) == 1).any())


@attrs.frozen(eq=False)
class MixedSolution(SurveyFit):
    """``others`` has any model of the strata's variances that fits about as well."""

    rows: SurveyRows
    survey: MixedSurvey
    fit: MixedFit
    recipe: MixedRecipe
    others: Mapping[str, SurveyFit] = attrs.field(factory=dict)

    @classmethod
    def of(cls, rows: SurveyRows, settings: SurveySettings) -> MixedSolution:
        """Fit the model. Strata get their own variances if AIC sets aside one set for them all."""
        shared = rows.variables, rows.terms, rows.covariates, settings.rows_are_patches
        alike = MixedSurvey.of(*shared, rows.data.source)
        recipe = recipe_for(alike, settings, rows)
        common = cls(rows, alike, MixedFit(alike.model), recipe)
        if len(rows.strata.labels) == 1:
            return common
        apart = MixedSurvey.of(*shared, rows.data.source, rows.strata.codes)
        separate = cls(
            rows, apart, MixedFit(apart.model, has_lone_unit=_has_lone_unit(rows)), recipe
        )
        try:
            gain = common._aic - separate._aic
        except InputError:  # One of them did not converge. If that is the first, it will say so.
            return common
        if gain > _SUPPORTED:
            return separate
        if gain >= -_SUPPORTED:
            rivals = {"a variance in each stratum": separate}
        else:
            rivals = {}
        return attrs.evolve(common, others=rivals)

    @property
    def _aic(self) -> float:
        return 2 * (len(self.fit.estimate) - self.fit.log_likelihood)

    def _numbers_at(self, points: Array) -> dict[str, Array]:
        strata = [one.name for one in self.rows.strata.covariates]
        means = np.nan_to_num(self.survey.fixed_effects(points, strata))
        means[:, 1:] += means[:, :1]
        return {"means": means, "covariance": self.survey.covariances(points)}

    @cached_property
    def numbers(self) -> Numbers:
        return {name: one[0] for name, one in self._numbers_at(self.fit.corrected[None]).items()}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self._recipe.variation(numbers)

    @cached_property
    def _recipe(self) -> MixedRecipe:
        if self.recipe.distribution != "empirical":
            return self.recipe
        means = [own_means(self.rows, self.effects, at, True) for at in range(len(self.rows.names))]
        return self.recipe.with_own_values(np.array(means), self.rows.patches)

    @cached_property
    def effects(self) -> Effects:
        survey = self.survey
        point = self.fit.corrected[None]
        own = self.numbers["covariance"]
        covariance = np.zeros((len(own), len(self.rows.terms), *own.shape[2:]))
        covariance[:, [self._place(term.name) for term in survey.terms]] = own
        mean, *coefficients = np.nan_to_num(survey.fixed_effects(point, survey.effects)[0])
        return Effects(
            [one.link for one in survey.variables],
            mean,
            covariance,
            [Dispersion(phi.item(), p.item()) for phi, p in survey.model.dispersions(point)],
            dict(zip(survey.effects, coefficients, strict=True)),
        )

    def _place(self, term: str) -> int:
        return [one.name for one in self.rows.terms].index(term)

    @property
    def laws(self) -> Mapping[str, SpatialVariation]:
        if self.recipe.has_own_shape:
            return {}
        return dict.fromkeys(self.rows.names, self.variation(self.numbers))

    @property
    def has_shape(self) -> bool:
        return self.recipe.has_shape

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        return self.others

    @property
    def draw_method(self) -> str:
        return POSTERIOR

    def posterior(self, count: int, generator: np.random.Generator) -> Drawn:
        sample = self.fit.draws(count, generator)
        return Drawn(sample, self._numbers_at(sample.draws))

    def numbers_from(self, other: SurveyFit) -> Numbers:
        shape = self.numbers["covariance"].shape
        numbers = other.model.numbers
        own = numbers["covariance"]
        if own.shape[1:] != shape[1:] or numbers["means"].shape != self.numbers["means"].shape:
            raise InputError("This resample lacks a level or a stratum.")
        if len(own) > shape[0]:  # Its strata have their own variances, and this fit's do not.
            own = np.average(own, 0, self.recipe.shares, keepdims=True)
        return {**numbers, "covariance": np.broadcast_to(own, shape)}

    def report(self) -> Report:
        survey = self.survey
        recipe = self.recipe
        variables = labels.mixed_model(survey, self.fit, recipe.shares)
        variables |= self._on_natural_scales(self.fit.estimate, "natural_")
        if not survey.model.is_linear:
            variables |= self._on_natural_scales(self.fit.corrected, "corrected_")
        variables["log_likelihood"] = (), self.fit.log_likelihood - survey.log_jacobian
        inputs = {
            "mixed": True,
            **({"strata_differ": True} if len(survey.model.contrasts) else {}),
            "transform": recipe.links,
            "acts_at": recipe.acts_at,
            "distribution": describe_distribution(recipe.distribution),
        }
        if self.fit.is_penalised:
            inputs["strata_penalised"] = True
        finest = [self._place(finest_term(survey.terms, one).name) for one in survey.placed]
        return Report(variables, [term.name for term in survey.terms], finest, inputs)

    def _on_natural_scales(self, point: Array, prefix: str) -> Variables:
        numbers = {name: one[0] for name, one in self._numbers_at(point[None]).items()}
        order = list(range(len(self.recipe.levels)))
        mean, parts = self.recipe.natural(numbers, order)
        found = labels.natural({"mean": mean, "covariance": parts[1:]}, prefix)
        if self.recipe.strata and prefix == "natural_":
            alone = attrs.evolve(self.recipe, shares=np.ones(1))
            means, parts = alone.natural({k: v[:, None] for k, v in numbers.items()}, order)
            found["stratum_mean"] = ("stratum", "variable"), means
            variances = np.diagonal(parts[:, 1:], 0, 2, 3).swapaxes(0, 1)
            found["stratum_variance"] = ("level", "stratum", "variable"), variances
        return found
