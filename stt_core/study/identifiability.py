"""Withholding the answers that depend on a parameter which the data say nothing about.

``questions.py`` comes here after the answers have their intervals, if a fit has declared such a
parameter. The questions are asked again at other estimates that fit just as well. Whatever changes
is undetermined, and all else stands.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.estimator import Finding
from stt_core.quantities import BOUNDS, Array, Values
from stt_core.result import add_warnings, check_attributes, checks_of, with_inputs
from stt_core.study.draws import Answer, with_draws
from stt_core.study.estimates import Estimates, with_other_finding
from stt_core.study.statistics import Statistic, answer_columns, count_answers
from stt_core.study.steps import numbers_of
from stt_core.variable_roles import VariableRole, companion, role_of, with_companion, with_roles

Ask: TypeAlias = Callable[[Estimates], Mapping[str, Statistic]]

Masks: TypeAlias = Mapping[str, xr.DataArray]
"""For each variable that has any undetermined entries, flags on those."""

_BLANKS = {"b": False, "f": np.nan, "i": np.nan, "u": np.nan}  # By the kind of array.
_POINTS_IN_RANGE = 9  # From a parameter's lowest value to its highest, for an answer's range.

# An answer has changed if it moves by more than the sum of these.
_RELATIVE_TOLERANCE = 1e-4
_SHARE_OF_LARGEST = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12
_STANDARD_ERRORS = 3  # Of a simulated answer.


class _Undetermined(NamedTuple):
    """A parameter that the data say nothing about.

    Attributes:
        alternatives: Other estimates that fit just as well, from its lowest value to its highest.
            Each may move other parameters too.
    """

    name: str
    step_index: int
    alternatives: Sequence[Values]


class _Trial(NamedTuple):
    """New values of one step's parameters, which move the undetermined one called ``name``."""

    name: str
    step_index: int
    values: Values


class _Effects(NamedTuple):
    """What the undetermined parameters do to a statistic's answers, which are end to end.

    Attributes:
        changed_by: For each parameter, flags on the answers that it changes.
        ranges: The lowest and highest value of each answer (answer, bound).
    """

    changed_by: dict[str, Any]
    ranges: Array


def withhold_undetermined(
    answers: Mapping[str, Answer],
    statistics: Mapping[str, Statistic],
    estimates: Estimates,
    ask: Ask,
) -> dict[str, Answer]:
    """Return those of a question's answers that have something undetermined, with that withheld.

    Such an entry is NaN, and its interval spans its range. ``ask`` puts the question again.
    """
    parameters = []
    for index, fitted in enumerate(estimates.steps):
        for name, alternatives in fitted.declared.undetermined.items():
            parameters.append(_Undetermined(name, index, alternatives))
    if not parameters or not statistics:
        return {}

    asked_again = []
    for corner in _corners(parameters):
        try:
            with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                asked_again.append(ask(_with_parameters(estimates, corner)))
        except InputError:  # Such as a population that has no limit, at a bound of 0.
            continue

    withheld = {}
    for name, statistic in statistics.items():
        corner_results = [asked[name].result for asked in asked_again if name in asked]
        masks = _flag_changes(statistic, corner_results)
        if masks:
            effects = _find_effects(statistic, estimates, parameters, corner_results)
            withheld[name] = _withhold(answers[name], statistic, masks, effects, estimates)
    return withheld


# Which answers change


def _corners(parameters: Sequence[_Undetermined]) -> list[Mapping[int, Values]]:
    """Take all low, all high, and then values that differ, so that no two effects can cancel.

    Each corner has new values of some parameters, by the index of the step that estimates them.
    """
    lowest: dict[int, dict[str, Any]] = {}
    highest: dict[int, dict[str, Any]] = {}
    mixed: dict[int, dict[str, Any]] = {}
    for number, (_, step_index, alternatives) in enumerate(parameters):
        inner = alternatives[1:-1] or alternatives
        from_the_top = -(number + 1) % len(inner)
        lowest.setdefault(step_index, {}).update(alternatives[0])
        highest.setdefault(step_index, {}).update(alternatives[-1])
        mixed.setdefault(step_index, {}).update(inner[from_the_top])
    return [lowest, highest, mixed]


def _with_parameters(estimates: Estimates, by_step: Mapping[int, Values]) -> Estimates:
    """Give some fits other estimates, and redo whatever rests on them."""
    for step_index, values in sorted(by_step.items()):
        finding = estimates.steps[step_index].finding
        model = finding.model.with_parameters(values) if finding.model else None
        moved = Finding(finding.result, {**numbers_of(finding), **values}, model=model)
        estimates = with_other_finding(estimates, step_index, moved)
    return estimates


