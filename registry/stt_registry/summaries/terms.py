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

_METHOD_SENTENCES = {
    "quadratic": "Quadratic terms are half the second derivative times the variance, or the mixed "
    "derivative times the covariance, at the spatial mean.",
    "exact": "Exact terms are the differences that each variance and covariance makes to the "
    "average of the local model over the spatial distribution.",
    "monte-carlo": "Monte Carlo terms estimate the exact ones from scrambled Sobol points (Sobol "
    "1967).",
}

# A transition that is this small a share of the mean field is only rounding error.
_NEGLIGIBLE_SHARE = 1e-13
# Where gains and losses nearly cancel, a percentage of what is left would mislead. So one is given
# only if the mean field is more than this share of its gross value.
_LEAST_NET_SHARE = 0.05
_WHOLE_PERCENT_ABOVE = 0.05


def summarise_decomposition(result: xr.Dataset, subject: str = "") -> Summary:
    """Summarise a decomposition. ``subject`` replaces the finding's words for the output."""
    tables = {"Totals": _totals_table(result)}
    if "total_transition" in result:
        tables["Over patches and occasions"] = long_table(result, "total_transition")
    tables["Terms"] = _term_table(result)
    if "contribution_by_level" in result:
        tables["Quadratic terms by spatial level"] = _level_table(result)
    if "candidate_transition" in result:
        tables["Under each supported candidate"] = _candidate_table(result)
    tidy = long_table(
        result,
        "contribution",
        "nonlinearity",
        "variation",
        "mean_field",
        "regional",
        "transition",
        "total_transition",
        keep_empty=True,
    )
    return Summary(
        finding=_finding(result, subject),
        tables=tables,
        tidy=tidy,
        methods=decomposition_methods(result),
        notes=_notes(result),
    )


def summarise_fitness(result: xr.Dataset) -> Summary:
    """Summarise a decomposition of average fitness."""
    density = record(result, "inputs")["density"]
    return summarise_decomposition(result, f"the average fitness of {density}")


def decomposition_overview(result: xr.Dataset) -> xr.Dataset:
    """Return the transition and the regional value, with the mean field as one more method."""
    overview = select_with_intervals(result, "transition", "regional")
    overview = overview.drop_vars("averager", errors="ignore")
    overview = overview.reindex({"method": ["mean-field", *result.method.values]})
    regional = overview.regional.where(overview.method != "mean-field", result.mean_field)
    return overview.assign(regional=regional)


def subject_of(result: xr.Dataset, output: str = "") -> str:
    """Name what a result decomposes, for use in a sentence.

    Args:
        result: A decomposition.
        output: Which output, if the model has several.

    Returns:
        "regional" followed by the output's quantity, or "the regional value" if it has no name.
    """
    quantity = output_quantity(result, output)
    if quantity == "value":
        return "the regional value"
    return f"regional {quantity}"


def _finding(result: xr.Dataset, subject: str) -> str:
    if "output" not in result.dims:
        return _finding_for_one_output(result, subject or subject_of(result))
    findings = []
    for output in result.output.values:
        output_subject = subject_of(result, output)
        findings.append(_finding_for_one_output(result.sel(output=output), output_subject))
    return " ".join(findings)


def _finding_for_one_output(result: xr.Dataset, subject: str) -> str:
    """Say how far spatial variation moves the regional value, by the best method."""
    method = best_method(result)
    best = result.sel(method=method)
    mean_field = float(best.mean_field)
    transition = float(best.transition)
    if abs(transition) <= _NEGLIGIBLE_SHARE * abs(mean_field):
        return f"Spatial variation leaves {subject} at {format_number(mean_field)} ({method})."

    low, high = interval_of(best, "transition")
    decimals = decimals_for(low, high, transition)
    details = [method]
    gross_mean_field = float(best.get("gross_mean_field", 0.0))
    if abs(mean_field) > _LEAST_NET_SHARE * gross_mean_field:
        relative_change = transition / abs(mean_field)
        if decimals is not None and abs(relative_change) > _WHOLE_PERCENT_ABOVE:
            details.append(f"{relative_change:+.0%}")
        else:
            details.append(f"{relative_change:+.1%}")
    if "transition_interval" in best:
        details.append(_interval_clause(best, decimals))

    verb = "raises" if transition > 0 else "lowers"
    mean_field_text = format_rounded(mean_field, decimals)
    regional_text = format_rounded(best.regional, decimals)
    transition_text = format_rounded(transition, decimals)
    finding = (
        f"Spatial variation {verb} {subject} from a mean field of {mean_field_text} to "
        f"{regional_text}, a transition of {transition_text} ({'; '.join(details)})."
    )
    if "total_transition" in best:
        total = format_with_interval(best, "total_transition")
        finding += f" Over patches and occasions together, it is {total}."
    return finding


