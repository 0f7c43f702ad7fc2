"""The one table reader behind every command."""

import os
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.tables.cells import read_cells
from stt_core.tables.columns import column_named, filter_rows, name_rows
from stt_core.tables.header import find_header
from stt_core.tables.layout import check_shape, data_rows, with_row_names
from stt_core.tables.numerals import MISSING, looks_numeric, marks_shown, plain, to_numbers
from stt_core.tables.summary_rows import summary_rows

_EVIDENCE = 5000  # Cells of each column that are examined for their style.


def read_table(
    path: str | os.PathLike[str],
    *,
    where: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: Collection[str] = (),
    fill_down: Collection[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or xls file as people save them. Options settle what is ambiguous.

    The index is each row's number in the file, so that later messages can name it. A column that
    is not wholly numeric stays text, and is only an error once it is used as numbers. In the
    columns named by ``fill_down``, an empty cell takes the label above it.
    """
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal takes . or , and not {decimal!r}.")
    rows, form = read_cells(path, sheet, delimiter, encoding)
    filled = [at for at, row in enumerate(rows) if "".join(row).strip()]
    if not filled:
        raise InputError(f"{path} is empty. It needs a row of column names, then rows of data.")
    if header_row is not None and header_row - 1 not in filled:
        raise InputError(f"{path} has nothing in row {header_row}. Correct --header-row.")
    top = find_header(rows) if header_row is None else header_row - 1
    header = [_tidy(" ".join(cell.split())) for cell in rows[top]]
    body = [at for at in filled if at > top]
    if not body:
        raise InputError(f"{path} has column names in row {top + 1}, but no data below them.")
    if header_row is None and all(looks_numeric(name) for name in header if name):
        raise InputError(f"{path} starts with numbers. Add a row of column names above them.")
    notes = list(form.pop("notes", ()))
    body = data_rows(path, rows, top, body, notes)
    header = with_row_names(path, header, [rows[at] for at in body], form, notes)
    notes += check_shape(path, rows, header, body)
    if any(sum(map(looks_numeric, row)) for row in rows[:top]) and header_row is None:
        notes.append(f"{path.name}: the header is taken to be row {top + 1}; all above is skipped.")

    cells = [
        [cell.strip() for cell in column]
        for column in zip_longest(*(rows[at] for at in body), fillvalue="")
    ]
    del rows
    cells = _blank_out(cells, {plain(str(code)) for code in missing})
    named = [
        (name or f"column {at + 1}", column or [""] * len(body))
        for at, (name, column) in enumerate(zip_longest(header, cells))
        if name or (column and any(column))
    ]
    shown = [_marks_of(column) for _, column in named]
    marks = set().union(*shown)
    unproven = "?" if form.get("delimiter") == ";" or marks else ""
    usual = marks.pop() if len(marks) == 1 else unproven
    decimals = [decimal or (own.pop() if len(own) == 1 else "?" if own else usual) for own in shown]
    table = _without_summaries(path, named, decimals, body, notes)
    table.attrs = {
        **form,
        "source": str(path),
        "header_row": top + 1,
        "decimal": dict(zip(table.columns, decimals, strict=True)),
        "notes": tuple(notes),
        "rows_left_out": len(body) - len(table),
    }
    for name in [fill_down] if isinstance(fill_down, str) else fill_down:
        column = column_named(table, name)
        table[column] = table[column].ffill()
    return filter_rows(table, where) if where else table


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip("\0\u200b\ufeff"))


def _blank_out(columns: list[list[str]], codes: set[str]) -> list[list[str]]:
    """Apply the user's own codes for missing, so that -999 also covers -999.0."""
    if not codes:
        return columns

    def bare(cell: str) -> str:
        return re.sub(r"(?<=[0-9])[.,]0*$", "", plain(cell))

    codes = set(map(bare, codes))
    return [["" if bare(cell) in codes else cell for cell in column] for column in columns]


def _marks_of(column: Sequence[str]) -> set[str]:
    known = {cell for cell in column[:: len(column) // _EVIDENCE + 1] if plain(cell) not in MISSING}
    return marks_shown(known) if sum(map(looks_numeric, known)) > len(known) / 2 else set()


def _typed(cells: Sequence[str], decimal: str) -> pd.Series:
    if not to_numbers(cells[:50], decimal)[1]:
        values, problems = to_numbers(cells, decimal)
        # Plots 1.1 and 1.10, or 1 and 01, are different plots.
        spellings = {c for c in cells[:_EVIDENCE] if not re.fullmatch(r".*[.,]0*", c)}
        distinct = to_numbers(list(spellings), decimal)[0]
        distinct = distinct[~np.isnan(distinct)]
        named_na = np.isnan(values).all() and any(cells)
        if not problems and not named_na and len(set(distinct)) == len(distinct):
            return pd.Series(values)
    return pd.Series([_tidy(cell) or None for cell in cells], dtype=object)


def _frame(
    named: Sequence[tuple[str, list[str]]], marks: Sequence[str], body: Sequence[int]
) -> pd.DataFrame:
    table = pd.DataFrame({at: _typed(named[at][1], mark) for at, mark in enumerate(marks)})
    table.index, table.columns = (
        pd.Index(np.array(body) + 1, name="row"),
        pd.Index([name for name, _ in named]),
    )
    return table


def _without_summaries(
    path: Path,
    named: Sequence[tuple[str, list[str]]],
    marks: Sequence[str],
    body: Sequence[int],
    notes: list[str],
) -> pd.DataFrame:
    table = _frame(named, marks, body)
    certain, doubtful = summary_rows(table, [column for _, column in named], marks)
    if doubtful:
        notes.append(
            f"{path.name}: what is in {name_rows(table.index[doubtful])} reads like a total or a "
            "mean, but counts as data. Delete it if it is not."
        )
    if not certain:
        return table
    verbs = "sums up other rows, and was" if len(certain) == 1 else "sum up other rows, and were"
    notes.append(f"{path.name}: {name_rows(table.index[certain])} {verbs} left out.")
    # Without their labels, a column may be numbers after all.
    kept = np.delete(np.arange(len(body)), certain).tolist()
    named = [(name, [column[at] for at in kept]) for name, column in named]
    return _frame(named, marks, [body[at] for at in kept])
