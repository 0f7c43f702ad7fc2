"""Accepting a table, and finding its columns by name."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stt_core.columns.numerals import normalise_text
from stt_core.columns.provenance import provenance_of, table_name
from stt_core.columns.table_checks import installed_checks
from stt_core.errors import InputError, unknown_name
from stt_core.quantities import as_texts

_R_MISSING_INTEGER = -(2**31)
_ROWS_NAMED = 5


def as_table(given: Any) -> pd.DataFrame:
    """Accept a table in either of the forms that users give.

    Args:
        given: A DataFrame, or arrays by name.

    Returns:
        A shallow copy, in which R's missing values are pandas's.
    """
    if isinstance(given, pd.DataFrame):
        return _with_missing_values_from_r(given.copy(deep=False))
    if not isinstance(given, Mapping):
        raise InputError(f"Expected a DataFrame, not {given!r}. To open a file, use read_table.")
    try:
        return _with_missing_values_from_r(pd.DataFrame(dict(given)))
    except ValueError as error:
        raise InputError(f"These columns do not make a table: {error}.") from None


def _with_missing_values_from_r(table: pd.DataFrame) -> pd.DataFrame:
    """Mend what reticulate makes of R's NA: the lowest 32-bit integer, or the text "NA"."""
    is_from_r = "rpycall" in sys.modules and not provenance_of(table).source
    for position, (_, column) in enumerate(table.items()):
        values: Any = column.values
        if column.dtype.kind == "i":
            is_missing = values == _R_MISSING_INTEGER
        elif column.dtype.kind == "O" and is_from_r:
            is_missing = values == "NA"
        else:
            continue
        if is_missing.any():
            table.isetitem(position, column.mask(is_missing))
    if is_from_r and table.index.equals(pd.RangeIndex(len(table))):
        table.index += 1  # Messages then name rows as R counts them.
    return table


def table_standing(table: pd.DataFrame) -> str:
    """Say whether a table is an example's, which has a column that marks it as simulated.

    Args:
        table: Any table.

    Returns:
        "simulated", or nothing for a user's own table.
    """
    column = find_column(table, "standing")
    if column and set(table[column]) == {"simulated"}:
        return "simulated"
    return ""


def format_rows(rows: Sequence[Any] | NDArray[Any]) -> str:
    """Name some rows for a message.

    Args:
        rows: Their labels in the table's index. A negative one is a row of a census.

    Returns:
        Text such as "rows 4, 9, 10, 12, 20 and 31 more".
    """
    noun = "rows" if len(rows) > 1 else "row"
    text = f"{noun} {', '.join(map(_row_name, rows[:_ROWS_NAMED]))}"
    if len(rows) > _ROWS_NAMED:
        text += f" and {len(rows) - _ROWS_NAMED} more"
    return text


def _row_name(row: Any) -> str:
    if isinstance(row, int | np.integer) and row < 0:
        return f"{-row} of the census"
    return str(row)


def find_column(table: pd.DataFrame, name: str, taken: Collection[str] = ()) -> Any:
    """Find the column of this name, or else one that differs only in case or padding.

    Args:
        table: The table to search.
        name: The name as the user wrote it.
        taken: Columns that belong to other names, and so match only exactly.

    Returns:
        The column's own name, or ``None``. Several matches are an ``InputError``.
    """
    if table.shape[1] > 50 and table.columns.is_unique and name in table.columns:
        return name  # A posterior of many parameters is too wide to search for each.
    columns = table.columns.tolist()
    matches = [column for column in columns if str(column).strip() == name.strip()]
    if not matches:
        wanted = normalise_text(name)
        free = [column for column in columns if column not in taken]
        matches = [column for column in free if normalise_text(str(column)) == wanted]
    if len(matches) > 1:
        raise InputError(
            f"{table_name(table)} has {len(matches)} columns that could be {name!r}: "
            f"{', '.join(map(repr, matches))}. Give each its own name."
        )
    return matches[0] if matches else None


