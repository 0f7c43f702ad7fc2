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
from stt_core.toolkit.formulas import Values, formula_tokens, parse_formula
from stt_core.toolkit.questions import Numbers, heavy_tail_warnings
from stt_methods.surveys.fit import POSTERIOR, Drawn, Effects, Report, SurveyFit
from stt_methods.surveys.links import CUBE_ROOT
from stt_methods.surveys.mixed.families import LARGEST_SIZE, Dispersion
from stt_methods.surveys.nest.fit import NestFit, without_negative_variances
from stt_methods.surveys.nest.joint import NestedModel, working_scale
from stt_methods.surveys.nest.pivots import pivotal_draws
from stt_methods.surveys.nest.report import report
from stt_methods.surveys.nest.scaled import ScaledSurvey
from stt_methods.surveys.nest.solver import first_rows, run_lengths
from stt_methods.surveys.nest.survey import Survey
from stt_methods.surveys.rows import SurveyRows
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import Recipe

_NORMAL_ON: dict[str | None, Family] = {None: Normal, "log": Lognormal}
_PIVOTS = (
    "generalised pivots (Weerahandi 1993), and the restricted likelihood of an exponential "
    "correlation with distance (Vecchia 1988)"
)


@attrs.frozen(eq=False)
class NestSolution(SurveyFit):
    """The fit of a plain nest."""

    fit: NestFit

    @classmethod
    def of(
        cls, rows: SurveyRows, settings: SurveySettings, model: LocalModel | None
    ) -> NestSolution:
        """Estimate every component. A measured covariance may use the model."""
        scaled = ScaledSurvey.of(rows, settings.method, settings.rows_are_patches)
        recipe = recipe_for(scaled, settings, model)
        return cls(NestFit.of(scaled, recipe, model.values if model else {}))

    @property
    def numbers(self) -> Numbers:
        return self.fit.numbers

    def variation(self, numbers: Numbers) -> SpatialVariation:
        if self.fit.recipe.distribution == "empirical":
            numbers = {**numbers, "unit_means": self._unit_means, **self._outer_units(numbers)}
        return self.fit.recipe.variation(numbers)

    @cached_property
    def _unit_means(self) -> Array:
        """Means (variable, unit) where the nonlinearity acts; NaN where one was not measured."""
        scaled = self.fit.scaled
        recipe = self.fit.recipe
        survey = scaled.survey
        level = recipe.spatial_levels - 1
        means = np.full((len(recipe.names), survey.codes[level][-1] + 1), np.nan)
        for at, (name, values) in enumerate(survey.data.values.items()):
            rows, own = survey.unit_means(values, level)
            if name in scaled.errors:
                own = own / survey.unit_means(scaled.effort + 0 * values, level)[1]
            means[at, survey.codes[level][rows]] = own
        if recipe.distribution == "empirical" and np.isnan(means).any():
            raise InputError(
                f"An empirical distribution needs every value on every {survey.levels[level]}. "
                "Name a distribution instead."
            )
        return means

    def _outer_units(self, numbers: Numbers) -> Numbers:
        """Return the means and weights at each outer level, if a process may act there."""
        survey = self.fit.scaled.survey
        recipe = self.fit.recipe
        found = {}
        if not isinstance(recipe.acts_at, Mapping):
            return {}
        rows = first_rows(survey.codes[recipe.spatial_levels - 1])
        for at in range(recipe.spatial_levels - 1):
            starts = first_rows(survey.codes[at][rows])
            sums = np.add.reduceat(self._unit_means, starts, axis=1)
            found[f"unit_means {survey.levels[at]}"] = sums / run_lengths(starts, len(rows))
            found[f"weights {survey.levels[at]}"] = numbers["weights"][..., starts]
        return found

    @cached_property
    def effects(self) -> Effects:
        fit = self.fit
        scaled = self.fit.scaled
        if fit.joint:
            mean, covariance = fit.joint.on_links(fit.joint.fit.corrected)
        else:
            estimates = fit.corrected(fit.reported)
            mean = np.array([one.mean[0] for one in estimates.values()])
            covariance = scaled.covariance(estimates, scaled.survey.once)[0]
        clumping = [
            one.counts.point[0, -1] if one.counts and scaled.errors[name] == "negbin" else 0
            for name, one in fit.estimates.items()
        ]
        grids = [one.autocorrelation for one in fit.strata.values() if one.autocorrelation]
        reach = [
            [grid.quantile(grid.correlation_range), grid.quantile(grid.nugget)] for grid in grids
        ]
        return Effects(
            list(scaled.transforms.values()),
            mean,
            covariance[None],
            [Dispersion(max(one, 1 / LARGEST_SIZE), 2.0) for one in clumping],
            autocorrelation=tuple(np.mean(reach, axis=0)) if reach else None,
        )

    @property
    def laws(self) -> Mapping[str, SpatialVariation]:
        recipe = self.fit.recipe
        links = self.fit.scaled.transforms
        if recipe.distribution is None and not self._is_skewed:
            return {}
        variation = self.variation(self.numbers)
        if recipe.distribution is None:
            return {
                name: distribution_with_moments(
                    _NORMAL_ON.get(link, Gamma),
                    name,
                    variation.mean_of(name),
                    variation.covariance_of(name, name),
                )
                for name, link in self._normal_scales.items()
            }
        is_own = all(recipe.family_of(n) is _NORMAL_ON.get(link, "") for n, link in links.items())
        if is_own:
            return {}
        return dict.fromkeys(links, variation)

    @property
    def has_shape(self) -> bool:
        return self.fit.recipe.distribution is not None

    def report(self) -> Report:
        return report(self.fit)

    def within(self, merged: int) -> NestSolution:
        scaled = self.fit.scaled
        recipe = self.fit.recipe
        levels = scaled.survey.levels[merged:]
        codes = scaled.survey.codes[merged:]
        survey = Survey(scaled.survey.data, levels, codes)
        scaled = attrs.evolve(scaled, survey=survey, count_levels=scaled.count_levels - merged)
        return NestSolution(NestFit.of(scaled, attrs.evolve(recipe, levels=levels), self.fit.fixed))

    @cached_property
    def _normal_scales(self) -> dict[str, str | None]:
        scaled = self.fit.scaled
        recipe = self.fit.recipe
        return {
            name: link
            or working_scale(scaled, name, recipe.spatial_levels - 1, recipe.normal_scale(name))
            for name, link in scaled.transforms.items()
        }

    @property
    def _is_skewed(self) -> bool:
        return self._normal_scales != self.fit.scaled.transforms

    @property
    def _can_be_resampled(self) -> bool:
        return self.fit.scaled.positions is None and self.fit.scaled.survey.once.size >= 3

    @cached_property
    def transformed(self) -> NestSolution:
        """The same survey, fitted on scales where its patches are about normal."""
        if not self._is_skewed:
            return self
        scaled = attrs.evolve(self.fit.scaled, transforms=self._normal_scales)
        return NestSolution(NestFit.of(scaled, self.fit.recipe, self.fit.fixed))

    @property
    def rivals(self) -> Mapping[str, SurveyFit]:
        if not self._is_skewed or self.fit.recipe.measured or not self.fit.all_vary:
            return {}
        changed = [link != self.fit.scaled.transforms[n] for n, link in self._normal_scales.items()]
        # No scale makes empty patches normal.
        if self._can_be_resampled and (self._unit_means[changed] == 0).any():
            return {}
        is_cubed = CUBE_ROOT in self._normal_scales.values()
        return {f"normal {'cube roots' if is_cubed else 'logs'}": self.transformed}

    @property
    def draw_method(self) -> str:
        if self.fit.scaled.positions is not None:
            return _PIVOTS
        # The model says nothing of the covariance of a function.
        lacks_model = self.fit.recipe.measured or not self.fit.all_vary
        if lacks_model or (self._is_skewed and self._can_be_resampled):
            return ""
        return POSTERIOR

    def posterior(self, count: int, generator: np.random.Generator) -> Drawn | None:
        fit = self.fit
        if fit.scaled.positions is not None:
            return None
        model = fit.joint or NestedModel.of(fit.scaled, fit.corrected(fit.estimates))
        sample = model.fit.draws(count, generator)
        return Drawn(sample, self._as_numbers(*model.natural(sample.draws)))

    def draw(self, count: int, generator: np.random.Generator) -> Numbers:
        fit = self.fit
        known = fit.scaled, fit.corrected(fit.estimates), fit.strata, fit.recipe.spatial_levels
        return self._as_numbers(*pivotal_draws(*known, count, generator))

    def _as_numbers(self, means: Array, covariance: Array) -> dict[str, Array]:
        """Hold draws within what is possible, and add all else that the variation needs."""
        is_positive = [np.nanmin(values) >= 0 for values in self.fit.scaled.densities.values()]
        lowest = np.where(is_positive, self.numbers["mean"] / 1000, -np.inf)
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
        for name, means in zip(names, self._unit_means, strict=True):
            yield from heavy_tail_warnings(name, means[~np.isnan(means)])
        if self.fit.joint:
            yield Check.failed(
                "Draws",
                f"Resamples fit {' and '.join(names)} one at a time, and are only shifted to their "
                "joint estimate, so the intervals may be too narrow. With no interval_method, and "
                "no other step on its table, the survey has joint draws.",
            )


