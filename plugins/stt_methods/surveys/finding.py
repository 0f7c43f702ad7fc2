"""What a survey says about spatial variation, and how well it says it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from stt_core import Declaration, Finding, InputError, Nested, Simulated, SpatialVariation
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formulas import Values
from stt_core.toolkit.questions import Numbers
from stt_methods.surveys.diagnostics import patchy_pair_warnings
from stt_methods.surveys.fit import PosteriorDraws, SurveyFit
from stt_methods.surveys.level_names import level_named
from stt_methods.surveys.result import FittedSurvey
from stt_methods.surveys.years import YearByYear


@attrs.frozen(eq=False)
class SurveyFinding(Finding):
    """A survey under one fit, from which the estimate and its draws come.

    Attributes:
        survey: The survey, with its best fit and its result.
        fit: That best fit, or a rival.
        units: The columns that mark the independent units.
        drawn: The fit's posterior, once that has been sampled.
    """

    survey: FittedSurvey
    fit: SurveyFit
    units: tuple[str, ...]
    drawn: PosteriorDraws | None = None

    vectorised = True

    @property
    def result(self) -> xr.Dataset:  # type: ignore[override]
        return self.survey.result

    @property
    def numbers(self) -> Numbers:  # type: ignore[override]
        return self.fit.numbers

    def declaration(self) -> Declaration:
        return self.survey.declaration

    @cached_property
    def rivals(self) -> dict[str, SurveyFinding]:
        if self.survey.rules_out_lognormal:
            return {}
        return {name: attrs.evolve(self, fit=fit) for name, fit in self.fit.rivals.items()}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        variation = self.fit.variation(numbers)
        has_occasions = variation.over_occasions() is not variation
        if not has_occasions or not isinstance(variation, Nested):
            return variation
        if not variation.has_distribution or variation.occasions():
            return variation
        # The fit has a distribution, but no way of its own to simulate occasions.
        in_time = self._year_by_year.occasions_for(variation, self.fit.regional_means(numbers))
        return attrs.evolve(variation, _in_time=in_time)

    @cached_property
    def _year_by_year(self) -> YearByYear:
        passing_levels = [term.name for term in self.survey.rows.terms if term.is_passing]
        return YearByYear(self.fit.variation(self.numbers), passing_levels)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return self.survey.population.survey(self.survey.settings, table, generator)

    def within(self, units: tuple[str, ...]) -> SurveyFinding:
        """Take these units as independent. Any levels above them are merged into theirs."""
        if not units or len(self.units) != 1:
            return self
        nest = self.survey.settings.nest
        level = level_named(units[-1], nest[1:])
        if level is None:
            return self
        merged_count = nest.index(level)
        if self._acts_within_first(merged_count):
            raise InputError(
                f"The units for intervals ({units[-1]}) lie below the level at which the "
                "nonlinearity acts. Set units to that level, or to one above it."
            )
        fit = self.fit.within(merged_count)
        if fit is None:
            return self
        return SurveyFinding(self.survey, fit, nest[: merged_count + 1])

    def _acts_within_first(self, level_count: int) -> bool:
        """Say whether any process acts at one of the nest's outermost ``level_count`` levels."""
        if self.survey.rows.patch_depth <= level_count:
            return True
        settings = self.survey.settings
        if not isinstance(settings.acts_at, Mapping):
            return False
        return any(level in settings.nest[:level_count] for level in settings.acts_at.values())

    @property
    def draw_method(self) -> str:
        if self.drawn is None:
            return self.fit.draw_method
        sample = self.drawn.sample
        method = f"{self.fit.draw_method}, with an effective size of {sample.effective_size:.0f}"
        if sample.was_moved:
            method += ", and then Metropolis steps (Gilks & Berzuini 2001)"
        return method

    def prepared(self, count: int, generator: np.random.Generator) -> SurveyFinding:
        return attrs.evolve(self, drawn=self.fit.posterior(count, generator))

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        drawn = self.drawn or self.fit.posterior(count, generator)
        if drawn is None:
            return self.fit.draw(count, generator)
        available = len(drawn.sample.draws)
        indices = generator.choice(available, count, replace=count > available)
        return {name: values[indices] for name, values in drawn.numbers.items()}

    @property
    def can_refit(self) -> bool:
        return self.fit.can_refit

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.fit.refit(counts, earlier)

    def numbers_from(self, other: Finding) -> Numbers:
        assert isinstance(other, SurveyFinding)
        return self.fit.numbers_from(other.fit)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        if resampled:
            yield from self.fit.resampling_warnings()
            return
        rows = self.survey.rows
        yield from self.survey.few_units_warnings()
        yield from patchy_pair_warnings(rows, self.survey.fit.effects)
        # With no nest and no units, both sides are empty, and the rows are the outermost units.
        uses_outermost_units = self.units[-1:] == self.survey.settings.nest[:1]
        if rows.outermost_units == 2 and uses_outermost_units:
            yield (
                f"With only two {rows.terms[0].name} units, the intervals say next to nothing. Set "
                "units to an inner level, to speak of these two alone."
            )
        if self.drawn and self.drawn.sample.was_moved:
            yield (
                "Importance sampling had an effective size of "
                f"{self.drawn.sample.effective_size:.0f}, so its draws were moved by Metropolis "
                "steps. Check the intervals under another seed."
            )
