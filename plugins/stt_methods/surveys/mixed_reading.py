"""Reading a table as the mixed model that a survey's keys describe."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from stt_core import InputError, Lognormal
from stt_core.toolkit import Array, Columns, numbers_in, select_survey, spell
from stt_methods.surveys.mixed.fixed import Covariate, Strata, adjustment, strata_of
from stt_methods.surveys.mixed.survey import MixedSurvey, Variable
from stt_methods.surveys.mixed.terms import Term, possible_terms
from stt_methods.surveys.mixed_variation import Level, MixedRecipe
from stt_methods.surveys.settings import SurveySettings
from stt_methods.surveys.transforms import slope_of, transformed


class SurveyRows(NamedTuple):
    """A table's usable rows. ``explanations`` say where each adjustment's averages are taken."""

    data: Columns
    variables: list[Variable]
    terms: list[Term]
    strata: Strata
    covariates: list[Covariate]
    explanations: list[str]


def read_rows(table: pd.DataFrame, settings: SurveySettings) -> SurveyRows:
    """Read the variables, the units and the fixed effects."""
    outer = [*filter(None, [settings.strata]), *settings.nest]
    labels = [*outer, *filter(None, [settings.occasion]), *settings.adjust]
    data = select_survey(table, settings.values, labels, ragged=True)
    variables = [_variable(table, data, settings, name) for name in settings.values]
    nest = dict(zip(settings.nest, data.nested(outer)[bool(settings.strata) :], strict=True))
    occasion = (
        (settings.occasion, data.nested([settings.occasion])[0]) if settings.occasion else None
    )
    has_residual = any(one.error is None for one in variables)
    terms = possible_terms(nest, occasion, len(data), "residual" if has_residual else "row")
    units = terms[0 if nest else -1].codes
    strata = strata_of(table, data, settings.strata, settings.areas, units)
    adjusted = [adjustment(table, data, *pair) for pair in settings.adjust.items()]
    covariates = [*strata.covariates, *(one for own, _ in adjusted for one in own)]
    return SurveyRows(data, variables, terms, strata, covariates, [words for _, words in adjusted])


def _variable(table: pd.DataFrame, data: Columns, settings: SurveySettings, name: str) -> Variable:
    values, error = data.values[name], settings.errors.get(name)
    if (is_missing := np.isnan(values)).all():
        raise InputError(f"{data.source}: {settings.values[name]!r} has no values.")

    def sizes(column: str | float | None, what: str) -> Array:
        if not isinstance(column, str):
            return np.full(len(data), 1.0 if column is None else column)
        found = numbers_in(table, column)[data.positions]
        data.require((found > 0) | is_missing, column, f"each value needs {what} above 0")
        return found

    if error is None:
        link = settings.transform_of(name)
        # A lognormal is normal on the log scale, so that is where its effects are looked for.
        if not link and settings.family_of(name) is Lognormal and np.nanmin(values) > 0:
            link = "log"
        errors = None
        if name in settings.se:
            errors = sizes(settings.se[name], "a standard error") * slope_of(values, link)
        return Variable(name, None, link, transformed(data, name, link), errors)
    require_counts(data, name)
    if error != "binomial":
        return Variable(name, error, "log", values, sizes(settings.effort, "an effort"))
    trials = sizes(settings.trials, "a number of trials")
    data.require(is_missing | (trials % 1 == 0), str(settings.trials), "trials are whole numbers")
    data.require(~(values > trials), name, "there are more hits than trials")
    if np.all(is_missing | (values == trials)):
        raise InputError(f"{data.source}: every trial of {data.origins[name]!r} is a hit.")
    return Variable(name, error, "logit", values, trials)


def require_counts(data: Columns, name: str) -> None:
    """Refuse values that cannot be counts, or that are all 0."""
    counts, is_missing = data.values[name], np.isnan(data.values[name])
    data.require(is_missing | (counts >= 0), name, "a count cannot be negative")
    advice = (
        "a count is a whole number. Give the counts themselves, and their areas with "
        f"{spell('effort')}"
    )
    data.require(is_missing | (counts % 1 == 0), name, advice)
    if not np.nansum(counts):
        raise InputError(f"{data.source}: {data.origins[name]!r} is 0 in every row.")


def recipe_for(survey: MixedSurvey, settings: SurveySettings, shares: Array) -> MixedRecipe:
    """Say how the model's parameters become variation."""
    depths = {name: at + 1 for at, name in enumerate((*settings.nest, "residual"))}
    usual, notes = (settings.nest or ["residual"])[-1], []
    if settings.acts_at is None and settings.nest and survey.terms[-1].name == "residual":
        within = usual + (f" and {settings.occasion}" if settings.occasion else "")
        if settings.occasion and f"{usual}:{settings.occasion}" not in [
            t.name for t in survey.terms
        ]:
            said = f"With one row for each {within}, their interaction is"
        else:
            said = f"Variation among rows within a {within} is"
        notes.append(
            f"{said} taken as sampling error and left out. Confirm that with acts_at = {usual!r}; "
            "if each row is a patch, use 'residual'."
        )
    links = {one.name: one.link for one in survey.variables}
    return MixedRecipe(
        links,
        [Level(term.name, term.depth, term.is_passing) for term in survey.terms],
        depths,
        settings.strata,
        shares,
        settings.acts_at,
        usual,
        None if settings.distribution == "empirical" else settings.distribution,
        bool(settings.distribution or settings.se or any(links.values())),
        notes,
    )
