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

from stt_core import Check, Declaration, Finding, Normal, Simulated, SpatialVariation, make_result
from stt_core.toolkit import Array, Numbers, cited_in, member_of, spell
from stt_methods.surveys import labels
from stt_methods.surveys.checked import with_checks
from stt_methods.surveys.counted import GRID_SIZES, CountedPatches
from stt_methods.surveys.declarations import POOR_FIT, own_values
from stt_methods.surveys.mixed.checks import (
    crossing,
    explanations,
    mean_misfit,
    misfit_words,
    patchy_pairs,
    warnings_about,
)
from stt_methods.surveys.mixed.fit import MixedFit
from stt_methods.surveys.mixed.posterior import DRAW_METHOD, FOR_COUNTS, Posterior
from stt_methods.surveys.mixed.prediction import fitted_means, fixed_part, simulate_rows
from stt_methods.surveys.mixed.survey import MixedSurvey
from stt_methods.surveys.mixed_adequacy import ShapeCheck
from stt_methods.surveys.mixed_reading import SurveyRows, read_rows, recipe_for
from stt_methods.surveys.mixed_variation import MixedRecipe
from stt_methods.surveys.patches import Patches
from stt_methods.surveys.references import REFERENCES
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import describe_distribution

_MOST_UNASKED = 1e6  # Patches times points of the grid, in a mixture that the user did not ask for.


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
        settings, result = self.settings, self.result
        is_checked = "distribution_p_value" in result
        p_values = np.ravel(result.distribution_p_value) if is_checked else ()
        return Declaration(
            nest=settings.nest,
            occasion=settings.occasion,
            strata=settings.strata,
            own_values=own_values(result, self.recipe.at_patches(self.numbers))
            if is_checked
            else None,
            misfits=[
                (f"The patches' own values of {name} do not suit the fit (p = {p:.2g})", self._mend)
                for name, p in zip(settings.values, p_values, strict=False)
                if p <= POOR_FIT
            ],
        )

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

    @cached_property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        return with_checks(self.labelled(checks_mean=True))

    def labelled(self, checks_mean: bool) -> xr.Dataset:
        """Make the result. The mean needs no check if averages will not use it."""
        survey, recipe, estimate = self.survey, self.recipe, self.fit.estimate
        variables = labels.mixed_model(survey, self.fit) | self._on_natural_scales(
            estimate, "natural_"
        )
        if not survey.model.is_linear:
            variables |= self._on_natural_scales(self.fit.corrected, "corrected_")
        if recipe.has_shape:
            means, variances, checks = zip(*(one.run() for one in self._shapes()), strict=True)
            variables |= labels.own_values(np.array(means), np.array(variances), checks)
        dataset = labels.label(variables, list(recipe.links), [one.name for one in recipe.levels])
        if recipe.has_shape:
            dataset["weight"] = "unit", self._patches.weights(np.ones(dataset.sizes["unit"]))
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
            "patches": self._patches.name,
            "distribution": describe_distribution(self.settings.distribution),
            "explanations": [*self.rows.explanations, *explanations(survey, estimate)],
        }
        crossed = [] if self.settings.occasion else self._crossing()
        notes = [
            *warnings_about(survey),
            *crossed,
            *(
                Check.failed("Distribution", f"{words} {self._mend}")
                for words in (self._misfits if checks_mean else ())
            ),
            *self.rows.data.notes,
        ]
        sources = cited_in(FOR_COUNTS, REFERENCES) if self.settings.errors else ()
        return make_result("components", dataset, inputs=inputs, citations=sources, warnings=notes)

    def _crossing(self) -> Iterator[str]:
        labels, nest = self.rows.data.labels, self.rows.terms[: len(self.settings.nest)]
        for outer, inner in pairwise(nest):
            for one in self.survey.variables:
                rates = one.values / one.size if one.error and one.size is not None else one.values
                units = outer.codes, inner.codes, labels[inner.name]
                yield from crossing(one.name, rates, outer.name, inner.name, *units)

    @cached_property
    def _misfits(self) -> list[str]:
        """The evidence from each variable whose fitted mean is not its own."""
        outermost, found = [(0, True), (1, False)], []
        clusters = [t.codes for t in self.rows.terms if (t.depth, t.is_passing) in outermost]
        for at, one in enumerate(self.survey.variables):
            rows, observed, expected = fitted_means(self.survey, self.fit.corrected, at)
            if ratio := mean_misfit(observed, expected, [codes[rows] for codes in clusters]):
                found.append(misfit_words(one.name, ratio))
        return found

    @property
    def _mend(self) -> str:
        settings = self.settings
        if settings.can_be_mixture:
            return f"Use {spell('distribution', 'empirical')}."
        keys = [key for key in settings.design_keys if key != "trials"]
        return (
            "Give the proportions themselves, with no error or trials. " * bool(settings.trials)
            + f"Use {spell('distribution', 'empirical')}"
            + f", without {' and '.join(keys)}" * bool(keys)
            + ("; by can take each group on its own." if {*keys} - {"se"} else ".")
        )

    @cached_property
    def _patches(self) -> Patches:
        terms, strata = self.rows.terms, self.rows.strata
        term = [one for one in terms if one.depth == self.recipe.patch_depth][-1]
        occasions = next((one.codes for one in terms if one.depth == 0), 0 * term.codes)
        return Patches(term.name, term.codes, strata.codes, strata.shares, occasions)

    def _shapes(self) -> Iterator[ShapeCheck]:
        shared = self.rows, self.survey, self.fit.corrected, self._patches, self.recipe.patch_levels
        for at, (name, link) in enumerate(self.recipe.links.items()):
            law, family = None, self.settings.family_of(name)
            if not link and callable(family) and family is not Normal:
                found = self.recipe.at_patches(self.numbers)
                law = member_of(family, name, found.mean_of(name), found.covariance_of(name, name))
            yield ShapeCheck(*shared, at, law if law and law.has_distribution else None)

    def failures(self) -> list[str]:
        """Give any evidence that is strong enough to set the lognormal aside.

        A mixture cannot be simulated over occasions, so a wrong shape alone is only warned of.
        """
        count = len(self.recipe.links)
        size = len(self._patches.first_rows) * GRID_SIZES[count] ** count
        is_possible = self.rows.terms[0].codes.max() >= 2 and size <= _MOST_UNASKED
        return self._misfits if is_possible else []

    def counted(self) -> CountedPatches:
        """Give what a mixture needs."""
        rows, point, patches = self.rows, self.fit.corrected, self._patches
        depth, variances = self.recipe.patch_depth, self.numbers["covariance"].diagonal(0, 1, 2)
        extra, noise = self.survey.model.dispersions(point[None])[:, 0, 0], []
        for at, one in enumerate(rows.variables):
            each = zip(self.survey.terms, variances[:, at], strict=True)
            inner = [(term.codes, variance) for term, variance in each if term.depth > depth]
            noise.append(patches.relative_noise(~np.isnan(one.values), extra[at], inner))
        seen, usual = (
            fixed_part(self.survey, point, one) for one in (rows.covariates, rows.strata.covariates)
        )
        lasting = [t for t in rows.terms if not t.is_passing and t.depth <= depth]
        outer = {self.settings.strata: rows.strata.codes} if self.settings.strata else {}
        return CountedPatches(
            tuple(self.recipe.links),
            patches,
            rows.data.positions,
            np.array([one.values for one in rows.variables]),
            np.array([one.size for one in rows.variables]) * np.exp(seen - usual),
            np.array(noise),
            outer | {term.name: term.codes for term in lasting if term.name != patches.name},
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
