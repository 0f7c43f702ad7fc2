"""A result with groups in words and tables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stt_core.grouped import along_groups, as_label, group_dimensions, group_labels
from stt_core.layouts import layout_of
from stt_core.quantities import decimals_for, format_rounded
from stt_core.result import best_method
from stt_core.summary import Summary
from stt_core.variable_roles import role_of
from stt_registry.summaries.base import (
    at_best_method,
    column_heading,
    format_level,
    interval_of,
    long_table,
)
from stt_registry.summaries.columns import concatenate_tables

_MOST_FINDINGS_QUOTED = 2


def summarise_groups(result: xr.Dataset, summaries: Mapping[str, Summary]) -> Summary:
    """Summarise a result with groups, given each group's own summary by its label."""
    dims = group_dimensions(result)
    by = "/".join(dims)
    tables = _stack_summary_tables(result, summaries)
    best = at_best_method(result)
    finding = _finding_across_groups(best, by, summaries)

    difference_sentence = ""
    for name in _differences_between_groups(result):
        quantity = role_of(result[name]).of.replace("_", " ")
        table = _difference_table(best, name, dims)
        tables[f"Differences in {quantity}"] = _with_difference_headings(table, name, dims)
        if not difference_sentence and len(table):
            difference_sentence = _difference_sentence(table, quantity, format_level(result))

    first_summary = next(iter(summaries.values()))
    methods = f"{first_summary.methods} This was done for each {by}."
    if difference_sentence:
        finding += f" {difference_sentence}"
        methods += (
            " Differences take each group's own rows to be independent of the others', share the "
            "draws of anything else, and are not adjusted for their number."
        )
    tidy = _stack_tables(result, {label: summary.tidy for label, summary in summaries.items()})
    return Summary(finding, tables, tidy, methods.strip())


def _stack_summary_tables(
    result: xr.Dataset, summaries: Mapping[str, Summary]
) -> dict[str, pd.DataFrame]:
    """Stack the groups' tables that have the same title. The first keeps only the best method."""
    tables_by_title: dict[str, dict[str, pd.DataFrame]] = {}
    for label, summary in summaries.items():
        for title, table in summary.tables.items():
            tables_by_title.setdefault(title, {})[label] = table
    stacked = {title: _stack_tables(result, tables) for title, tables in tables_by_title.items()}
    if "method" in result.dims:
        title, main_table = next(iter(stacked.items()))
        if "method" in main_table:
            stacked[title] = main_table[main_table.method == best_method(result)]
    return stacked


def _stack_tables(result: xr.Dataset, table_by_group: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack one table from each group, with columns in front that say which group a row is from."""
    tables = list(table_by_group.values())
    headings = []
    for dim in group_dimensions(result):
        is_taken = any(dim in table for table in tables)
        headings.append(f"{dim} (group)" if is_taken else dim)
    coordinates_by_group = group_labels(result)
    keys = []
    for group in table_by_group:
        coordinates = coordinates_by_group[group].values()
        keys.append(tuple(as_label(coordinate) for coordinate in coordinates))
    return concatenate_tables(tables, keys=keys, names=headings).reset_index(headings)


def _differences_between_groups(result: xr.Dataset) -> list[str]:
    """List the variables that hold a difference for each pair of groups."""
    pair_dims = set()
    for dim in group_dimensions(result):
        pair_dims.update([dim, f"other_{dim}"])
    names = []
    for name, variable in result.data_vars.items():
        if role_of(variable).kind == "difference" and pair_dims.issubset(variable.dims):
            names.append(str(name))
    return names


def _difference_table(best: xr.Dataset, name: str, dims: Sequence[str]) -> pd.DataFrame:
    """Tabulate the differences that have an interval of some width.

    Each pair of groups is listed once, and only if it differs in just one of the grouping columns.
    """
    table = long_table(best.drop_vars(["process", "kind", "label"], errors="ignore"), name)
    offsets = []
    for dim in dims:
        positions = best.indexes[dim].get_indexer(table[dim])
        other_positions = best.indexes[dim].get_indexer(table[f"other_{dim}"])
        offsets.append(positions - other_positions)
    # In each column, the group comes after the other (1), is the same (0), or comes before (-1).
    directions = np.sign(offsets)
    is_listed = (directions.sum(axis=0) == 1) & (directions.min(axis=0) >= 0)
    table = table[is_listed].dropna(subset="lower")
    return table[table.lower != table.upper]


def _with_difference_headings(table: pd.DataFrame, name: str, dims: Sequence[str]) -> pd.DataFrame:
    """Rename the columns so that a row reads as "year 2002, less 2001: difference"."""
    headings = {name: "difference"}
    for dim in dims:
        headings[f"other_{dim}"] = f"less {dim}" if len(dims) > 1 else "less"
    new_headings = set(headings.values())
    for dim in dims:
        if dim in new_headings:
            headings[dim] = f"{dim} (group)"
    return table.rename(columns=headings)


def _difference_sentence(table: pd.DataFrame, quantity: str, level: str) -> str:
    excludes_zero = (table.lower > 0) | (table.upper < 0)
    clear_count = int(excludes_zero.sum())
    noun = "differences" if len(table) > 1 else "difference"
    verb = "has" if clear_count == 1 else "have"
    return (
        f"Of {len(table)} {noun} in {quantity}, {clear_count} {verb} a {level} interval that "
        "leaves out 0."
    )


def _finding_across_groups(best: xr.Dataset, by: str, summaries: Mapping[str, Summary]) -> str:
    """Give the range of the main number among the groups, or else quote the first findings."""
    group_count = len(summaries)
    name = _single_number_headline(best)
    if name and group_count > 1:
        stacked = along_groups(best)
        values = stacked[name].values
        least = _format_group_value(stacked.isel({by: np.nanargmin(values)}), name, by)
        greatest = _format_group_value(stacked.isel({by: np.nanargmax(values)}), name, by)
        quantity = column_heading(name)
        return f"Among {group_count} groups, the {quantity} runs from {least} to {greatest}."
    sentences = []
    for label in list(summaries)[:_MOST_FINDINGS_QUOTED]:
        sentences.append(f"For {by} {label}: {summaries[label].finding}")
    if group_count > _MOST_FINDINGS_QUOTED:
        sentences.append(f"The table has all {group_count} groups.")
    return " ".join(sentences)


def _single_number_headline(best: xr.Dataset) -> str | None:
    """Return the first headline's name, if it is one number for each group."""
    layout = layout_of(best)
    if not layout.headlines:
        return None
    name = layout.headlines[0]
    # Only a headline that every such result has can stand for the whole of it.
    if name not in (layout.variables or best):
        return None
    headline = best[name]
    has_numbers = headline.dtype.kind == "f" and headline.notnull().any()
    if has_numbers and set(headline.dims) == set(group_dimensions(best)):
        return name
    return None


def _format_group_value(group: xr.Dataset, name: str, by: str) -> str:
    low, high = interval_of(group, name)
    value = format_rounded(group[name], decimals_for(low, high))
    return f"{value} ({by} {group[by].item()})"