def _flag_changes(statistic: Statistic, other_results: Sequence[xr.Dataset]) -> Masks:
    """Flag the entries of each variable that change. With nothing to compare, that is them all."""
    result = statistic.result.drop_vars(statistic.incidental, errors="ignore")
    masks = {}
    for name, variable in result.data_vars.items():
        name = str(name)
        is_tally = variable.dtype.kind in "iu" and name not in statistic.asks
        if is_tally or role_of(variable).kind == "error":
            continue
        errors = companion(result, name, "error")
        noise = 0.0
        if errors is not None:
            noise = _STANDARD_ERRORS * np.nan_to_num(errors.broadcast_like(variable).values)
        is_changed = np.full(variable.shape, not other_results)
        for other in other_results:
            if name in other:
                is_changed |= _differ(variable.values, _values_like(variable, other), noise)
        if is_changed.any():
            masks[name] = variable.copy(data=is_changed).reset_coords(drop=True)
    return masks


def _values_like(template: xr.DataArray, result: xr.Dataset) -> Any:
    """Cut or pad another result's variable to this shape. It may have other roots, say."""
    variable = result[template.name]
    if variable.shape == template.shape:
        return variable.values
    sizes = template.sizes
    variable = variable.isel({dim: slice(size) for dim, size in sizes.items()})
    padding = {dim: (0, size - variable.sizes[dim]) for dim, size in sizes.items()}
    return variable.pad(padding).values


def _differ(values: Any, other_values: Any, noise: Any = 0.0) -> Any:
    """Flag the entries that differ by more than rounding and any Monte Carlo ``noise``."""
    if values.dtype.kind != "f":
        return values != other_values
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    tolerance = _SHARE_OF_LARGEST * largest + _ABSOLUTE_TOLERANCE + noise
    return ~np.isclose(values, other_values, _RELATIVE_TOLERANCE, tolerance, equal_nan=True)


# Which parameter changes them, and how far


def _find_effects(
    statistic: Statistic,
    estimates: Estimates,
    parameters: Sequence[_Undetermined],
    corner_results: Sequence[xr.Dataset],
) -> _Effects:
    """Move one parameter at a time, to find the answers that each changes, and their ranges."""
    trials = _list_trials(parameters)
    at_estimates = statistic(estimates.scenario())
    at_trials = _answer_trials(statistic, estimates, trials)
    changed_by: dict[str, Any] = {}
    for trial, answers in zip(trials, at_trials, strict=True):
        is_changed = ~np.isnan(answers) & _differ(at_estimates, answers)
        changed_by[trial.name] = changed_by.get(trial.name, False) | is_changed

    variables = [statistic.result[name] for name in statistic.asks]
    reported = np.concatenate([variable.values.ravel() for variable in variables], dtype=float)
    rows = [reported]
    for result in corner_results:
        values = [_values_like(variable, result).ravel() for variable in variables]
        rows.append(np.concatenate(values))
    # The trials may be rougher than the result, so only their offsets from the estimates count.
    rows.append(reported + at_trials - at_estimates)
    all_values = np.vstack(rows).astype(float)
    ranges = np.column_stack([np.fmin.reduce(all_values), np.fmax.reduce(all_values)])
    return _Effects(changed_by, ranges)


def _list_trials(parameters: Sequence[_Undetermined]) -> list[_Trial]:
    """List each parameter's alternatives. One that moves alone gets evenly spaced values."""
    trials = []
    for name, step_index, alternatives in parameters:
        moves_alone = list(alternatives[0]) == [name]
        if moves_alone:
            points = np.linspace(alternatives[0][name], alternatives[-1][name], _POINTS_IN_RANGE)
            alternatives = [{name: point} for point in points]
        trials += [_Trial(name, step_index, values) for values in alternatives]
    return trials


def _answer_trials(statistic: Statistic, estimates: Estimates, trials: Sequence[_Trial]) -> Any:
    """Return the answers in each trial (trial, answer), with NaN where there is none."""
    is_single = len(trials) == 1
    if is_single or statistic.vectorised:
        numbers = _numbers_in_trials(estimates, trials)
        batch_shape = () if is_single else (len(trials),)
        try:
            with warnings.catch_warnings(action="ignore"):
                return np.atleast_2d(statistic(estimates.scenario(numbers, batch_shape)))
        except InputError:
            if is_single:
                return np.full((1, count_answers(statistic)), np.nan)
    middle = len(trials) // 2
    halves = [trials[:middle], trials[middle:]]
    return np.vstack([_answer_trials(statistic, estimates, half) for half in halves])


