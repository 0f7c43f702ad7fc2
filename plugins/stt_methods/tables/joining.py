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
    find_column,
    meets_conditions,
    require_column,
    split_column_list,
    table_name,
    with_notes,
)
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_core.toolkit.questions import Section
from stt_methods.tables.matching import file_of, rows_matching, shared_codes, with_columns_from


@attrs.frozen(kw_only=True, eq=False)
class JoinKeys(Section):
    """Tables whose columns are added."""

    heading = "join"

    data: Sequence[str | os.PathLike | pd.DataFrame] = key(  # type: ignore[type-arg]
        attrs.NOTHING, "The table.", "TABLE"
    )
    on: Sequence[str] = key((), "Match on these columns alone.", "COLUMN")

    @classmethod
    def each(cls, given: Any) -> list[JoinKeys]:
        """Read a table, a table with its keys, or a list of either."""
        listed = given if isinstance(given, list | tuple) else [given]
        return [cls.of(one if isinstance(one, Mapping | cls) else {"data": one}) for one in listed]


def joined(
    table: pd.DataFrame, other: pd.DataFrame, on: Sequence[str], where: Mapping[str, Any]
) -> pd.DataFrame:
    """Add another table's columns, matched ``on`` some, or on all that both have. Every row stays.

    Rows that ``where`` is going to leave out need no match.
    """
    names = list(map(str, other.columns))
    shared = [name for name in names if find_column(table, name) is not None]
    matched = [str(require_column(other, name)) for name in split_column_list(other, on)] or shared
    if not 0 < len(matched) < len(names):
        raise InputError(
            f"To be joined, {table_name(other)} needs a column that {file_of(table)} has too, and "
            f"one that it lacks. They have {', '.join(names)}; and {', '.join(map(str, table))}."
        )
    advice = "" if on else _on_fewer(table, other, matched)
    if advice and not _matches(table, other, matched):
        raise InputError(
            f"No row of {table_name(table)} matches one of {table_name(other)}. {advice}"
        )
    rows = rows_matching(table, other, matched, "Keep one of them, as with where on that table.")
    renamed = {name: f"{name} in {file_of(other)}" for name in shared if name not in matched}
    new = [renamed.get(name, name) for name in names if name not in matched]
    unmatched = (rows < 0) & meets_conditions(table, where)
    count = int(unmatched.sum())
    by = " and ".join(matched)
    done = [f"{file_of(other)} was joined to {file_of(table)} by {by}; {count} rows did not match."]
    done += [f"Its {old} is called {name!r}." for old, name in renamed.items()]
    warning = (
        f"{count} rows of {file_of(table)} did not match any {by} in {file_of(other)}, and so have "
        f"no {', '.join(new[:5])}: {format_rows(table.index[unmatched].unique())}. "
        + (advice or "Check the labels.")
    )
    table = with_columns_from(table, other.rename(columns=renamed), new, rows)
    return with_notes(table, ([warning] if count else []), [" ".join(done)])


def _matches(table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str]) -> int:
    """Count the rows that have a match, or give -1 if some could have two."""
    ours, theirs = shared_codes([table, other], columns)
    theirs = theirs[theirs >= 0]
    if len(np.unique(theirs)) == len(theirs):
        return int(np.isin(ours, theirs).sum())
    return -1


def columns_to_match(table: pd.DataFrame, other: pd.DataFrame, shared: Sequence[str]) -> list[str]:
    """Leave out each shared column that tells no rows apart, and only spoils matches."""
    on = list(shared)
    if len(on) > 1:
        before = _matches(table, other, on)
        if 0 <= before < len(table):
            for name in sorted(shared, key=lambda one: other[one].nunique()):
                fewer = [one for one in on if one != name]
                if fewer and _matches(table, other, fewer) >= 0:
                    on = fewer
            if _matches(table, other, on) > before:
                return on
    return list(shared)


def _on_fewer(table: pd.DataFrame, other: pd.DataFrame, shared: Sequence[str]) -> str:
    on = columns_to_match(table, other, shared)
    spare = [name for name in shared if name not in on]
    if not spare:
        return ""
    return (
        f"Both have {' and '.join(spare)}, and differ there. To match on {' and '.join(on)} alone, "
        f"use {format_setting('join', {'data': file_of(other), 'on': on})}."
    )