def recipe_for(scaled: ScaledSurvey, settings: SurveySettings, model: LocalModel | None) -> Recipe:
    """Say how a plain nest's numbers become variation."""
    levels = scaled.survey.levels
    acts_at = settings.acts_at
    distribution = settings.distribution
    if settings.errors.keys() == settings.values.keys():
        distribution = distribution or Lognormal
        if isinstance(acts_at, Mapping):
            acts_at = {k: levels[-1] if at == "residual" else at for k, at in acts_at.items()}
        else:
            if settings.rows_are_patches:
                acts_at = levels[-1]
            else:
                acts_at = acts_at or settings.nest[-1]
    elif isinstance(distribution, Mapping):
        distribution = {**dict.fromkeys(settings.errors, Lognormal), **distribution}
    elif settings.errors and distribution is None:
        distribution = _implied_distributions(scaled)
    measured = [_written_out(model, *pair) for pair in settings.measured]
    return Recipe(tuple(settings.values), levels, acts_at, distribution, measured)


def _implied_distributions(scaled: ScaledSurvey) -> dict[str, Family] | None:
    """Give what the model implies, unless that would take a positive variable below 0."""
    found: dict[str, Family] = {}
    for name, link in scaled.transforms.items():
        values = scaled.densities[name]
        if link == "log":
            found[name] = Lognormal
        elif not link and (np.nanmin(values) < 0 or np.nanmean(values) > 4 * np.nanstd(values)):
            found[name] = Normal
        else:
            return None
    return found


def _written_out(model: LocalModel | None, function: str, partner: str) -> tuple[str, str]:
    """A process's name stands for that process with the partner at 1, whichever form was chosen."""
    if model:
        for process in model.processes:
            if process.name == function and process.text:
                return _at_one(process.text, partner), partner
    return function, partner


def _at_one(formula: str, name: str) -> str:
    """Put 1 in the place of an input, or leave it out if it is the last factor."""
    tokens = formula_tokens(formula)
    if [token for _, token, _ in tokens[-2:]] == ["*", name]:
        formula = formula[: tokens[-2][2]].rstrip()
        tokens = tokens[:-2]
    for kind, token, start in reversed(tokens):
        if kind == "name" and parse_formula(token).names == (name,):
            formula = f"{formula[:start]}1{formula[start + len(token) :]}"
    return formula
