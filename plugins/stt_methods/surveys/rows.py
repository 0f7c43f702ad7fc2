"""Reading a table as the survey that its keys describe."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import Codes, Columns, numeric_column, select_survey
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting
from stt_methods.surveys.mixed.fixed import Covariate, Strata, adjustment, strata_of
from stt_methods.surveys.mixed.survey import Variable
from stt_methods.surveys.mixed.terms import Term, possible_terms
from stt_methods.surveys.patches import Patches, renumbered
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.spatial import spatial_levels
from stt_methods.surveys.transforms import slope_of, transformed
from stt_methods.tables.positions import positions_in


@attrs.frozen(eq=False)
class SurveyRows:
    """A table's usable rows, and the units that they are in.

    Attributes:
        patch_depth: How deep in the nest the innermost scale of any process lies.
        adjustments: The covariates that change only what is observed.
        explanations: Where each adjustment's averages are taken.
        positions: Each row's (row, axis), if they are given.
    """

    data: Columns
    variables: Sequence[Variable]
    terms: Sequence[Term]
    patch_depth: int
    strata: Strata
    adjustments: Sequence[Covariate] = ()
    explanations: Sequence[str] = ()
    positions: Array | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names."""
        return tuple(one.name for one in self.variables)

    @property
    def covariates(self) -> list[Covariate]:
        """Every column of the fixed effects, apart from the mean."""
        return [*self.strata.covariates, *self.adjustments]

    def terms_between(self, outermost: int, innermost: float) -> list[int]:
        """Find the terms that lie at these depths. The occasion's is 0."""
        return [at for at, term in enumerate(self.terms) if outermost <= term.depth <= innermost]

    @cached_property
    def patches(self) -> Patches:
        """The units at which the nonlinearity acts, each on one occasion."""
        term = [one for one in self.terms if one.depth == self.patch_depth][-1]
        occasions = next((one.codes for one in self.terms if one.depth == 0), 0 * term.codes)
        return Patches(term.name, term.codes, self.strata.codes, self.strata.shares, occasions)

    @cached_property
    def outermost_units(self) -> int:
        """How many units the outermost level has."""
        return int(self.terms[0].codes.max()) + 1

    def sizes(self, at: int) -> Array:
        """Give the effort or the trials behind a variable's rows, and 1 for measurements."""
        one = self.variables[at]
        if one.error and one.size is not None:
            return one.size
        return np.ones(len(self.data))

    def take(self, chosen: Codes) -> SurveyRows:
        """Keep some of the rows."""

        def cut(covariates: Sequence[Covariate]) -> list[Covariate]:
            return [one._replace(values=one.values[chosen]) for one in covariates]

        variables = [
            one._replace(
                values=one.values[chosen], size=None if one.size is None else one.size[chosen]
            )
            for one in self.variables
        ]
        strata = self.strata
        return attrs.evolve(
            self,
            data=self.data.take(chosen),
            variables=variables,
            terms=[one._replace(codes=renumbered(one.codes[chosen])) for one in self.terms],
            strata=strata._replace(codes=strata.codes[chosen], covariates=cut(strata.covariates)),
            adjustments=cut(self.adjustments),
            positions=None if self.positions is None else self.positions[chosen],
        )


def read_rows(table: pd.DataFrame, settings: SurveySettings) -> SurveyRows:
    """Read the variables, the units and the fixed effects."""
    outer = [*filter(None, [settings.strata]), *settings.nest]
    labels = [*outer, *filter(None, [settings.occasion]), *settings.adjust]
    sizes = [settings.effort, settings.trials, *settings.se.values()]
    explained = [
        *settings.adjust,
        *settings.position,
        *(one for one in sizes if isinstance(one, str)),
    ]
    data = select_survey(table, settings.values, labels, ragged=True, explained=explained)
    variables = [_variable(table, data, settings, name) for name in settings.values]
    nest = dict(zip(settings.nest, data.nested(outer)[bool(settings.strata) :], strict=True))
    if settings.occasion:
        occasion = (settings.occasion, data.nested([settings.occasion])[0])
    else:
        occasion = None
    has_residual = any(one.error is None for one in variables)
    terms = possible_terms(nest, occasion, len(data), "residual" if has_residual else "row")
    units = terms[0 if nest else -1].codes
    adjusted = [adjustment(table, data, *pair) for pair in settings.adjust.items()]
    return SurveyRows(
        data,
        variables,
        terms,
        spatial_levels((*nest, "residual"), settings.acts_at),
        strata_of(table, data, settings.strata, settings.areas, units),
        [covariate for one in adjusted for covariate in one.covariates],
        [one.explanation for one in adjusted],
        positions_in(table, settings.position, data) if settings.position else None,
    )


def _variable(table: pd.DataFrame, data: Columns, settings: SurveySettings, name: str) -> Variable:
    values = data.values[name]
    error = settings.errors.get(name)
    is_missing = np.isnan(values)
    if is_missing.all():
        raise InputError(f"{data.source}: {settings.values[name]!r} has no values.")

    def sizes(column: str | float | None, needs: str) -> Array:
        if not isinstance(column, str):
            return np.full(len(data), 1.0 if column is None else column)
        found = numeric_column(table, column)[data.positions]
        data.require((found > 0) | is_missing, column, f"each {needs} above 0")
        return np.where(is_missing, 1.0, found)

    if error is None:
        link = settings.transform_of(name)
        errors = None
        if not link and settings.is_fitted_on_logs(name) and np.nanmin(values) > 0:
            link = "log"
        if name in settings.se:
            errors = sizes(settings.se[name], "value needs a standard error")
            errors = errors * slope_of(values, link)
        return Variable(name, None, link, transformed(data, name, link), errors)
    _require_possible(data, name, error)
    if error != "binomial":
        return Variable(name, error, "log", values, sizes(settings.effort, "count needs an effort"))
    trials = sizes(settings.trials, "value needs a number of trials")
    data.require(is_missing | (trials % 1 == 0), str(settings.trials), "trials are whole numbers")
    data.require(~(values > trials), name, "there are more hits than trials")
    if np.all(is_missing | (values == trials)):
        raise InputError(f"{data.source}: every trial of {data.origins[name]!r} is a hit.")
    return Variable(name, error, "logit", values, trials)


def _require_possible(data: Columns, name: str, error: str) -> None:
    """Refuse values that such an error cannot give, or that are all 0."""
    values = data.values[name]
    is_missing = np.isnan(data.values[name])
    what = "an amount" if error == "tweedie" else "a count"
    data.require(is_missing | (values >= 0), name, f"{what} cannot be negative")
    if error != "tweedie":
        is_whole = is_missing | (values % 1 == 0)
        if not is_whole.all():
            advice = (
                "a count is a whole number. Give the counts themselves, and their areas with "
                f"{format_setting('effort')}; or for biomass or cover, use "
                f"{format_setting('error', 'tweedie')}"
            )
            data.require(is_whole, name, advice)
    if not np.nansum(values):
        raise InputError(f"{data.source}: {data.origins[name]!r} is 0 in every row.")