def require_column(table: pd.DataFrame, name: str) -> Any:
    """Find a column as ``find_column`` does, and raise ``InputError`` if there is none.

    Args:
        table: The table to search.
        name: The name as the user wrote it.

    Returns:
        The column's own name.
    """
    column = find_column(table, name)
    if column is not None:
        return column
    advice = str(unknown_name("column", name, table.columns)) + missing_column_advice(table, name)
    if any(symbol in name for symbol in "*/+("):
        advice += " In a formula of columns, put an awkward name in backticks: `leaf area`*2."
    raise InputError(f"{table_name(table)}: {advice}")


def missing_column_advice(table: pd.DataFrame, name: str) -> str:
    """Return what plugins suggest about a column that was not found, to end a message with."""
    sentences = [checks.explain_missing_column(table, name) for checks in installed_checks()]
    return "".join(f" {sentence}" for sentence in sentences if sentence)


def match_inputs(
    table: pd.DataFrame, inputs: Sequence[str], valued: Collection[str], given: Mapping[str, str]
) -> dict[str, str]:
    """Pair a model's inputs with a table's columns.

    Args:
        table: The table.
        inputs: The model's inputs.
        valued: The inputs that have a value already. A column must match these in case as well.
        given: The columns that the user chose, by input.

    Returns:
        The column of each input that has one.
    """
    matched = {}
    for name in inputs:
        if name in given:
            matched[name] = given[name]
            continue
        other_names = [other for other in (*inputs, *given.values()) if other != name]
        column = find_column(table, name, taken=other_names)
        if column is not None and (name not in valued or column.strip() == name):
            matched[name] = column
    return matched


def columns_behind(table: pd.DataFrame, text: str) -> list[str]:
    """List the columns that a name, or a formula of columns, reads.

    Args:
        table: The table.
        text: The name or the formula.

    Returns:
        The columns' own names.
    """
    column = find_column(table, text)
    if column is not None:
        return [column]
    distinct = map(str, table.columns.drop_duplicates(keep=False))
    return [name for name in distinct if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]


def split_column_list(table: pd.DataFrame, given: str | Sequence[str] | None) -> list[str]:
    """Read a list of columns, which may be written as one text: "a,b" or "a/b".

    Args:
        table: The table. Text that is the name of one of its columns is never split.
        given: One text, several, or none.

    Returns:
        The names, as the user wrote them.
    """
    names = []
    for text in as_texts(given):
        if find_column(table, text) is None:
            names += re.split("[,/]", text)
        else:
            names.append(text)
    return [name.strip() for name in names]


def split_levels(path: str | Sequence[str] | None) -> tuple[str, ...]:
    """Read the levels of a nested design.

    Args:
        path: The levels as ``"site/plot"`` or as a list, or ``None``.

    Returns:
        The levels, outermost first.
    """
    names = path.split("/") if isinstance(path, str) else path or ()
    levels = tuple(name.strip() for name in names)
    if "" in levels or len(set(levels)) < len(levels):
        raise InputError(f"Write levels once each, outermost first, as site/plot; not {path!r}.")
    return levels


def as_named_columns(given: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """Accept one column, several, or columns under the model's own names.

    Args:
        given: Any of the three.

    Returns:
        The column of each variable. A column that was given no name keeps its own.
    """
    if isinstance(given, Mapping):
        return dict(given)
    return {column: column for column in as_texts(given)}


def words_in_name(name: str) -> list[str]:
    """Split a column's name into words.

    Args:
        name: A name such as ``decimalLongitude`` or ``Plot_ID (old)``.

    Returns:
        Its words in lower case, without any that are in brackets.
    """
    without_brackets = re.sub(r"[(\[].*?[)\]]", "", str(name))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-zD])", " ", without_brackets)
    return re.findall(r"[^\W_]+", normalise_text(spaced))
