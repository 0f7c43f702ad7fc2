"""Adding one table's columns to another."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, key
from stt_core.toolkit.columns import (
    meets_conditions,
    require_column,
    split_column_list,
    table_name,
    with_notes,
)
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_core.toolkit.questions import Section
from stt_methods.tables.inspection.column_names import without
from stt_methods.tables.matching import (
    file_name_of,
    rows_matching,
    shared_codes,
    shared_columns,
    with_columns_from,
)


@attrs.frozen(kw_only=True, eq=False)
class JoinKeys(Section):
    """Tables whose columns are added."""

    heading = "join"

    data: Sequence[str | os.PathLike | pd.DataFrame] = key(  # type: ignore[type-arg]
        attrs.NOTHING, "The table.", "TABLE"
    )
    on: Sequence[str] = key((), "Match on these columns alone.", "COLUMN")

    @classmethod
    def each(cls, value: Any) -> list[JoinKeys]:
        """Read the value of ``join``: a table, a table with its keys, or a list of either."""
        joins = value if isinstance(value, list | tuple) else [value]
        keys = []
        for join in joins:
            if not isinstance(join, Mapping | cls):
                join = {"data": join}
            keys.append(cls.of(join))
        return keys


def join_tables(
    table: pd.DataFrame, other: pd.DataFrame, on: Sequence[str], where: Mapping[str, Any]
) -> pd.DataFrame:
    """Add another table's columns to a table, keeping every row of the first.

    Args:
        table: The table to add them to.
        other: The table that has them. No two of its rows may match the same row.
        on: The columns to match on. With none, all those that both tables have are used.
        where: A filter that is yet to be applied. The rows that it will drop need no match.
    """
    other_columns = [str(name) for name in other.columns]
    shared = shared_columns(table, other)
    matched_on = [str(require_column(other, name)) for name in split_column_list(other, on)]
    if not matched_on:
        matched_on = shared
    if not 0 < len(matched_on) < len(other_columns):
        raise InputError(
            f"To be joined, {table_name(other)} needs a column that {file_name_of(table)} has too, "
            f"and one that it lacks. They have {', '.join(other_columns)}; and "
            f"{', '.join(map(str, table))}."
        )
    advice = "" if on else _advise_fewer_columns(table, other, matched_on)
    if advice and _count_matches(table, other, matched_on) == 0:
        raise InputError(
            f"No row of {table_name(table)} matches one of {table_name(other)}. {advice}"
        )
    rows = rows_matching(table, other, matched_on, "Keep one of them, as with where on that table.")

    new_names = {name: f"{name} in {file_name_of(other)}" for name in without(shared, *matched_on)}
    added = [new_names.get(name, name) for name in without(other_columns, *matched_on)]
    is_unmatched = (rows < 0) & meets_conditions(table, where)
    unmatched_count = int(is_unmatched.sum())
    matched_text = " and ".join(matched_on)
    summary = (
        f"{file_name_of(other)} was joined to {file_name_of(table)} by {matched_text}; "
        f"{unmatched_count} rows did not match."
    )
    for old_name, new_name in new_names.items():
        summary += f" Its {old_name} is called {new_name!r}."
    warnings = []
    if unmatched_count:
        unmatched_rows = format_rows(table.index[is_unmatched].unique())
        advice = advice or "Check the labels."
        warnings.append(
            f"{unmatched_count} rows of {file_name_of(table)} did not match any {matched_text} in "
            f"{file_name_of(other)}, and so have no {', '.join(added[:5])}: {unmatched_rows}. "
            f"{advice}"
        )
    table = with_columns_from(table, other.rename(columns=new_names), added, rows)
    return with_notes(table, warnings, [summary])


def _count_matches(table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]) -> int | None:
    """Count the rows that have a match, or return ``None`` if some could have two."""
    codes, other_codes = shared_codes([table, other], columns)
    other_codes = other_codes[other_codes >= 0]
    if len(np.unique(other_codes)) < len(other_codes):
        return None
    return int(np.isin(codes, other_codes).sum())


def columns_to_match(table: pd.DataFrame, other: pd.DataFrame, shared: Sequence[str]) -> list[str]:
    """Choose which of the ``shared`` columns to match on.

    A column that is not needed to tell the rows of ``other`` apart, such as one of notes, can only
    spoil matches. Such columns are left out if more rows then match.
    """
    all_shared = list(shared)
    if len(shared) < 2:
        return all_shared
    matches_on_all = _count_matches(table, other, shared)
    if matches_on_all is None or matches_on_all == len(table):
        return all_shared
    needed = all_shared
    best_matches = matches_on_all
    for name in sorted(shared, key=lambda name: other[name].nunique()):
        fewer = without(needed, name)
        if not fewer:
            continue
        matches = _count_matches(table, other, fewer)
        if matches is not None:
            needed = fewer
            best_matches = matches
    return needed if best_matches > matches_on_all else all_shared


def _advise_fewer_columns(table: pd.DataFrame, other: pd.DataFrame, shared: Sequence[str]) -> str:
    """Say how to match on fewer columns, or return "" if that would match no more rows."""
    needed = columns_to_match(table, other, shared)
    spare = without(shared, *needed)
    if not spare:
        return ""
    setting = format_setting("join", {"data": file_name_of(other), "on": needed})
    return (
        f"Both have {' and '.join(spare)}, and differ there. To match on {' and '.join(needed)} "
        f"alone, use {setting}."
    )
