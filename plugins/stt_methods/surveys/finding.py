"""What a nested survey says about spatial variation, and how well it says it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import (
    Check,
    Declaration,
    Finding,
    InputError,
    Lognormal,
    Simulated,
    SpatialVariation,
    make_result,
)
from stt_core.toolkit import Array, Family, Numbers, Values, cited_in, heavy_tails, member_of, spell
from stt_methods.surveys import diagnostics, labels
from stt_methods.surveys.adequacy import (
    LEAST_P_VALUE,
    Adequacy,
    Units,
    adequacy,
    noise_variances,
    overdispersion_of,
)
from stt_methods.surveys.checked import with_checks
from stt_methods.surveys.counted import CountedPatches
from stt_methods.surveys.declarations import POOR_FIT, survey_declaration
from stt_methods.surveys.level_names import level_named
from stt_methods.surveys.mixed.checks import mean_misfit, misfit_words, patchy_pairs
from stt_methods.surveys.mixed.posterior import DRAW_METHOD, FOR_COUNTS, Posterior
from stt_methods.surveys.nest_draws import NestDraws
from stt_methods.surveys.nest_fit import NestFit
from stt_methods.surveys.nesting import first_rows, run_lengths
from stt_methods.surveys.patches import Patches
from stt_methods.surveys.population import Population, family_on, population_of
from stt_methods.surveys.references import REFERENCES
from stt_methods.surveys.scaled import ScaledSurvey
from stt_methods.surveys.spatial import Recipe
from stt_methods.surveys.survey import Survey


@attrs.frozen(eq=False)
class ComponentsFinding(Finding):
    """A fitted nest, and its checks. ``settings`` are the estimator's choices, for the record."""

    fit: NestFit
    units: tuple[str, ...]
    settings: Mapping[str, Any]

    vectorised = True

    @property
    def scaled(self) -> ScaledSurvey:
        """The survey."""
        return self.fit.scaled

    @property
    def recipe(self) -> Recipe:
        """How its numbers become variation."""
        return self.fit.recipe

    @property
    def numbers(self) -> Numbers:  # type: ignore[override]
        return self.fit.numbers

    @cached_property
    def _draws(self) -> NestDraws:
        return NestDraws(self.fit)

    @cached_property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        return with_checks(self.labelled(checks_mean=True))

    def labelled(self, checks_mean: bool) -> xr.Dataset:
        """Make the result. The mean needs no check if averages will not use it."""
        scaled, recipe, data = self.scaled, self.recipe, self.scaled.survey.data
        if scaled.errors:
            variables = labels.components(
                scaled, self.fit.reported, self.fit.numbers_at(self.fit.reported)
            )
            variables |= labels.natural(self.numbers, "corrected_")
        else:
            variables = labels.components(scaled, self.fit.reported, self.numbers)
        variables |= self.fit.joint.variables() if self.fit.joint else {}
        if scaled.positions is not None:
            variables |= labels.autocorrelation(self.fit.strata)
        if recipe.distribution is not None:
            variables |= labels.own_values(self._unit_means, self._own_variances(), self._checks)
        only_counts = scaled.errors.keys() == set(recipe.names)
        levels = recipe.levels[: scaled.count_levels] if only_counts else recipe.levels
        inputs = {
            **data.describe(),
            **recipe.describe(self.numbers),
            **self.settings,
            **({"distance_unit": scaled.distance_unit} if scaled.distance_unit else {}),
            **({"joint": True} if self.fit.joint else {}),
            "explanations": list(diagnostics.explanations(scaled, self.fit.reported)),
        }
        if self.fit.joint and not scaled.errors:
            inputs["explanations"].append(
                "ANOVA's covariance matrix is indefinite, as sampling noise often makes it: it "
                "implies a correlation beyond ±1. So the variables were fitted jointly by REML, "
                "which keeps it possible. More rows in each unit would pin it down."
            )
        notes = diagnostics.warnings_about(
            scaled,
            self.fit.reported,
            self.fit.strata,
            recipe.spatial_levels,
            is_joint=bool(self.fit.joint),
        )
        dataset = labels.label(variables, recipe.names, levels)
        if scaled.distance_unit:
            dataset.correlation_range.attrs["units"] = scaled.distance_unit
        mend = f"Use {spell('distribution', 'empirical')}"
        misfits = [
            Check.failed(
                "Distribution",
                f"{words} {mend}{'' if name in scaled.errors else ', with no transform'}.",
            )
            for name, words in (self._mean_misfits.items() if checks_mean else ())
        ]
        said = [*notes, *misfits, *data.notes]
        return make_result(
            "components",
            dataset,
            inputs=inputs,
            citations=cited_in(FOR_COUNTS, REFERENCES) if scaled.errors else (),
            warnings=said,
        )

    @cached_property
    def _checks(self) -> list[Adequacy]:
        counted = dict.fromkeys(self.scaled.errors, Lognormal)
        return [
            self._check(name, self.recipe.family_of(name) or counted.get(name))
            for name in self.recipe.names
        ]

    @cached_property
    def _mean_misfits(self) -> dict[str, str]:
        """The evidence against each variable whose mean rests on its being normal on some scale."""
        scaled, found = self.scaled, {}
        for name, mean in zip(self.recipe.names, self.numbers["mean"], strict=True):
            if scaled.transforms[name] and scaled.positions is None:
                rows = scaled.measured_rows(name)
                effort = scaled.effort[rows] if name in scaled.errors else np.ones(len(rows))
                observed, tops = scaled.survey.data.values[name][rows], scaled.survey.codes[0][rows]
                if ratio := mean_misfit(observed, mean * effort, [tops]):
                    found[name] = misfit_words(name, ratio)
        return found

    def counted(self) -> CountedPatches:
        """Give what a mixture needs."""
        scaled, names, level = self.scaled, self.recipe.names, self.recipe.spatial_levels - 1
        codes, data = scaled.survey.codes, scaled.survey.data
        patches, noise = Patches.plain(self.recipe.levels[level], codes[level]), []
        for name, own in self.fit.estimates.items():
            inner = [
                (codes[at], own.variance[0, at]) for at in range(level + 1, scaled.count_levels)
            ]
            is_counted, extra = ~np.isnan(data.values[name]), overdispersion_of(scaled, name, own)
            noise.append(patches.relative_noise(is_counted, extra, inner))
        values = np.array([data.values[name] for name in names])
        outer = dict(zip(self.recipe.levels[:level], codes, strict=False))
        return CountedPatches(
            names, patches, data.positions, values, scaled.effort, np.array(noise), outer
        )

    def failures(self) -> list[str]:
        """Give any evidence that is strong enough to set the lognormal aside."""
        if self.scaled.survey.once.size < 3:
            return []
        shapes = {
            name: f"No simulated survey of a lognormal density looks like the counts of {name}."
            for name, check in zip(self.recipe.names, self._checks, strict=True)
            if check.p_value <= LEAST_P_VALUE
        }
        return list({**shapes, **self._mean_misfits}.values())

    @cached_property
    def _unit_means(self) -> Array:
        """Means (variable, unit) where the nonlinearity acts; NaN where one was not measured."""
        level, survey = self.recipe.spatial_levels - 1, self.scaled.survey
        codes = survey.codes[level]
        means = np.full((len(self.recipe.names), codes[-1] + 1), np.nan)
        for at, name in enumerate(self.recipe.names):
            units = Units.of(self.scaled, name, level)
            means[at, codes[units.first_rows]] = units.means
        if self.recipe.distribution == "empirical" and np.isnan(means).any():
            raise InputError(
                f"An empirical distribution needs every value on every {survey.levels[level]}. "
                "Name a distribution instead."
            )
        return means

    def _own_variances(self) -> Array:
        """Give the variance of the units' means, less their noise, whatever their distribution."""
        level = self.recipe.spatial_levels - 1
        noise = [
            noise_variances(self.scaled, n, level, e).mean() for n, e in self.fit.estimates.items()
        ]
        return np.asarray(np.maximum(np.nanvar(self._unit_means, axis=1, ddof=1) - noise, 0))

    def _check(self, name: str, family: Family | None) -> Adequacy:
        if family is None:
            return Adequacy.unknown()
        levels, at = self.recipe.spatial_levels, self.recipe.names.index(name)
        variance = self.numbers["covariance"][:levels, at, at].sum()
        law = member_of(family, name, self.numbers["mean"][at], variance)
        if not law.has_distribution:
            return Adequacy.unknown()
        autocorrelation = self.fit.strata[name].autocorrelation if name in self.fit.strata else None
        return adequacy(
            self.scaled, name, levels - 1, self.fit.reported[name], law, autocorrelation
        )

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if self.recipe.distribution == "empirical":
            numbers = {**numbers, "unit_means": self._unit_means, **self._outer_units(numbers)}
        return self.recipe.variation(numbers)

    def _outer_units(self, numbers: Numbers) -> Numbers:
        """Return the means and weights at each outer level, if a process may act there."""
        if not isinstance(self.recipe.acts_at, Mapping):
            return {}
        survey, innermost, found = self.scaled.survey, self.recipe.spatial_levels - 1, {}
        rows = first_rows(survey.codes[innermost])
        for at in range(innermost):
            starts = first_rows(survey.codes[at][rows])
            sums = np.add.reduceat(self._unit_means, starts, axis=1)
            found[f"unit_means {survey.levels[at]}"] = sums / run_lengths(starts, len(rows))
            found[f"weights {survey.levels[at]}"] = numbers["weights"][..., starts]
        return found

    @cached_property
    def _population(self) -> Population:
        variation = self.variation(self.numbers)
        return population_of(
            self._draws.working, variation, self.numbers, self.result, self.settings
        )

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return self._population.survey(table, generator)

    def declaration(self) -> Declaration:
        settings = {**self.recipe.describe(self.numbers), **self.settings}
        declared = survey_declaration(self.result, self.variation(self.numbers), settings)
        return attrs.evolve(declared, tests_units=True)

    def within(self, units: tuple[str, ...]) -> ComponentsFinding:
        """Take these units as independent. Any levels above them are merged into theirs."""
        survey = self.scaled.survey
        level = level_named(units[-1], survey.levels[1:-1]) if units else None
        if level is None:
            return self
        merged = survey.levels.index(level)
        acts_at = self.recipe.acts_at
        named = acts_at.values() if isinstance(acts_at, Mapping) else ()
        if merged >= self.recipe.spatial_levels or set(named) & set(survey.levels[:merged]):
            raise InputError(
                f"The units for intervals ({units[-1]}) lie below the level at which the "
                "nonlinearity acts. Set units to that level, or to one above it."
            )
        scaled = attrs.evolve(
            self.scaled,
            survey=Survey(survey.data, survey.levels[merged:], survey.codes[merged:]),
            count_levels=self.scaled.count_levels - merged,
        )
        recipe = attrs.evolve(self.recipe, levels=survey.levels[merged:])
        path = (*self.units[:-1], *survey.levels[: merged + 1])
        return ComponentsFinding(NestFit.of(scaled, recipe, self.fit.fixed), path, self.settings)

    @cached_property
    def _has_model(self) -> bool:
        """Whether each variable has a scale that was named, or that its values do not reject."""
        if not self.fit.all_vary:
            return False
        for name, link in self._draws.working.transforms.items():
            is_named = self.scaled.transforms[name] or self.recipe.normal_scale(name)
            if not is_named and self._check(name, family_on(link)).p_value <= POOR_FIT:
                return self.scaled.survey.once.size < 3  # Two units cannot be resampled.
        return True

    @property
    def draw_method(self) -> str:
        if self.scaled.positions is not None:
            return (
                "generalised pivots (Weerahandi 1993), and the restricted likelihood of an "
                "exponential correlation with distance (Vecchia 1988)"
            )
        # The model says nothing of the covariance of a function.
        if self.recipe.measured or not self._has_model:
            return ""
        return DRAW_METHOD

    def prepared(self, count: int, generator: np.random.Generator) -> Finding:
        if self.scaled.positions is not None:
            return self
        return Posterior(self, *self._draws.posterior(count, generator))

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        if self.scaled.positions is not None:
            return self._draws.pivots(count, generator)
        return self.prepared(count, generator).draw(count, generator, earlier)

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.fit.refit(counts, earlier)

    def position_warnings(self) -> Iterator[str]:
        """Give what the result says about autocorrelation, for a finding that does not show it."""
        for name, strata in self.fit.strata.items():
            yield from diagnostics.about_positions(self.scaled, name, strata)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        survey = self.scaled.survey
        if resampled:
            for name, means in zip(self.recipe.names, self._unit_means, strict=True):
                yield from heavy_tails(name, means[~np.isnan(means)])
            if self.fit.joint:
                yield (
                    Check.failed(
                        "Draws",
                        f"Resamples fit {' and '.join(self.recipe.names)} one at a time, and are "
                        "only shifted to their joint estimate, so the intervals may be too narrow. "
                        "With no interval_method, and no other step on its table, the survey has "
                        "joint draws.",
                    )
                )
            return
        levels, scaled = self.recipe.spatial_levels, self.scaled
        yield from patchy_pairs(
            {n: self.fit.estimates[n].variance[0, :levels].sum() for n in scaled.errors}
        )
        if survey.once.size == 2:
            yield (
                f"With only two {survey.levels[0]} units, the intervals say next to nothing. Set "
                "units to an inner level, to speak of these two alone."
            )
