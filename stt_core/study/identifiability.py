"""Withholding the answers that depend on a parameter which the data say nothing about.

The questions are asked again at other estimates that fit just as well. Whatever changes is
undetermined, and all else stands.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import xarray as xr

from stt_core.errors import InputError, ScaleTransitionWarning
from stt_core.interfaces.estimator import Finding
from stt_core.quantities import BOUNDS, Values
from stt_core.result import add_warnings, check_attributes, checks_of, with_inputs
from stt_core.study.estimates import Estimates
from stt_core.study.intervals import Answer, with_draws
from stt_core.study.statistics import Statistic
from stt_core.study.steps import numbers_of
from stt_core.variable_roles import VariableRole, companion, role_of, with_companion, with_roles

Ask = Callable[[Estimates], Mapping[str, Statistic]]
Change = Mapping[int, Values]
"""New values of some parameters, by the step that estimates them."""

_BLANKS = {"b": False, "f": np.nan, "i": np.nan, "u": np.nan}  # By the kind of array.
_BETWEEN = 9  # Points from a parameter's lowest value to its highest, for an answer's range.


def without_undetermined(
    answers: Mapping[str, Answer],
    statistics: Mapping[str, Statistic],
    estimates: Estimates,
    ask: Ask,
) -> dict[str, Answer]:
    """Give each question's answer with NaN for what is undetermined, and its range as interval."""
    others = {
        (at, name): own
        for at, fitted in enumerate(estimates.steps)
        for name, own in fitted.declared.undetermined.items()
    }
    if not others or not statistics:
        return {}
    again = []
    for change in _corners(others):
        try:
            with warnings.catch_warnings(action="ignore", category=ScaleTransitionWarning):
                again.append(ask(_moved(estimates, change)))
        except InputError:  # Such as a population that has no limit, at a bound of 0.
            continue
    found = {}
    for name, statistic in statistics.items():
        results = [one[name].result for one in again if name in one]
        masks = _changes(statistic, results)
        if masks:
            causes, ranges = _causes_and_ranges(statistic, estimates, others, results)
            found[name] = _withheld(answers[name], statistic, masks, causes, ranges, estimates)
    return found


def _corners(others: Mapping[tuple[int, str], Sequence[Values]]) -> Iterator[Change]:
    """Take all low, all high, and then values that differ, so that no two effects can cancel."""
    for corner in range(3):
        change: dict[int, dict[str, Any]] = {}
        for number, ((at, _), own) in enumerate(others.items()):
            inner = own[1:-1] or own
            change.setdefault(at, {}).update((own[0], own[-1], inner[~number % len(inner)])[corner])
        yield change


def _moved(estimates: Estimates, change: Change) -> Estimates:
    for at, values in sorted(change.items()):
        finding = estimates.steps[at].finding
        model = finding.model and finding.model.with_parameters(values)
        other = Finding(finding.result, {**numbers_of(finding), **values}, model=model)
        estimates = estimates.under_rival(at, other)
    return estimates


def _like(other: xr.Dataset, own: xr.DataArray) -> xr.DataArray:
    """Line up another result's variable, which may have other roots, say."""
    theirs = other[own.name]
    if theirs.shape == own.shape:
        return own.copy(data=theirs.values)
    sizes = dict(own.sizes)
    theirs = theirs.isel({d: slice(n) for d, n in sizes.items()})
    return own.copy(data=theirs.pad({d: (0, n - theirs.sizes[d]) for d, n in sizes.items()}).values)


def _differ(own: Any, other: Any, noise: Any = 0.0) -> Any:
    if own.dtype.kind != "f":
        return own != other
    largest = np.abs(own[np.isfinite(own)]).max(initial=0)
    return ~np.isclose(own, other, 1e-4, 1e-9 * largest + 1e-12 + noise, equal_nan=True)


def _changes(statistic: Statistic, others: Sequence[xr.Dataset]) -> dict[str, xr.DataArray]:
    """Flag the entries of each variable that change. With nothing to compare, that is them all."""
    result = statistic.result.drop_vars(statistic.incidental, errors="ignore")
    masks = {}
    for name, own in result.data_vars.items():
        name = str(name)
        is_tally = own.dtype.kind in "iu" and name not in statistic.asks
        if is_tally or role_of(own).kind == "error":
            continue
        errors = companion(result, name, "error")
        noise = 0.0
        if errors is not None:
            noise = 3 * np.nan_to_num(errors.broadcast_like(own).values)
        each = [_differ(own.values, _like(one, own).values, noise) for one in others if name in one]
        mask = np.any(each, axis=0) if each else np.full(own.shape, not others)
        if mask.any():
            masks[name] = own.copy(data=mask).reset_coords(drop=True)
    return masks


