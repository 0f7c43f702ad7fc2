"""Setting up a likelihood: which inputs are columns, and the bounds and starts of the others."""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from stt_core import InputError, LocalModel, Parameter
from stt_core.toolkit.columns import find_column, match_inputs, provenance_of, table_name
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting, require_known
from stt_core.toolkit.formulas import Values, parse_formula
from stt_methods.fitting.observations import DURATION, RESPONSE, TRIALS, Observations
from stt_methods.fitting.problem import SIZE_BOUNDS, Problem


class FitSettings(Protocol):
    """The settings of a ``Likelihood`` that are read here. That class documents them."""

    @property
    def response(self) -> str: ...
    @property
    def error(self) -> str: ...
    @property
    def columns(self) -> Mapping[str, str]: ...
    @property
    def trials(self) -> str | int | None: ...
    @property
    def initial(self) -> str | None: ...
    @property
    def duration(self) -> float | str | None: ...
    @property
    def fixed(self) -> Mapping[str, float]: ...
    @property
    def start(self) -> Mapping[str, float]: ...
    @property
    def bounds(self) -> Mapping[str, Sequence[float | None]]: ...


def choose_columns(
    fit: FitSettings, table: pd.DataFrame, models: Sequence[LocalModel], fixed: Values
) -> tuple[dict[str, str], list[str]]:
    """Decide which of the models' inputs are read from the table.

    Returns:
        The column of each such input, of ``RESPONSE``, and of any ``TRIALS`` or ``DURATION``; and
        warnings about choices that the user may not have meant.
    """
    inputs: list[str] = []
    for model in models:
        inputs += [name for name in model.inputs if name not in inputs]
    for setting in (fit.columns, fit.fixed, fit.start, fit.bounds):
        require_known("model input", setting, inputs)
    clashes = fit.columns.keys() & fixed.keys()
    if clashes:
        raise InputError(f"{min(clashes)} has both a column and a fixed value. Keep one.")

    stated = _stated_columns(fit, models)
    parameters = {*fixed, *fit.start, *fit.bounds}
    for model in models:
        parameters.update(model.parameters)
    possible_predictors = [name for name in inputs if name in stated or name not in parameters]
    stated_without_trials = {name: column for name, column in stated.items() if name != TRIALS}
    matched = match_inputs(table, possible_predictors, (), stated_without_trials)
    columns = {**matched, **stated}

    warnings = []
    for name in possible_predictors:
        if name not in columns:
            _require_estimable(name, table, models)
            similar = difflib.get_close_matches(name, list(map(str, table)), n=1, cutoff=0.75)
            if similar:
                warnings.append(
                    f"{name} is estimated as a parameter. Was column {similar[0]!r} meant?"
                )
        elif name not in stated and len(name) == 1 and columns[name] != name:
            warnings.append(f"{name} is read from column {columns[name]!r}, and not estimated.")

    predictors = set(inputs) & set(columns)
    response_column = find_column(table, fit.response)
    for name in predictors:
        if response_column is not None and find_column(table, columns[name]) == response_column:
            raise InputError(f"{name} is read from the response's own column. Rename it.")
    if not predictors:
        warnings.append(
            f"The model uses no column, so it is a constant. See {format_setting('columns')}."
        )
    return columns, warnings


def _stated_columns(fit: FitSettings, models: Sequence[LocalModel]) -> dict[str, str]:
    """Return the columns that the user has named, by input or by role."""
    columns = {**fit.columns, RESPONSE: fit.response}
    if fit.initial:
        for model in models:
            columns[model.states[0]] = fit.initial
    if fit.trials and isinstance(fit.trials, str):
        columns[TRIALS] = fit.trials
    if isinstance(fit.duration, str):
        columns[DURATION] = fit.duration
    return columns


def _require_estimable(name: str, table: pd.DataFrame, models: Sequence[LocalModel]) -> None:
    """Raise ``InputError`` if an input that has no column is a model's variable or state."""
    for model in models:
        if name in model.variables or name in model.states:
            raise InputError(
                f"{table_name(table)} has no column for {name}. Name one with "
                f"{format_setting('columns', {name: 'COLUMN'})}, or fix it with "
                f"{format_setting('fixed')}."
            )


