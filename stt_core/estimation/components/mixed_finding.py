"""What a mixed model of a survey says about spatial variation, and how well it says it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core.estimation.components import labels
from stt_core.estimation.components.mixed_reading import SurveyRows, read_rows, recipe_for
from stt_core.estimation.components.mixed_variation import MixedRecipe
from stt_core.estimation.components.settings import SurveySettings
from stt_core.estimation.components.spatial import describe_distribution
from stt_core.estimation.mixed.checks import (
    crossing,
    explanations,
    mean_misfit,
    misfit_words,
    patchy_pairs,
    warnings_about,
)
from stt_core.estimation.mixed.fit import MixedFit
from stt_core.estimation.mixed.posterior import DRAW_METHOD, FOR_COUNTS, Posterior
from stt_core.estimation.mixed.prediction import fitted_means, simulate_rows
from stt_core.estimation.mixed.survey import MixedSurvey
from stt_core.interfaces import Declaration, Finding, Numbers, Simulated, SpatialVariation
from stt_core.quantities import Array
from stt_core.references import cited_in
from stt_core.result import make_result


@attrs.frozen(eq=False)
class MixedFinding(Finding):
    """A fitted mixed model."""

    settings: SurveySettings
    rows: SurveyRows
    survey: MixedSurvey
    fit: MixedFit
    recipe: MixedRecipe
    units: tuple[str, ...]

    vectorised = True

    @classmethod
    def of(cls, table: pd.DataFrame, settings: SurveySettings) -> MixedFinding:
        """Set up the model. It is fitted when its numbers are first wanted."""
        rows = read_rows(table, settings)
        survey = MixedSurvey.of(
            rows.variables, rows.terms, rows.covariates, settings.rows_are_patches, rows.data.source
        )
        recipe = recipe_for(survey, settings, rows.strata.shares)
        units = [settings.strata, settings.nest[0]] if settings.nest else [settings.occasion]
        return cls(
            settings, rows, survey, MixedFit(survey.model), recipe, tuple(filter(None, units))
        )

    def _numbers_at(self, points: Array) -> dict[str, Array]:
        effects = self.survey.fixed_effects(
            points, [one.name for one in self.rows.strata.covariates]
        )
        means = np.nan_to_num(effects)
        means[:, 1:] += means[:, :1]
        return {"means": means, "covariance": self.survey.covariances(points)}

    @cached_property
    def numbers(self) -> Numbers:  # type: ignore[override]
        return {name: one[0] for name, one in self._numbers_at(self.fit.corrected[None]).items()}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        return self.recipe.variation(numbers)

    @property
    def draw_method(self) -> str:
        return DRAW_METHOD

    def prepared(self, count: int, generator: np.random.Generator) -> Finding:
        drawn = self.fit.draws(count, generator)
        return Posterior(self, drawn, self._numbers_at(drawn.draws))

    def draw(self, count: int, generator: np.random.Generator, earlier: Any) -> Numbers:
        return self.prepared(count, generator).draw(count, generator, earlier)

    def declaration(self) -> Declaration:
        settings = self.settings
        return Declaration(nest=settings.nest, occasion=settings.occasion, strata=settings.strata)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        rows, chosen = read_rows(table, self.settings), self.recipe.patch_levels
        drawn = simulate_rows(
            self.survey,
            self.fit.corrected,
            rows.variables,
            rows.terms,
            rows.covariates,
            chosen,
            generator,
        )
        columns = np.full((2, len(rows.variables), len(table)), np.nan)
        columns[..., rows.data.positions] = drawn
        observed, true = (
            dict(zip(self.settings.values.values(), one, strict=True)) for one in columns
        )
        return Simulated(observed, true)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        variances = np.diag(self.numbers["covariance"].sum(axis=0))
        each = zip(self.survey.variables, variances, strict=True)
        yield from patchy_pairs({one.name: own for one, own in each if one.link == "log"})
        if resampled and (occasion := self.settings.occasion):
            yield (
                f"Every resample has the same {occasion} labels, so the intervals leave out the "
                "uncertainty from those, and are too narrow. Leave out interval_method and units."
            )

    @cached_property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        survey, recipe, estimate = self.survey, self.recipe, self.fit.estimate
        variables = labels.mixed_model(survey, self.fit) | self._on_natural_scales(
            estimate, "natural_"
        )
        if not survey.model.is_linear:
            variables |= self._on_natural_scales(self.fit.corrected, "corrected_")
        dataset = labels.label(variables, list(recipe.links), [one.name for one in recipe.levels])
        if survey.effects:
            dataset = dataset.assign_coords(effect=np.array(survey.effects, dtype=str))
        if recipe.strata:
            dataset = dataset.assign_coords(stratum=np.array(self.rows.strata.labels, dtype=str))
            dataset["area_share"] = "stratum", self.rows.strata.shares
        dataset["log_likelihood"] = self.fit.log_likelihood - survey.log_jacobian
        inputs = {
            **self.rows.data.describe(),
            **self.settings.describe(),
            "mixed": True,
            "transform": recipe.links,
            "acts_at": recipe.acts_at,
            "distribution": describe_distribution(self.settings.distribution),
            "explanations": [*self.rows.explanations, *explanations(survey, estimate)],
        }
        crossed = [] if self.settings.occasion else self._crossing()
        notes = [
            *warnings_about(survey),
            *crossed,
            *self._misfits(),
            *self.rows.data.notes,
        ]
        sources = cited_in(FOR_COUNTS) if self.settings.errors else ()
        return make_result("components", dataset, inputs=inputs, citations=sources, warnings=notes)

    def _crossing(self) -> Iterator[str]:
        labels, nest = self.rows.data.labels, self.rows.terms[: len(self.settings.nest)]
        for outer, inner in pairwise(nest):
            for one in self.survey.variables:
                rates = one.values / one.size if one.error and one.size is not None else one.values
                units = outer.codes, inner.codes, labels[inner.name]
                yield from crossing(one.name, rates, outer.name, inner.name, *units)

    def _misfits(self) -> Iterator[str]:
        """Check each variable's fitted mean against its own."""
        outermost = [(0, True), (1, False)]
        clusters = [t.codes for t in self.rows.terms if (t.depth, t.is_passing) in outermost]
        for at, one in enumerate(self.survey.variables):
            rows, observed, expected = fitted_means(self.survey, self.fit.corrected, at)
            if ratio := mean_misfit(observed, expected, [codes[rows] for codes in clusters]):
                yield (
                    f'{misfit_words(one.name, ratio)} Use distribution = "empirical" on a plain '
                    f"nest, without {' and '.join(self.settings.design_keys)}; by can take each "
                    "group on its own."
                )

    def _on_natural_scales(self, point: Array, prefix: str) -> labels.Variables:
        numbers = {name: one[0] for name, one in self._numbers_at(point[None]).items()}
        order = list(range(len(self.recipe.levels)))
        mean, parts = self.recipe.natural(numbers, order)
        found = labels.natural({"mean": mean, "covariance": parts[1:]}, prefix)
        if self.recipe.strata and prefix == "natural_":
            alone = attrs.evolve(self.recipe, shares=np.ones(1))
            means = alone.natural({**numbers, "means": numbers["means"][:, None]}, order)[0]
            found["stratum_mean"] = ("stratum", "variable"), means
        return found
