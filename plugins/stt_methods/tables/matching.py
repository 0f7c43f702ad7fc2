"""Matching the rows of two tables by their labels."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import PurePath

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    Codes,
    find_column,
    label_codes,
    nest_codes,
    numeric_column,
    provenance_of,
    record_of,
    set_record,
    table_name,
    with_notes,
)
from stt_core.toolkit.formatting import format_rows
from stt_methods.tables.dates import dates_in
from stt_methods.tables.numerals import looks_numeric
from stt_methods.tables.records import Reading


def file_name_of(table: pd.DataFrame) -> str:
    """Return a table's name for messages, without its folder."""
    return PurePath(table_name(table)).name


def shared_columns(table: pd.DataFrame, other: pd.DataFrame) -> list[str]:
    """List the columns of ``other`` that ``table`` has too, ignoring case and padding."""
    return [str(name) for name in other.columns if find_column(table, str(name)) is not None]


def _comparable_labels(tables: Sequence[pd.DataFrame], name: str) -> list[tuple[Codes, list[str]]]:
    """Read the same column of each table as codes and labels.

    If the tables have no label in common and all hold dates, those are put in one spelling.
    """
    as_written = [label_codes(table, name) for table in tables]
    label_sets = [set(labels) for _, labels in as_written]
    if len(tables) == 1 or set.intersection(*label_sets):
        return as_written
    date_columns = [dates_in(table, name, in_utc=True) for table in tables]
    if any(dates is None for dates in date_columns):
        return as_written
    return [label_codes(pd.DataFrame({name: dates}), name) for dates in date_columns]


def shared_codes(tables: Sequence[pd.DataFrame], columns: Sequence[str]) -> list[Codes]:
    """Number the combinations of some columns' labels, in the same way in every table.

    Returns:
        For each table, each row's code, or -1 if the row lacks a label. Some codes may be unused.
    """
    row_counts = [len(table) for table in tables]
    codes = np.zeros(sum(row_counts), np.intp)
    lacks_label = np.zeros(sum(row_counts), bool)
    for name in columns:
        column_codes, label_count = _stacked_codes(tables, name)
        codes = codes * (label_count + 1) + column_codes + 1
        lacks_label |= column_codes < 0
        if codes.max(initial=0) > 4 * len(codes):
            # Callers use the codes as indices, so they are renumbered before they grow large.
            codes = nest_codes(codes, np.zeros_like(codes))
    codes = np.where(lacks_label, -1, codes)
    return np.split(codes, np.cumsum(row_counts)[:-1])


def _stacked_codes(tables: Sequence[pd.DataFrame], name: str) -> tuple[Codes, int]:
    """Number one column's labels through all the tables, end to end, and count those labels."""
    code_of_label: dict[str, int] = {}
    codes_by_table = []
    for codes, labels in _comparable_labels(tables, name):
        recoding = [code_of_label.setdefault(label, len(code_of_label)) for label in labels]
        recoding.append(-1)  # An empty cell's code, -1, picks this last entry.
        codes_by_table.append(np.array(recoding)[codes])
    return np.concatenate(codes_by_table), len(code_of_label)


def first_row_of_each(codes: Codes, count: int) -> Codes:
    """Find the first row that has each code from 0 to ``count - 1``.

    Returns:
        Each code's row, or -1 if it has none. An extra -1 ends the array, so that it can be indexed
        by codes in which -1 means missing.
    """
    first_rows = np.full(count + 1, -1)
    # The last assignment to an element is the one that stays, so the rows are taken in reverse.
    first_rows[codes[::-1]] = np.arange(len(codes))[::-1]
    first_rows[-1] = -1
    return first_rows


def sum_by_label(codes: Codes, weights: np.ndarray | None = None) -> np.ndarray:
    """Add up the ``weights`` of each label's rows, or count them. Rows coded -1 are left out."""
    return np.bincount(codes + 1, weights)[1:]


def rows_matching(
    table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str], advice: str
) -> Codes:
    """Find the position in ``other`` of each row's one match, or -1 if it has none.

    Raises:
        InputError: If no row matches, or if two rows of ``other`` have the same labels. The message
            about the second ends with the ``advice``.
    """
    codes, other_codes = shared_codes([table, other], columns)
    code_count = max(codes.max(), other_codes.max()) + 1
    row_of_code = first_row_of_each(other_codes, code_count)
    is_repeat = (other_codes >= 0) & (row_of_code[other_codes] != np.arange(len(other)))
    if is_repeat.any():
        repeated_code = other_codes[is_repeat.argmax()]
        repeated_rows = other.index[other_codes == repeated_code]
        raise InputError(
            f"{table_name(other)}: {format_rows(repeated_rows)} have the same "
            f"{' and '.join(columns)}, so rows of {file_name_of(table)} would be multiplied. "
            f"{advice}"
        )
    matches = row_of_code[codes]
    if (matches < 0).all():
        raise InputError(
            f"No row of {table_name(table)} matches one of {table_name(other)}. They start with "
            f"{_first_labels(table, columns)}; and with {_first_labels(other, columns)}. Write the "
            "labels alike, and rename any column that should not be matched."
        )
    return matches


def _first_labels(table: pd.DataFrame, columns: Sequence[str]) -> str:
    """Describe a table's first row, as in "site = A, year = 2020"."""
    cells = []
    for name in columns:
        label = table[find_column(table, name)].iloc[0]
        cells.append(f"{name} = {label!s}")
    return ", ".join(cells)


def with_columns_from(
    table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str], rows: Codes
) -> pd.DataFrame:
    """Add columns from another table, with the records that later messages about them need.

    Args:
        table: The table to add them to, which is left as it was.
        other: The table that has them.
        columns: Their names.
        rows: For each row of ``table``, the position of its match in ``other``, or -1.
    """
    added = other[columns].reset_index(drop=True).reindex(rows).set_axis(table.index)
    joined = pd.concat([table, added], axis=1)
    joined.attrs = table.attrs

    reading = record_of(table, Reading)
    text_columns = list(added.select_dtypes(exclude="number"))
    unreadable = {**reading.unreadable, **_errors_as_numbers(other, text_columns, rows)}
    set_record(joined, reading._replace(unreadable=unreadable))

    provenance = provenance_of(table)
    other_provenance = provenance_of(other)
    decimal_marks = dict(provenance.decimal_marks)
    for name, mark in other_provenance.decimal_marks.items():
        if name in columns:
            decimal_marks[name] = mark
    joined_from = {**provenance.joined_from, **dict.fromkeys(columns, file_name_of(other))}
    set_record(joined, provenance._replace(decimal_marks=decimal_marks, joined_from=joined_from))
    return with_notes(joined, other_provenance.warnings, other_provenance.reshaping)


def _errors_as_numbers(table: pd.DataFrame, columns: Sequence[str], rows: Codes) -> dict[str, str]:
    """Return the error for each mostly numeric column that has a bad cell in these rows.

    It is worded before the join, while it can still name the cell's own file and row.
    """
    errors = {}
    for name in columns:
        _, labels = label_codes(table, name)
        numeric_labels = [label for label in labels if looks_numeric(label)]
        if len(numeric_labels) < len(labels) / 2:
            continue
        used_rows = np.unique(rows[rows >= 0])
        try:
            numeric_column(table.iloc[used_rows], name)
        except InputError as error:
            errors[name] = str(error)
    return errors
