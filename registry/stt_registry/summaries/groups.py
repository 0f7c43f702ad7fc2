"""A result with groups in words and tables."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.grouped import along_groups, as_label, group_dimensions, group_labels
from stt_core.layouts import layout_of
from stt_core.quantities import decimals_for, format_rounded
from stt_core.result import best_method
from stt_core.summary import Summary
from stt_core.variable_roles import role_of
from stt_registry.summaries.base import column_heading, format_level, interval_of, long_table
from stt_registry.summaries.columns import concatenated


def grouped(result: xr.Dataset, each: Mapping[str, Summary]) -> Summary:
    """Summarise a result with groups, from each group's own summary."""
    dims = group_dimensions(result)
    labels = group_labels(result)
    by = "/".join(dims)
    first = next(iter(each.values()))

    def together(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        names = [f"{d} (group)" if any(d in one for one in tables.values()) else d for d in dims]
        keys = [tuple(map(as_label, labels[name].values())) for name in tables]
        return concatenated(list(tables.values()), keys=keys, names=names).reset_index(names)

    tables = {
        title: together(
            {label: one.tables[title] for label, one in each.items() if title in one.tables}
        )
        for title in dict.fromkeys(title for one in each.values() for title in one.tables)
    }
    if "method" in result.dims:
        best = result.sel(method=best_method(result), drop=True)
    else:
        best = result
    if "method" in result.dims:
        title, main = next(iter(tables.items()))
        if "method" in main:
            tables[title] = main[main.method == best_method(result)]
        else:
            tables[title] = main
    sentences = [_overview(best, by, each)]
    between_groups = {*dims, *(f"other_{dim}" for dim in dims)}
    for name in map(str, result.data_vars):
        role = role_of(result[name])
        if role.kind != "difference" or not between_groups <= set(result[name].dims):
            continue
        table = long_table(best.drop_vars(["process", "kind", "label"], errors="ignore"), name)
        # Each pair is listed once, and only if it differs in just one of the columns.
        places = [result.indexes[dim].get_indexer for dim in dims]
        steps = np.sign(
            [at(table[d]) - at(table[f"other_{d}"]) for at, d in zip(places, dims, strict=True)]
        )
        table = table[(steps.sum(axis=0) == 1) & (steps.min(axis=0) >= 0)].dropna(subset="lower")
        table = table[table.lower != table.upper]
        what = role.of.replace("_", " ")
        headings = {f"other_{dim}": f"less {dim}" if dims[1:] else "less" for dim in dims}
        headings[name] = "difference"
        headings |= {dim: f"{dim} (group)" for dim in dims if dim in headings.values()}
        tables[f"Differences in {what}"] = table.rename(columns=headings)
        if len(sentences) == 1 and len(table):
            clear = int(((table.lower > 0) | (table.upper < 0)).sum())
            sentences.append(
                f"Of {len(table)} difference{'s' * (len(table) > 1)} in {what}, {clear} "
                f"{'has' if clear == 1 else 'have'} a {format_level(result)} interval that leaves "
                "out 0."
            )
    methods = f"{first.methods} This was done for each {by}."
    if len(sentences) > 1:
        methods += (
            " Differences take each group's own rows to be independent of the others', share the "
            "draws of anything else, and are not adjusted for their number."
        )
    tidy = together({label: one.tidy for label, one in each.items()})
    return Summary(" ".join(sentences), tables, tidy, methods.strip())


def _overview(best: xr.Dataset, by: str, each: Mapping[str, Summary]) -> str:
    layout = layout_of(best)
    # Only a headline that every such result has can stand for the whole of it.
    name = next((n for n in layout.headlines[:1] if n in (layout.variables or best)), "")
    if (
        name
        and best[name].dtype.kind == "f"
        and best[name].notnull().any()
        and set(best[name].dims) == set(group_dimensions(best))
        and len(each) > 1
    ):
        ends = []
        stacked = along_groups(best)
        for at in (np.nanargmin(stacked[name].values), np.nanargmax(stacked[name].values)):
            own = stacked.isel({by: at})
            decimals = decimals_for(*interval_of(own, name))
            ends.append(f"{format_rounded(own[name], decimals)} ({by} {own[by].item()})")
        return (
            f"Among {len(each)} groups, the {column_heading(name)} runs from {ends[0]} to "
            f"{ends[1]}."
        )
    shown = [f"For {by} {label}: {one.finding}" for label, one in list(each.items())[:2]]
    if len(each) > 2:
        more = f" The table has all {len(each)} groups."
    else:
        more = ""
    return " ".join(shown) + more