def _interval_clause(best: xr.Dataset, decimals: int | None) -> str:
    low, high = best.transition_interval.values
    low_text = format_rounded(low, decimals)
    high_text = format_rounded(high, decimals)
    clause = f"{format_level(best)} interval {low_text} to {high_text}"
    spans_zero = best.transition_interval.prod() < 0
    if spans_zero:
        clause += ", so the direction is uncertain"
    return clause


def decomposition_methods(result: xr.Dataset) -> str:
    """Describe how a decomposition was computed.

    Args:
        result: A decomposition.

    Returns:
        Sentences for a paper's methods section, on the variation, the averaging and any intervals.
    """
    inputs = record(result, "inputs")
    sentences = ["The regional value was split into the mean field and scale transition terms."]
    if "variation" in inputs:
        description = _describe_variation(inputs["variation"])
        sentences.append(f"Spatial variation was described by {description}.")
    for method in map(str, result.method.values):
        if method in _METHOD_SENTENCES:
            sentences.append(_METHOD_SENTENCES[method])
    level_by_process = inputs.get("variation", {}).get("acts_at")
    if level_by_process:
        clauses = "; ".join(
            f"{process} met the means of each {level}"
            for process, level in level_by_process.items()
        )
        sentences.append(f"Processes acted at their own scales: {clauses}.")
    if "total_transition" in result:
        sentences.append(
            "The terms are for the variation among patches within an occasion, at the long-run "
            "mean. The total transition also includes the variation among occasions."
        )
    interval_sentences = interval_methods(result)
    if interval_sentences:
        sentences.append(interval_sentences)
    return " ".join(sentences)


def _describe_variation(variation: dict[str, Any]) -> str:
    """Put a variation's record into a few words."""
    if "parts" in variation:
        return " and ".join(_describe_variation(part) for part in variation["parts"])
    if "table" in variation:
        return f"{variation['rows']} rows of data"
    if variation["kind"] == "Moments":
        return "means and covariances"
    if variation["kind"] == "Sample":
        return "the units' own means"
    if "in_words" in variation:
        return str(variation["in_words"])
    variable = variation.get("name", "the inputs")
    return f"a {variation['kind']} distribution of {variable}"


def _notes(result: xr.Dataset) -> tuple[str, ...]:
    """Return notes on what the transition rests on: its assumptions, and the range of any fit."""
    notes: list[str] = [check for check in checks_of(result) if "assumes" in check.about]
    fit_ranges = record(result, "inputs").get("fit_range", {})
    for name, (low, high) in fit_ranges.items():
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


def _totals_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate the mean field, the regional value, and then the transition with any interval."""
    result = result.drop_vars(["regional_interval", "mean_field_interval"], errors="ignore")
    # The transition is named first, so that its interval is headed "lower" and "upper".
    table = long_table(result, "transition", "mean_field", "regional")
    last_columns = [column for column in ("transition", "lower", "upper") if column in table]
    first_columns = [column for column in table if column not in last_columns]
    return table[first_columns + last_columns]


def _term_table(result: xr.Dataset) -> pd.DataFrame:
    """Tabulate the terms, with a column for each method.

    A higher-order term that is 0 throughout is left out. With several outputs, so is any row of 0s.
    """
    other_dims = [dim for dim in result.contribution.dims if dim != "term"]
    is_listed = (result.contribution != 0).any(other_dims)
    if "kind" in result.coords:
        is_listed |= result.kind != "higher-order"
    result = result.isel(term=is_listed.values)
    result = result.drop_vars(["process", "kind", "mechanism"], errors="ignore")

    factors = [name for name in ("nonlinearity", "variation") if name in result]
    methods = [str(method) for method in result.method.values]
    columns = result[factors]
    intervals = result.get("contribution_interval")
    for method in methods:
        columns[method] = result.contribution.sel(method=method, drop=True)
        if intervals is not None:
            interval = intervals.sel(method=method, drop=True)
            columns = with_companion(columns, VariableRole("interval", method), interval)
    table = long_table(columns, *factors, *methods)
    if "output" in table:
        contributes = (table[methods] != 0).any(axis=1)
        table = table[contributes]
    return table


def _level_table(result: xr.Dataset) -> pd.DataFrame:
    table = long_table(result.reset_coords(drop=True), "contribution_by_level")
    table = table.rename(columns={"contribution_by_level": "quadratic"})
    return table[table.quadratic != 0]


def _candidate_table(result: xr.Dataset) -> pd.DataFrame:
    table = long_table(result, "candidate_transition")
    table = table[table.method == best_method(result)]
    return table.rename(columns={"candidate_transition": "transition"})