def _numbers_in_trials(estimates: Estimates, trials: Sequence[_Trial]) -> list[Any]:
    """Write trials as if they were draws of the steps' numbers: one draw, or a batch of them."""
    by_step: list[Any] = [None] * len(estimates.steps)
    for step_index in {trial.step_index for trial in trials}:
        numbers = {}
        for name, estimate in numbers_of(estimates.steps[step_index].finding).items():
            values = [trial.values.get(name, estimate) for trial in trials]
            numbers[name] = np.array(values if len(trials) > 1 else values[0])
        by_step[step_index] = numbers
    return by_step


# Withholding them


def _withhold(
    answer: Answer, statistic: Statistic, masks: Masks, effects: _Effects, estimates: Estimates
) -> Answer:
    """Blank the undetermined entries, widen their intervals to their ranges, and say why."""
    averaging = estimates.study.averaging
    result = answer.result.copy()
    draws = dict(answer.draws)
    ranges = _bounded_ranges(effects, estimates)
    for name, columns in answer_columns(answer.result, statistic.asks):
        if name not in masks or result[name].dtype.kind not in "fiu":
            continue
        mask = masks[name].values
        result = _with_wider_interval(result, name, mask, ranges[columns])
        if name in draws:
            values = np.where(mask, np.nan, draws[name].values)
            draws[name] = attrs.evolve(draws[name], values=values)
    if draws:
        with warnings.catch_warnings(action="ignore"):
            result = with_roles(statistic.conclude(result, draws, averaging.level))
            if averaging.keep_draws:
                result = with_draws(result.drop_dims("draw"), draws)
    _blank_entries(result, masks)

    causes = [name for name, flags in effects.changed_by.items() if flags.any()]
    if not causes:
        causes = list(effects.changed_by)
    result = result.assign_coords(bound=BOUNDS)
    result = with_inputs(result, undetermined=causes, withheld=list(masks))
    # A check that quotes a withheld number goes with it.
    checks = [check for check in checks_of(result) if check.about.get("quotes") not in masks]
    result = result.assign_attrs(check_attributes(checks))
    warning = _undetermined_warning(statistic, masks, effects, causes)
    return Answer(add_warnings(result, [warning]), draws)


def _bounded_ranges(effects: _Effects, estimates: Estimates) -> Array:
    """Return the answers' ranges, with NaN for any that a parameter with no bounds changes."""
    bounded: set[str] = set()
    for fitted in estimates.steps:
        bounded.update(fitted.declared.bounded)
    is_unbounded = np.zeros(len(effects.ranges), bool)
    for name, flags in effects.changed_by.items():
        if name not in bounded:
            is_unbounded |= flags
    return np.where(is_unbounded[:, None], np.nan, effects.ranges)


def _with_wider_interval(result: xr.Dataset, name: str, mask: Any, ranges: Array) -> xr.Dataset:
    """Make a variable's interval span its range too, in the entries that ``mask`` flags."""
    variable = result[name]
    ranges = ranges.reshape(*variable.shape, 2)
    interval = companion(result, name, "interval")
    from_draws = np.nan * ranges if interval is None else interval.values
    lowest = np.fmin(ranges, from_draws)[..., 0]
    highest = np.fmax(ranges, from_draws)[..., 1]
    widened = np.where(np.isnan(ranges), np.nan, np.stack([lowest, highest], -1))
    ends = xr.Variable((*variable.dims, "bound"), np.where(mask[..., None], widened, from_draws))
    return with_companion(result, VariableRole("interval", name), ends)


def _blank_entries(result: xr.Dataset, masks: Masks) -> None:
    """Empty the flagged entries in place, and those of the variables that describe them."""
    for name, flags in masks.items():
        blank = _BLANKS.get(result[name].dtype.kind, "undetermined")
        result[name] = result[name].copy(data=np.where(flags, blank, result[name]))
        for kind in ("error", "share", "candidates"):
            describing = companion(result, name, kind)
            if describing is not None:
                result[describing.name] = describing.where(~flags.variable)


def _undetermined_warning(
    statistic: Statistic, masks: Masks, effects: _Effects, causes: Sequence[str]
) -> str:
    descriptions = []
    for name in causes:
        entries = statistic.entries(effects.changed_by[name])
        descriptions.append(f"{name} ({entries})" if entries else name)
    pronoun = "those" if len(causes) > 1 else "that"
    variables = ", ".join(name.replace("_", " ") for name in masks)
    return (
        f"The data say nothing about {', '.join(descriptions)}. Whatever depends on {pronoun} is "
        f"undetermined, and is left empty: some or all of {variables}. Any interval beside it "
        "spans the bounds. Make it a fixed parameter of the fit, or collect data that bear on it."
    )
