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
from stt_methods.surveys.diagnostics import patchy_pairs
from stt_methods.surveys.fit import Drawn, SurveyFit
from stt_methods.surveys.level_names import level_named
from stt_methods.surveys.result import FittedSurvey
from stt_methods.surveys.years import YearByYear


@attrs.frozen(eq=False)
class SurveyFinding(Finding):
    """A survey under one ``fit``: its best, or a rival. The estimate and its draws come from that.

    Attributes:
        drawn: The fit's posterior, once that has been sampled.
    """

    survey: FittedSurvey
    fit: SurveyFit
    units: tuple[str, ...]
    drawn: Drawn | None = None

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
        fits = {} if self.survey.rules_out_lognormal else self.fit.rivals
        return {name: attrs.evolve(self, fit=fit) for name, fit in fits.items()}

    def variation(self, numbers: Numbers) -> SpatialVariation:
        found = self.fit.variation(numbers)
        is_repeated = found.over_occasions() is not found and isinstance(found, Nested)
        if is_repeated and found.has_distribution and not found.occasions():
            in_time = self._year_by_year.at(found, self.fit.years(numbers))
            return attrs.evolve(found, _in_time=in_time)  # type: ignore[misc]
        return found

    @cached_property
    def _year_by_year(self) -> YearByYear:
        passing = [term.name for term in self.survey.rows.terms if term.is_passing]
        return YearByYear(self.fit.variation(self.numbers), passing)

    def simulate(self, table: pd.DataFrame, generator: np.random.Generator) -> Simulated:
        return self.survey.population.survey(self.survey.settings, table, generator)

    def within(self, units: tuple[str, ...]) -> SurveyFinding:
        """Take these units as independent. Any levels above them are merged into theirs."""
        nest = self.survey.settings.nest
        acts_at = self.survey.settings.acts_at
        if units and len(self.units) == 1:
            level = level_named(units[-1], nest[1:])
        else:
            level = None
        if level is None:
            return self
        merged = nest.index(level)
        named = acts_at.values() if isinstance(acts_at, Mapping) else ()
        if merged >= self.survey.rows.patch_depth or set(named) & set(nest[:merged]):
            raise InputError(
                f"The units for intervals ({units[-1]}) lie below the level at which the "
                "nonlinearity acts. Set units to that level, or to one above it."
            )
        fit = self.fit.within(merged)
        if fit is None:
            return self
        return SurveyFinding(self.survey, fit, nest[: merged + 1])

    @property
    def draw_method(self) -> str:
        if self.drawn is None:
            return self.fit.draw_method
        sample = self.drawn.sample
        if sample.was_moved:
            moved = ", and then Metropolis steps (Gilks & Berzuini 2001)"
        else:
            moved = ""
        return (
            f"{self.fit.draw_method}, with an effective size of {sample.effective_size:.0f}{moved}"
        )

    def prepared(self, count: int, generator: np.random.Generator) -> SurveyFinding:
        return attrs.evolve(self, drawn=self.fit.posterior(count, generator))

    def draw(self, count: int, generator: np.random.Generator, earlier: Values) -> Numbers:
        drawn = self.drawn or self.fit.posterior(count, generator)
        if drawn is None:
            return self.fit.draw(count, generator)
        made = len(drawn.sample.draws)
        chosen = generator.choice(made, count, replace=count > made)
        return {name: values[chosen] for name, values in drawn.numbers.items()}

    @property
    def can_refit(self) -> bool:
        return self.fit.can_refit

    def refit(self, counts: Array, generator: np.random.Generator, earlier: Values) -> Numbers:
        return self.fit.refit(counts, earlier)

    def numbers_from(self, other: Finding) -> Numbers:
        assert isinstance(other, SurveyFinding)
        return self.fit.numbers_from(other.fit)

    def interval_warnings(self, resampled: bool) -> Iterator[str]:
        rows = self.survey.rows
        if resampled:
            yield from self.fit.resampling_warnings()
            return
        yield from self.survey.few_units_warnings()
        yield from patchy_pairs(rows, self.survey.fit.effects)
        if rows.outermost_units == 2 and self.units[-1:] == self.survey.settings.nest[:1]:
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
