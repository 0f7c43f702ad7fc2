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


def file_of(table: pd.DataFrame) -> str:
    """Name a table without its folder."""
    return PurePath(table_name(table)).name


def _labels_of(tables: Sequence[pd.DataFrame], name: str) -> list[tuple[Codes, list[str]]]:
    """Read a column of each table. Dates that are spelled differently are put in one form."""
    found = [label_codes(table, name) for table in tables]
    if len(tables) > 1 and not set.intersection(*(set(labels) for _, labels in found)):
        dates = [dates_in(table, name, in_utc=True) for table in tables]
        if all(own is not None for own in dates):
            return [label_codes(pd.DataFrame({name: own}), name) for own in dates]
    return found


def shared_codes(tables: Sequence[pd.DataFrame], columns: Sequence[str]) -> list[Codes]:
    """Number the combinations of labels alike in each table, with -1 where one is lacking."""
    sizes = [len(table) for table in tables]
    codes = np.zeros(sum(sizes), np.intp)
    lacking = np.zeros(sum(sizes), bool)
    for name in columns:
        places = dict[str, int]()
        parts = []
        for own, labels in _labels_of(tables, name):
            numbers = [places.setdefault(label, len(places)) for label in labels]
            parts.append(np.array([*numbers, -1])[own])
        inner = np.concatenate(parts)
        codes = codes * (len(places) + 1) + inner + 1
        lacking = lacking | (inner < 0)
        if codes.max(initial=0) > 4 * len(codes):  # Keep them fit to be indices.
            codes = nest_codes(codes, np.zeros_like(codes))
    return np.split(np.where(lacking, -1, codes), np.cumsum(sizes)[:-1])


def first_of_each(codes: Codes, count: int) -> Codes:
    """Find where each of ``count`` codes first stands, or -1. The code -1 indexes a spare place."""
    places = np.full(count + 1, -1)
    places[codes[::-1]] = np.arange(len(codes))[::-1]
    places[-1] = -1
    return places


def rows_matching(
    table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str], mend: str
) -> Codes:
    """Find each row's one match in ``other``, or -1. ``mend`` is for when it has several."""
    ours, theirs = shared_codes([table, other], columns)
    places = first_of_each(theirs, max(ours.max(), theirs.max()) + 1)
    repeats = (theirs >= 0) & (places[theirs] != np.arange(len(other)))
    if repeats.any():
        twins = theirs == theirs[repeats.argmax()]
        raise InputError(
            f"{table_name(other)}: {format_rows(other.index[twins])} have the same "
            f"{' and '.join(columns)}, so rows of {file_of(table)} would be multiplied. {mend}"
        )
    if (places[ours] < 0).all():
        examples = (
            ", ".join(f"{name} = {one[find_column(one, name)].iloc[0]!s}" for name in columns)
            for one in (table, other)
        )
        raise InputError(
            f"No row of {table_name(table)} matches one of {table_name(other)}. They start with "
            f"{'; and with '.join(examples)}. Write the labels alike, and rename any column that "
            "should not be matched."
        )
    return places[ours]


def with_columns_from(
    table: pd.DataFrame, other: pd.DataFrame, columns: Sequence[str], rows: Codes
) -> pd.DataFrame:
    """Add columns from these rows of another table, and keep what it takes to explain them."""
    added = other[columns].reset_index(drop=True).reindex(rows).set_axis(table.index)
    joined = pd.concat([table, added], axis=1)
    unreadable = {}
    for name in added.select_dtypes(exclude="number"):
        labels = label_codes(other, name)[1]
        try:
            if sum(map(looks_numeric, labels)) >= len(labels) / 2:
                numeric_column(other.iloc[np.unique(rows[rows >= 0])], name)
        except InputError as error:
            unreadable[name] = str(error)
    joined.attrs = table.attrs
    reading = record_of(table, Reading)
    set_record(joined, reading._replace(unreadable={**reading.unreadable, **unreadable}))
    earlier = provenance_of(table)
    added = provenance_of(other)
    added_marks = {name: mark for name, mark in added.decimal_marks.items() if name in columns}
    provenance = earlier._replace(
        decimal_marks={**earlier.decimal_marks, **added_marks},
        joined_from={**earlier.joined_from, **dict.fromkeys(columns, file_of(other))},
    )
    set_record(joined, provenance)
    return with_notes(joined, added.warnings, added.reshaping)
