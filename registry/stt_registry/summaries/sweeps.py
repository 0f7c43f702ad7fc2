"""A result with a sweep in words and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.layouts import Layout, layout_of
from stt_core.quantities import format_number
from stt_core.result import best_method, record, swept_dimensions
from stt_core.study.sweep_results import MOST_COMPARED
from stt_core.summary import Summary
from stt_core.variable_roles import answers_in, companion, role_of, with_roles
from stt_registry.catalogue import registry
from stt_registry.summaries.base import (
    at_best_method,
    column_heading,
    long_table,
    select_with_intervals,
)

_MOST_RANGES_LISTED = 3
_MOST_BOUNDARIES_LISTED = 4


class Series(NamedTuple):
    """One line or map of a swept variable, such as that of one method and one species.

    Attributes:
        label: Its name, for a legend or a sentence. It is empty if the variable has only one.
        position: Its position along each dimension that is not swept, for ``isel``.
    """

    label: str
    position: dict[str, int]


def _registered_layout(result: xr.Dataset) -> Layout:
    """Return a result's layout as its plugin offers it, or else as the result records it."""
    layout = registry().offered("layout").get(result.attrs.get("layout", ""))
    return layout or layout_of(result)


def overview_of(result: xr.Dataset) -> xr.Dataset:
    """Return the few variables that stand for a result along its sweep, with their intervals.

    One that has no interval brings any Monte Carlo error.
    """
    layout = _registered_layout(result)
    if layout.overview:
        overview = with_roles(layout.overview(result))
    else:
        names = layout.headlines or answers_in(result)
        overview = select_with_intervals(result, *names)
    for name in list(map(str, overview.data_vars)):
        errors = companion(result, name, "error")
        has_interval = companion(overview, name, "interval") is not None
        if errors is not None and not has_interval and np.any(errors > 0):
            overview = overview.assign({errors.name: errors})
    return overview


def margin_of(result: xr.Dataset) -> xr.DataArray | None:
    """Return a number that is above 0 where some condition holds, if the layout has one.

    Its name is the condition, such as coexistence.
    """
    layout = _registered_layout(result)
    if layout.boundary:
        return layout.boundary(result)
    return None


def zero_crossings(margin: xr.DataArray) -> list[float]:
    """Find where a number along one dimension passes through 0, by linear interpolation."""
    (dim,) = margin.dims
    if dim in margin.coords:
        margin = margin.sortby(dim)
    swept_values = margin[dim].values
    margins = margin.values
    changes_sign = np.diff(margins > 0)
    has_finite_ends = np.isfinite(margins[1:] + margins[:-1])
    before = np.flatnonzero(changes_sign & has_finite_ends)
    after = before + 1
    step = swept_values[after] - swept_values[before]
    drop = margins[before] - margins[after]
    return list(swept_values[before] + step * margins[before] / drop)


def series_of(values: xr.DataArray, swept_dims: Sequence[str]) -> list[Series]:
    """List a variable's series along the swept dimensions, leaving out any that is all missing."""
    other_dims = [str(dim) for dim in values.dims if dim not in swept_dims]
    # Where two dimensions have the same labels, those alone would not tell them apart.
    distinct_label_sets = {tuple(values[dim].values) for dim in other_dims}
    are_labels_ambiguous = len(distinct_label_sets) < len(other_dims)
    shape = [values.sizes[dim] for dim in other_dims]
    all_series = []
    for indices in np.ndindex(*shape):
        position = dict(zip(other_dims, indices, strict=True))
        if values.isel(position).isnull().all():
            continue
        words = []
        for dim, index in position.items():
            label = values[dim].values[index]
            if not isinstance(label, str):
                words.append(f"{dim} = {label:g}")
            elif are_labels_ambiguous:
                words.append(f"{dim} {label}")
            else:
                words.append(label)
        all_series.append(Series(", ".join(words), position))
    return all_series