def require_varying_predictor(
    table: pd.DataFrame, observations: Observations, models: Mapping[str, LocalModel], fixed: Values
) -> None:
    """Raise ``InputError`` if a curve's rows were chosen for having one value of its predictor."""
    predictors = observations.predictors
    filtered_columns = []
    for name in predictors:
        column = str(find_column(table, observations.patches.origins[name]))
        if column in provenance_of(table).where:
            filtered_columns.append(column)
    known_names = {*predictors, *fixed}
    most_unknowns = max(len(set(model.inputs) - known_names) for model in models.values())
    some_predictor_varies = any(np.ptp(values) for values in predictors.values())
    if filtered_columns and most_unknowns > 1 and not some_predictor_varies:
        raise InputError(
            f"{filtered_columns[0]} is the fit's predictor, and these rows have only one value of "
            f"it. Take it out of {format_setting('by')} or {format_setting('where')}."
        )


def make_problem(
    fit: FitSettings, model: LocalModel, observations: Observations, fixed: Values
) -> Problem:
    """Return one model's likelihood. Every input that is not a column or ``fixed`` is free."""
    available = {**fixed, **observations.patches.values}
    known = {name: value for name, value in available.items() if name in model.inputs}
    free = tuple(name for name in model.inputs if name not in known)
    if not free:
        raise InputError("Nothing is left to estimate: every name is a column or is fixed.")
    bounds = [_checked_bounds(fit, model, name) for name in free]
    if fit.error == "negbin":
        bounds.append(SIZE_BOUNDS)
    lower, upper = np.array(bounds, dtype=float).T
    weights = np.ones(len(observations.patches))
    duration = _duration(fit, observations)
    return Problem(model, observations.family, known, free, lower, upper, weights, duration)


def _duration(fit: FitSettings, observations: Observations) -> Array | None:
    """Return the time for which a rate runs, as a number or a column; or ``None`` for no rate."""
    if fit.duration is None or isinstance(fit.duration, str):
        return observations.patches.values.get(DURATION)
    if not 0 < fit.duration < np.inf:
        raise InputError(f"{format_setting('duration')} must be above 0, not {fit.duration:g}.")
    return np.asarray(float(fit.duration))


def parameter_bounds(fit: FitSettings, model: LocalModel, name: str) -> tuple[float, float]:
    """Return a parameter's lowest and highest values: the fit's, or else the model's."""
    parameter = model.parameters.get(name, Parameter())
    low, high = fit.bounds.get(name, (None, None))
    if low is None:
        low = parameter.lower
    if high is None:
        high = parameter.upper
    return low, high


def _checked_bounds(fit: FitSettings, model: LocalModel, name: str) -> tuple[float, float]:
    """Return a parameter's bounds. Raise ``InputError`` unless they are a range with its start."""
    if name in fit.bounds and len(fit.bounds[name]) != 2:
        raise InputError(f"The bounds of {name} must be a pair: lowest, then highest.")
    low, high = parameter_bounds(fit, model, name)
    if not low < high:
        raise InputError(f"The bounds of {name} leave no room: {low:g} to {high:g}.")
    if name in fit.start and not low <= fit.start[name] <= high:
        raise InputError(f"The start of {name} must lie within {low:g} to {high:g}.")
    return low, high


class Hints(NamedTuple):
    """Where a search starts.

    Attributes:
        values: Starting values for some or all of the parameters.
        are_trusted: Whether the model itself declares a start for every free parameter. If not,
            the search ranges widely as well.
    """

    values: dict[str, float]
    are_trusted: bool


def starting_hints(fit: FitSettings, problem: Problem) -> Hints:
    """Collect starts: the fit's, or else those that the model declares, or else its values."""
    values = {}
    with_declared_start = set()
    for name, parameter in problem.model.parameters.items():
        start = parameter.start
        if isinstance(start, str):
            start = _start_from_rule(start, problem)
        if start is not None:
            values[name] = start
            with_declared_start.add(name)
        elif parameter.start is None and isinstance(parameter.value, float):
            values[name] = parameter.value
    values.update(fit.start)
    return Hints(values, are_trusted=set(problem.free) <= with_declared_start)


def _start_from_rule(rule: str, problem: Problem) -> float | None:
    """Return the median over the rows of a formula such as ``response/N``, if it has one."""
    values = {**problem.known, "response": problem.family.observed}
    formula = parse_formula(rule)
    if not set(formula.names) <= set(values):
        return None
    by_row = np.atleast_1d(formula(values))
    finite = by_row[np.isfinite(by_row)]
    if not finite.size:
        return None
    return float(np.median(finite))