def _causes_and_ranges(
    statistic: Statistic,
    estimates: Estimates,
    others: Mapping[tuple[int, str], Sequence[Values]],
    results: Sequence[xr.Dataset],
) -> tuple[dict[str, Any], Any]:
    """Move one parameter at a time. Gives the answers that each changes, and their ranges."""
    changes = []
    for (at, name), own in others.items():
        if list(own[0]) == [name]:
            own = [{name: x} for x in np.linspace(own[0][name], own[-1][name], _BETWEEN)]
        changes += [(name, at, values) for values in own]
    base = statistic(estimates.scenario())
    found = _answers_at(statistic, estimates, changes)
    causes: dict[str, Any] = {}
    for (name, _, _), row in zip(changes, found, strict=True):
        causes[name] = causes.get(name, False) | (~np.isnan(row) & _differ(base, row))
    asked = [statistic.result[name] for name in statistic.asks]
    estimate = np.concatenate([one.values.ravel() for one in asked], dtype=float)
    corners = [np.concatenate([_like(r, one).values.ravel() for one in asked]) for r in results]
    every = np.vstack([estimate, *corners, estimate + found - base]).astype(float)
    return causes, np.column_stack([np.fmin.reduce(every), np.fmax.reduce(every)])


def _answers_at(
    statistic: Statistic, estimates: Estimates, changes: Sequence[tuple[str, int, Values]]
) -> Any:
    """Answer a question after each change (change, answer), with NaN where it has no answer."""
    is_batch = statistic.vectorised and len(changes) > 1
    if is_batch or len(changes) == 1:
        numbers: list[Any] = [None] * len(estimates.steps)
        for at in {at for _, at, _ in changes}:
            own = numbers_of(estimates.steps[at].finding)
            columns = {k: [new.get(k, v) for _, _, new in changes] for k, v in own.items()}
            numbers[at] = {k: np.array(v if is_batch else v[0]) for k, v in columns.items()}
        try:
            with warnings.catch_warnings(action="ignore"):
                scenario = estimates.scenario(numbers, (len(changes),) * is_batch)
                return np.atleast_2d(statistic(scenario))
        except InputError:
            if not is_batch:
                return np.full((1, sum(statistic.result[n].size for n in statistic.asks)), np.nan)
    halves = changes[: len(changes) // 2], changes[len(changes) // 2 :]
    return np.vstack([_answers_at(statistic, estimates, half) for half in halves])


def _withheld(
    answer: Answer,
    statistic: Statistic,
    masks: Mapping[str, xr.DataArray],
    causes: Mapping[str, Any],
    ranges: Any,
    estimates: Estimates,
) -> Answer:
    result = answer.result.copy()
    draws = dict(answer.draws)
    averaging = estimates.study.averaging
    bounded = {name for fitted in estimates.steps for name in fitted.declared.bounded}
    is_open = np.any(
        [np.zeros(len(ranges)), *(v for k, v in causes.items() if k not in bounded)], 0
    )
    ranges = np.where(is_open[:, None], np.nan, ranges)
    start = 0
    for name in statistic.asks:
        value = result[name]
        own = slice(start, start := start + result[name].size)
        if name in masks and value.dtype.kind in "fiu":
            mask = masks[name].values
            ends = ranges[own].reshape(*value.shape, 2)
            interval = companion(result, name, "interval")
            sampled = np.nan * ends if interval is None else interval.values
            widest = np.stack([np.fmin(ends, sampled)[..., 0], np.fmax(ends, sampled)[..., 1]], -1)
            ends = np.where(mask[..., None], np.where(np.isnan(ends), np.nan, widest), sampled)
            widened = xr.Variable((*value.dims, "bound"), ends)
            result = with_companion(result, VariableRole("interval", name), widened)
            if name in draws:
                draws[name] = attrs.evolve(
                    draws[name], values=np.where(mask, np.nan, draws[name].values)
                )
    if draws:
        with warnings.catch_warnings(action="ignore"):
            result = with_roles(statistic.conclude(result, draws, averaging.level))
            if averaging.keep_draws:
                result = with_draws(result.drop_dims("draw"), draws)
    for name, flags in masks.items():
        blank = _BLANKS.get(result[name].dtype.kind, "undetermined")
        result[name] = result[name].copy(data=np.where(flags, blank, result[name]))
        for kind in ("error", "share", "candidates"):
            describing = companion(result, name, kind)
            if describing is not None:
                result[describing.name] = describing.where(~flags.variable)
    named = [name for name, changed in causes.items() if changed.any()] or list(causes)
    result = with_inputs(
        result.assign_coords(bound=BOUNDS), undetermined=named, withheld=list(masks)
    )
    kept = [check for check in checks_of(result) if check.about.get("quotes") not in masks]
    result = result.assign_attrs(check_attributes(kept))
    return Answer(add_warnings(result, _warnings(statistic, masks, causes, named)), draws)


def _warnings(
    statistic: Statistic,
    masks: Mapping[str, xr.DataArray],
    causes: Mapping[str, Any],
    named: Sequence[str],
) -> Iterator[str]:
    entries = {name: statistic.entries(causes[name]) for name in named}
    places = [f"{name} ({entries[name]})" if entries[name] else name for name in named]
    yield (
        f"The data say nothing about {', '.join(places)}. Whatever depends on "
        f"{'those' if named[1:] else 'that'} is undetermined, and is left empty: some or all of "
        f"{', '.join(name.replace('_', ' ') for name in masks)}. Any interval beside it spans the "
        "bounds. Give a value in the fit's fixed, or collect data that bear on it."
    )
