"""A decomposition in words and tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.quantities import decimals_for, format_number, format_rounded
from stt_core.result import best_method, checks_of, output_quantity, record
from stt_core.summary import Summary
from stt_core.variable_roles import VariableRole, with_companion
from stt_registry.summaries.base import (
    format_level,
    format_with_interval,
    interval_methods,
    interval_of,
    long_table,
    select_with_intervals,
)

_METHODS = {
    "quadratic": "Quadratic terms are half the second derivative times the variance, or the mixed "
    "derivative times the covariance, at the spatial mean.",
    "exact": "Exact terms are the differences that each variance and covariance makes to the "
    "average of the local model over the spatial distribution.",
    "monte-carlo": "Monte Carlo terms estimate the exact ones from scrambled Sobol points (Sobol "
    "1967).",
}


def _sentence(result: xr.Dataset, subject: str) -> str:
    method = best_method(result)
    own = result.sel(method=method)
    mean_field = float(own.mean_field)
    transition = float(own.transition)
    if abs(transition) <= 1e-13 * abs(mean_field):
        return f"Spatial variation leaves {subject} at {format_number(mean_field)} ({method})."
    details = [method]
    decimals = decimals_for(*interval_of(own, "transition"), transition)
    if abs(mean_field) > 0.05 * float(own.get("gross_mean_field", 0.0)):
        share = transition / abs(mean_field)
        details.append(
            f"{share:+.0%}" if decimals is not None and abs(share) > 0.05 else f"{share:+.1%}"
        )
    if "transition_interval" in own:
        low, high = (format_rounded(end, decimals) for end in own.transition_interval.values)
        details.append(f"{format_level(result)} interval {low} to {high}")
        if own.transition_interval.prod() < 0:
            details[-1] += ", so the direction is uncertain"
    before, after, change = (
        format_rounded(v, decimals) for v in (mean_field, own.regional, transition)
    )
    total = ""
    if "total_transition" in own:
        total = (
            " Over patches and occasions together, it is "
            f"{format_with_interval(own, 'total_transition')}."
        )
    return (
        f"Spatial variation {'raises' if transition > 0 else 'lowers'} {subject} from a mean field "
        f"of {before} to {after}, a transition of {change} ({'; '.join(details)}).{total}"
    )


def subject_of(result: xr.Dataset, output: str = "") -> str:
    quantity = output_quantity(result, output)
    if quantity == "value":
        return "the regional value"
    return f"regional {quantity}"


def _finding(result: xr.Dataset, subject: str) -> str:
    if "output" not in result.dims:
        return _sentence(result, subject or subject_of(result))
    outputs = result.output.values
    return " ".join(
        _sentence(result.sel(output=name), subject_of(result, name)) for name in outputs
    )


def _source(variation: dict[str, Any]) -> str:
    if "parts" in variation:
        return " and ".join(map(_source, variation["parts"]))
    if "table" in variation:
        return f"{variation['rows']} rows of data"
    if variation["kind"] in ("Moments", "Sample"):
        if variation["kind"] == "Moments":
            return "means and covariances"
        return "the units' own means"
    if "in_words" in variation:
        return str(variation["in_words"])
    return f"a {variation['kind']} distribution of {variation.get('name', 'the inputs')}"


def decomposition_methods(result: xr.Dataset) -> str:
    inputs = record(result, "inputs")
    sentences = ["The regional value was split into the mean field and scale transition terms."]
    if "variation" in inputs:
        sentences.append(f"Spatial variation was described by {_source(inputs['variation'])}.")
    sentences += [_METHODS.get(str(name), "") for name in result.method.values]
    scales = inputs.get("variation", {}).get("acts_at")
    if scales:
        listed = "; ".join(
            f"{process} met the means of each {at}" for process, at in scales.items()
        )
        sentences.append(f"Processes acted at their own scales: {listed}.")
    if "total_transition" in result:
        sentences.append(
            "The terms are for the variation among patches within an occasion, at the long-run "
            "mean. The total transition also includes the variation among occasions."
        )
    sentences.append(interval_methods(result))
    return " ".join(filter(None, sentences))


def _support(result: xr.Dataset) -> tuple[str, ...]:
    """Return what the transition rests on."""
    notes: list[str] = [check for check in checks_of(result) if "assumes" in check.about]
    for name, (low, high) in record(result, "inputs").get("fit_range", {}).items():
        share = float(result.share_outside_fit.sel(variable=name))
        notes.append(
            f"The curve was fitted for {name} from {low:.4g} to {high:.4g}, and {share:.0%} of the "
            "patches lie outside that range."
        )
    if "own_values_transition" in result:
        values = ", ".join(map(format_number, np.ravel(result.own_values_transition)))
        notes.append(
            f"Over the units' own values, in place of the fitted distribution, the transition is "
            f"{values}."
        )
    return tuple(notes)


def _term_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a column for each method, leaving out the terms that are 0 throughout."""
    shown = (result.contribution != 0).any([d for d in result.contribution.dims if d != "term"])
    if "kind" in result.coords:
        shown |= result.kind != "higher-order"
    result = result.isel(term=shown.values).drop_vars(
        ["process", "kind", "mechanism"], errors="ignore"
    )
    names = [name for name in ("nonlinearity", "variation") if name in result]
    wide = result[names]
    intervals = result.get("contribution_interval")
    for method in map(str, result.method.values):
        names.append(method)
        wide[method] = result.contribution.sel(method=method, drop=True)
        if intervals is not None:
            ends = intervals.sel(method=method, drop=True)
            wide = with_companion(wide, VariableRole("interval", method), ends)
    table = long_table(wide, *names)
    if "output" in table:
        table = table[(table[list(result.method.values)] != 0).any(axis=1)]
    return table


def decomposition(result: xr.Dataset, subject: str = "") -> Summary:
    totals = long_table(
        result.drop_vars(["regional_interval", "mean_field_interval"], errors="ignore"),
        "transition",
        "mean_field",
        "regional",
    )
    later = [column for column in ("transition", "lower", "upper") if column in totals]
    tables = {"Totals": totals[[*(c for c in totals if c not in later), *later]]}
    if "total_transition" in result:
        tables["Over patches and occasions"] = long_table(result, "total_transition")
    tables["Terms"] = _term_table(result)
    if "contribution_by_level" in result:
        levels = long_table(result.reset_coords(drop=True), "contribution_by_level")
        levels = levels.rename(columns={"contribution_by_level": "quadratic"})
        tables["Quadratic terms by spatial level"] = levels[levels.quadratic != 0]
    if "candidate_transition" in result:
        candidates = long_table(result, "candidate_transition")
        candidates = candidates[candidates.method == best_method(result)]
        tables["Under each supported candidate"] = candidates.rename(
            columns={"candidate_transition": "transition"}
        )
    names = ("contribution", "nonlinearity", "variation", "mean_field", "regional", "transition")
    tidy = long_table(result, *names, "total_transition", keep_empty=True)
    return Summary(
        _finding(result, subject), tables, tidy, decomposition_methods(result), _support(result)
    )


def overview(result: xr.Dataset) -> xr.Dataset:
    """Give the transition and the regional value, with the mean field as one more method."""
    shown = select_with_intervals(result, "transition", "regional").drop_vars(
        "averager", errors="ignore"
    )
    shown = shown.reindex({"method": ["mean-field", *result.method.values]})
    return shown.assign(
        regional=shown.regional.where(shown.method != "mean-field", result.mean_field)
    )


def fitness(result: xr.Dataset) -> Summary:
    return decomposition(result, f"the average fitness of {record(result, 'inputs')['density']}")
