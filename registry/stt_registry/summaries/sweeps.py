"""A result with a sweep in words and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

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
from stt_registry.summaries.base import column_heading, long_table, select_with_intervals


def _layout(result: xr.Dataset) -> Layout:
    return registry().offered("layout").get(result.attrs.get("layout", "")) or layout_of(result)


def overview_of(result: xr.Dataset) -> xr.Dataset:
    """Give the few variables that stand for a result along its sweep, with their intervals.

    One that has no interval brings any Monte Carlo error.
    """
    layout = _layout(result)
    overview = layout.overview
    if overview:
        shown = with_roles(overview(result))
    else:
        shown = select_with_intervals(result, *(layout.headlines or answers_in(result)))
    for name in list(map(str, shown.data_vars)):
        errors = companion(result, name, "error")
        has_interval = companion(shown, name, "interval") is not None
        if errors is not None and not has_interval and np.any(errors > 0):
            shown = shown.assign({errors.name: errors})
    return shown


def boundary_of(result: xr.Dataset) -> xr.DataArray | None:
    """Give a number that is above 0 where something holds, if the layout has one."""
    boundary = _layout(result).boundary
    return boundary(result) if boundary else None


def crossings(margin: xr.DataArray) -> list[float]:
    """Interpolate where a number along one dimension passes through 0."""
    (dim,) = margin.dims
    if dim in margin.coords:
        margin = margin.sortby(dim)
    x = margin[dim].values
    y = margin.values
    at = np.flatnonzero(np.diff(y > 0) & np.isfinite(y[1:] + y[:-1]))
    return list(x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1]))


def each_series(values: xr.DataArray, along: Sequence[str]) -> Iterator[tuple[str, dict[str, int]]]:
    """Name each series that runs ``along`` some dimensions, and give its place in the others."""
    others = [str(dim) for dim in values.dims if dim not in along]
    # Where two dimensions have the same labels, those alone would not tell them apart.
    is_plain = len({tuple(values[dim].values) for dim in others}) == len(others)
    for position in np.ndindex(*(values.sizes[dim] for dim in others)):
        place = dict(zip(others, position, strict=True))
        if values.isel(place).notnull().any():
            labels = ((dim, values[dim].values[at]) for dim, at in place.items())
            words = (
                (f"{dim} " if not is_plain else "") + one
                if isinstance(one, str)
                else f"{dim} = {one:g}"
                for dim, one in labels
            )
            yield ", ".join(words), place


def swept(result: xr.Dataset, summarise: Callable[[xr.Dataset], Summary]) -> Summary:
    """Summarise a sweep. ``summarise`` gives the summary at one value."""
    dims = swept_dimensions(result)
    shown = overview_of(result)
    answered = record(result, "inputs").get("first_answered", {})
    first = {dim: min(answered.get(dim) or 0, result.sizes[dim] - 1) for dim in dims}
    others = [f"other_{dim}" for dim in dims]
    one = summarise(result.drop_dims(others, errors="ignore").isel(first, drop=True))

    tables = {"Along the sweep": _along(shown)}
    headlines = _layout(result).headlines
    for name in headlines:
        differences = companion(result, name, "difference")
        if differences is not None:
            title = f"Differences in {column_heading(name)} from the first value"
            tables[title] = _differences(result, str(differences.name), dims)
    along = " and ".join(dims)
    methods = f"{one.methods} This was done for each value of {along}."
    if "intervals" in record(result, "inputs"):
        methods += " Every value had the same draws."
        if math.prod(result.sizes[dim] for dim in dims) > MOST_COMPARED and headlines:
            methods += " For intervals on differences among so many, keep the draws."
    kept = dict.fromkeys([*(name for name in one.tidy if name in result), *headlines])
    tidy = long_table(result, *kept, keep_empty="term" in result.dims)
    finding = " ".join(filter(None, [_range(result, shown, dims), _where_it_holds(result, dims)]))
    return Summary(finding, tables, tidy, methods.strip())


def _along(shown: xr.Dataset) -> pd.DataFrame:
    """Tabulate an overview. The best method comes first, since a long table is cut short."""
    if "method" in shown.dims:
        shown = shown.sortby(shown.method != best_method(shown))
    names = []
    for name in map(str, shown.data_vars):
        if role_of(shown[name]).kind != "interval":
            names.append(name)
        errors = companion(shown, name, "error")
        if errors is not None:
            names.append(str(errors.name))
    names = list(dict.fromkeys(names))
    return long_table(shown, *names).dropna(subset=names, how="all")


def _range(result: xr.Dataset, shown: xr.Dataset, dims: Sequence[str]) -> str:
    name = next((str(name) for name in shown if shown[name].dtype.kind in "fiu"), None)
    if name is None or shown[name].isnull().all():
        return f"The table has the answers across {' and '.join(dims)}."
    values = shown[name]
    what = column_heading(name)
    clauses = []
    if "method" in values.dims:
        values = values.sel(method=best_method(result))
        what = f"{best_method(result)} {what}"
    for label, place in each_series(values, dims):
        own = values.isel(place)
        clauses.append(
            f"from {format_number(own.min())} to "
            f"{format_number(own.max())}{f' for {label}' * bool(label)}"
        )
    if len(clauses) > 3:
        clauses = [f"from {format_number(values.min())} to {format_number(values.max())}"]
    return f"Across {' and '.join(dims)}, the {what} runs {', and '.join(clauses or ['nowhere'])}."


def _where_it_holds(result: xr.Dataset, dims: Sequence[str]) -> str:
    margin = boundary_of(result)
    if margin is None:
        return ""
    count = int((margin > 0).sum())
    what = f"There is {margin.name}"
    if count in (0, margin.size):
        return f"{what} at {'every one' if count else 'none'} of the {margin.size:,} values."
    said = f"{what} at {count:,} of the {margin.size:,} values"
    if len(dims) == 1:
        edges = crossings(margin)
        if edges:
            said += (
                f", with a boundary near {dims[0]} = {' and '.join(f'{x:.3g}' for x in edges[:4])}"
            )
    return f"{said}."


def _differences(result: xr.Dataset, name: str, dims: Sequence[str]) -> pd.DataFrame:
    if "method" in result.dims:
        best = result.sel(method=best_method(result), drop=True)
    else:
        best = result
    own = select_with_intervals(best, name).isel({f"other_{dim}": 0 for dim in dims}, drop=True)
    table = long_table(own.reset_coords(drop=True), name).dropna(subset="lower")
    return table[table.lower != table.upper].rename(columns={name: "difference"})
