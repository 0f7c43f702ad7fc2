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
from stt_methods.surveys.spatial import count_spatial_levels
from stt_methods.surveys.transforms import transform_slope, transformed_values
from stt_methods.tables.positions import positions_in


@attrs.frozen(eq=False)
class SurveyRows:
    """A table's usable rows, and the units that they are in.

    Attributes:
        data: The columns that were read.
        variables: Each variable's values, error and link.
        terms: Every possible source of random effects: the nest's levels, any occasion, each level
            on each occasion, and last the rows. The occasion has a depth of 0.
        patch_depth: How deep in the nest the innermost scale of any process lies.
        strata: The strata. A survey that names none has a single one.
        adjustments: The covariates that change only what is observed.
        explanations: Where each adjustment's averages are taken, in words.
        positions: The rows' coordinates (row, axis), if they are given.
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
        return tuple(variable.name for variable in self.variables)

    @property
    def covariates(self) -> list[Covariate]:
        """Every column of the fixed effects, apart from the mean."""
        return [*self.strata.covariates, *self.adjustments]

    @property
    def occasion(self) -> Term | None:
        """The term for the occasions, if the survey has any."""
        for term in self.terms:
            if term.depth == 0:
                return term
        return None

    @property
    def occasion_terms(self) -> list[int]:
        """The indices of the terms that all patches share: the occasion's, or none."""
        return self._terms_between(0, 0)

    @property
    def spatial_terms(self) -> list[int]:
        """The indices of the terms that make patches differ within an occasion."""
        return self._terms_between(1, self.patch_depth)

    @property
    def inner_terms(self) -> list[int]:
        """The indices of the terms that vary within a patch, and so are sampling error."""
        return self._terms_between(self.patch_depth + 1, np.inf)

    def _terms_between(self, least_depth: int, greatest_depth: float) -> list[int]:
        return [
            index
            for index, term in enumerate(self.terms)
            if least_depth <= term.depth <= greatest_depth
        ]

    @cached_property
    def patches(self) -> Patches:
        """The units at which the nonlinearity acts, each on one occasion."""
        terms_at_depth = [term for term in self.terms if term.depth == self.patch_depth]
        term = terms_at_depth[-1]  # If there are occasions, this one is crossed with them.
        if self.occasion is None:
            occasions = np.zeros_like(term.codes)
        else:
            occasions = self.occasion.codes
        return Patches(term.name, term.codes, self.strata.codes, self.strata.shares, occasions)

    @cached_property
    def outermost_units(self) -> int:
        """How many units the outermost level has."""
        return int(self.terms[0].codes.max()) + 1

    def sizes(self, index: int) -> Array:
        """Return the effort or the trials behind each row of a variable, or 1 for measurements."""
        variable = self.variables[index]
        if variable.error and variable.size is not None:
            return variable.size
        return np.ones(len(self.data))

    def take(self, indices: Codes) -> SurveyRows:
        """Return the survey of these rows alone."""
        variables = []
        for variable in self.variables:
            size = None if variable.size is None else variable.size[indices]
            variables.append(variable._replace(values=variable.values[indices], size=size))
        strata = self.strata._replace(
            codes=self.strata.codes[indices],
            covariates=_take_covariates(self.strata.covariates, indices),
        )
        return attrs.evolve(
            self,
            data=self.data.take(indices),
            variables=variables,
            terms=[term._replace(codes=renumbered(term.codes[indices])) for term in self.terms],
            strata=strata,
            adjustments=_take_covariates(self.adjustments, indices),
            positions=None if self.positions is None else self.positions[indices],
        )


def _take_covariates(covariates: Sequence[Covariate], indices: Codes) -> list[Covariate]:
    return [covariate._replace(values=covariate.values[indices]) for covariate in covariates]


def read_rows(table: pd.DataFrame, settings: SurveySettings) -> SurveyRows:
    """Read a survey's variables, its units and its fixed effects from a table."""
    data = _select_columns(table, settings)
    variables = [_read_variable(table, data, settings, name) for name in settings.values]
    terms = _read_terms(data, settings, variables)

    covariates = []
    explanations = []
    for column, reference in settings.adjust.items():
        adjusted = adjustment(table, data, column, reference)
        covariates += adjusted.covariates
        explanations.append(adjusted.explanation)

    patch_depth = count_spatial_levels((*settings.nest, "residual"), settings.acts_at)
    outermost = terms[0] if settings.nest else terms[-1]
    strata = strata_of(table, data, settings.strata, settings.areas, outermost.codes)
    positions = positions_in(table, settings.position, data) if settings.position else None
    return SurveyRows(
        data, variables, terms, patch_depth, strata, covariates, explanations, positions
    )


def spatial_columns(settings: SurveySettings) -> list[str]:
    """Return the columns that say where a row is, outermost first: any strata, then the nest."""
    if settings.strata:
        return [settings.strata, *settings.nest]
    return list(settings.nest)