def summarise_sweep(
    result: xr.Dataset, summarise_one_value: Callable[[xr.Dataset], Summary]
) -> Summary:
    """Summarise a sweep, given the function that summarises the result at one value."""
    dims = swept_dimensions(result)
    overview = overview_of(result)
    first_summary = summarise_one_value(_at_first_answered_value(result, dims))
    headlines = _registered_layout(result).headlines

    tables = {"Along the sweep": _overview_table(overview)}
    for name in headlines:
        differences = companion(result, name, "difference")
        if differences is not None:
            title = f"Differences in {column_heading(name)} from the first value"
            tables[title] = _differences_from_first_value(result, str(differences.name), dims)

    swept_names = " and ".join(dims)
    methods = f"{first_summary.methods} This was done for each value of {swept_names}."
    if "intervals" in record(result, "inputs"):
        methods += " Every value had the same draws."
        value_count = math.prod(result.sizes[dim] for dim in dims)
        if value_count > MOST_COMPARED and headlines:
            methods += " For intervals on differences among so many, keep the draws."

    tidy_names = [name for name in first_summary.tidy if name in result]
    tidy_names.extend(headlines)
    tidy = long_table(result, *dict.fromkeys(tidy_names), keep_empty="term" in result.dims)

    finding = _range_sentence(result, overview, dims)
    margin = margin_of(result)
    if margin is not None:
        finding += " " + _boundary_sentence(margin, dims)
    return Summary(finding, tables, tidy, methods.strip())


def _at_first_answered_value(result: xr.Dataset, dims: Sequence[str]) -> xr.Dataset:
    """Return the result at the first swept value that has an answer, without any differences."""
    first_answered = record(result, "inputs").get("first_answered", {})
    position = {}
    for dim in dims:
        last_index = result.sizes[dim] - 1  # The user may have selected part of the sweep.
        position[dim] = min(first_answered.get(dim) or 0, last_index)
    difference_dims = [f"other_{dim}" for dim in dims]
    return result.drop_dims(difference_dims, errors="ignore").isel(position, drop=True)


def _overview_table(overview: xr.Dataset) -> pd.DataFrame:
    """Tabulate an overview. The best method comes first, since a long table is cut short."""
    if "method" in overview.dims:
        overview = overview.sortby(overview.method != best_method(overview))
    names = []
    for name in map(str, overview.data_vars):
        if role_of(overview[name]).kind != "interval":
            names.append(name)
        errors = companion(overview, name, "error")
        if errors is not None:
            names.append(str(errors.name))
    names = list(dict.fromkeys(names))
    return long_table(overview, *names).dropna(subset=names, how="all")


def _range_sentence(result: xr.Dataset, overview: xr.Dataset, dims: Sequence[str]) -> str:
    """Say how far the overview's first number ranges along the sweep."""
    swept_names = " and ".join(dims)
    numeric_names = [str(name) for name in overview if overview[name].dtype.kind in "fiu"]
    if not numeric_names or overview[numeric_names[0]].isnull().all():
        return f"The table has the answers across {swept_names}."
    name = numeric_names[0]
    values = overview[name]
    quantity = column_heading(name)
    if "method" in values.dims:
        method = best_method(result)
        values = values.sel(method=method)
        quantity = f"{method} {quantity}"
    clauses = []
    for series in series_of(values, dims):
        clause = _format_range(values.isel(series.position))
        if series.label:
            clause += f" for {series.label}"
        clauses.append(clause)
    if not clauses:
        ranges = "nowhere"
    elif len(clauses) > _MOST_RANGES_LISTED:
        ranges = _format_range(values)
    else:
        ranges = ", and ".join(clauses)
    return f"Across {swept_names}, the {quantity} runs {ranges}."


def _format_range(values: xr.DataArray) -> str:
    return f"from {format_number(values.min())} to {format_number(values.max())}"


def _boundary_sentence(margin: xr.DataArray, dims: Sequence[str]) -> str:
    """Say at how many swept values a condition holds, and where along one sweep that changes."""
    holding_count = int((margin > 0).sum())
    if holding_count == 0:
        return f"There is {margin.name} at none of the {margin.size:,} values."
    if holding_count == margin.size:
        return f"There is {margin.name} at every one of the {margin.size:,} values."
    sentence = f"There is {margin.name} at {holding_count:,} of the {margin.size:,} values"
    if len(dims) == 1:
        boundaries = zero_crossings(margin)[:_MOST_BOUNDARIES_LISTED]
        if boundaries:
            values = " and ".join(f"{boundary:.3g}" for boundary in boundaries)
            sentence += f", with a boundary near {dims[0]} = {values}"
    return sentence + "."


def _differences_from_first_value(
    result: xr.Dataset, name: str, dims: Sequence[str]
) -> pd.DataFrame:
    """Tabulate the differences from the first swept value that have an interval of some width."""
    differences = select_with_intervals(at_best_method(result), name)
    from_first = differences.isel({f"other_{dim}": 0 for dim in dims}, drop=True)
    table = long_table(from_first.reset_coords(drop=True), name).dropna(subset="lower")
    return table[table.lower != table.upper].rename(columns={name: "difference"})