def label_columns(settings: SurveySettings) -> list[str]:
    """Return the columns that are read as labels: the strata, nest, occasion and adjustments."""
    columns = spatial_columns(settings)
    if settings.occasion:
        columns.append(settings.occasion)
    columns.extend(settings.adjust)
    return columns


def _select_columns(table: pd.DataFrame, settings: SurveySettings) -> Columns:
    explained = [*settings.adjust, *settings.position]
    for size in (settings.effort, settings.trials, *settings.se.values()):
        if isinstance(size, str):
            explained.append(size)
    labels = label_columns(settings)
    return select_survey(table, settings.values, labels, ragged=True, explained=explained)


def _read_terms(
    data: Columns, settings: SurveySettings, variables: Sequence[Variable]
) -> list[Term]:
    level_codes = data.nested(spatial_columns(settings))
    if settings.strata:
        level_codes = level_codes[1:]  # Strata are fixed effects, and so have no term.
    nest = dict(zip(settings.nest, level_codes, strict=True))
    occasion = None
    if settings.occasion:
        (occasion_codes,) = data.nested([settings.occasion])
        occasion = (settings.occasion, occasion_codes)
    has_measurements = any(variable.error is None for variable in variables)
    row_name = "residual" if has_measurements else "row"
    return possible_terms(nest, occasion, len(data), row_name)


def _read_variable(
    table: pd.DataFrame, data: Columns, settings: SurveySettings, name: str
) -> Variable:
    values = data.values[name]
    if np.isnan(values).all():
        raise InputError(f"{data.source}: {settings.values[name]!r} has no values.")
    error = settings.errors.get(name)
    if error is None:
        return _read_measurements(table, data, settings, name)
    _require_possible_values(data, name, error)
    if error == "binomial":
        return _read_hits(table, data, settings, name)
    efforts = _read_sizes(table, data, name, settings.effort, "count needs an effort")
    return Variable(name, error, "log", values, efforts)


def _read_measurements(
    table: pd.DataFrame, data: Columns, settings: SurveySettings, name: str
) -> Variable:
    """Read a variable with normal errors, and any standard errors, on the scale of its link."""
    values = data.values[name]
    link = settings.transform_of(name)
    if not link and settings.is_fitted_on_logs(name) and np.nanmin(values) > 0:
        link = "log"
    standard_errors = None
    if name in settings.se:
        column = settings.se[name]
        standard_errors = _read_sizes(table, data, name, column, "value needs a standard error")
        standard_errors = standard_errors * transform_slope(values, link)
    return Variable(name, None, link, transformed_values(data, name, link), standard_errors)


def _read_hits(table: pd.DataFrame, data: Columns, settings: SurveySettings, name: str) -> Variable:
    """Read a variable with binomial errors, and its numbers of trials."""
    hits = data.values[name]
    is_missing = np.isnan(hits)
    trials = _read_sizes(table, data, name, settings.trials, "value needs a number of trials")
    data.require(is_missing | (trials % 1 == 0), str(settings.trials), "trials are whole numbers")
    data.require(~(hits > trials), name, "there are more hits than trials")
    if np.all(is_missing | (hits == trials)):
        raise InputError(f"{data.source}: every trial of {data.origins[name]!r} is a hit.")
    return Variable(name, "binomial", "logit", hits, trials)


def _read_sizes(
    table: pd.DataFrame, data: Columns, name: str, source: str | float | None, requirement: str
) -> Array:
    """Read the effort, the trials or the standard error of each row of a variable.

    Args:
        table: The whole table.
        data: Its usable rows.
        name: The variable. A column is read only where that has a value, and gives 1 elsewhere.
        source: A column, one number for all the rows, or ``None`` for 1.
        requirement: The words for the message, if a size is not above 0.
    """
    if source is None:
        return np.full(len(data), 1.0)
    if not isinstance(source, str):
        return np.full(len(data), source)
    is_missing = np.isnan(data.values[name])
    sizes = numeric_column(table, source)[data.positions]
    data.require((sizes > 0) | is_missing, source, f"each {requirement} above 0")
    return np.where(is_missing, 1.0, sizes)


def _require_possible_values(data: Columns, name: str, error: str) -> None:
    """Raise InputError if this kind of error cannot give the values, or if they are all 0."""
    values = data.values[name]
    is_missing = np.isnan(values)
    noun = "an amount" if error == "tweedie" else "a count"
    data.require(is_missing | (values >= 0), name, f"{noun} cannot be negative")
    if error != "tweedie":
        is_integer = is_missing | (values % 1 == 0)
        if not is_integer.all():
            advice = (
                "a count is a whole number. Give the counts themselves, and their areas with "
                f"{format_setting('effort')}; or for biomass or cover, use "
                f"{format_setting('error', 'tweedie')}"
            )
            data.require(is_integer, name, advice)
    if np.nansum(values) == 0:
        raise InputError(f"{data.source}: {data.origins[name]!r} is 0 in every row.")
