"""From a file of cells to a table of numbers and labels."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import MISSING_TEXTS, Provenance, normalise_text, set_record
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_methods.tables.cells import read_cells
from stt_methods.tables.header import find_header
from stt_methods.tables.layout import check_shape, data_rows, with_row_names
from stt_methods.tables.numerals import decimal_marks_in, looks_numeric, to_numbers
from stt_methods.tables.records import Reading
from stt_methods.tables.summary_rows import summary_rows

_EVIDENCE = 5000  # Cells of each column that are examined for their style.


def parse_table(
    path: Path,
    sheet: str | None,
    header_row: int | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    missing: Collection[str],
    finds_gaps: bool,
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Read a file. If asked to, also say of each cell whether it was ``""`` or ``"NA"``."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{format_setting('decimal')} takes . or , and not {decimal!r}.")
    rows, form = read_cells(path, sheet, delimiter, encoding)
    filled = [at for at, row in enumerate(rows) if "".join(row).strip()]
    if not filled:
        raise InputError(f"{path} is empty. It needs a row of column names, then rows of data.")
    if header_row is not None and header_row - 1 not in filled:
        raise InputError(
            f"{path} has nothing in row {header_row}. Correct {format_setting('header_row')}."
        )
    top = find_header(rows) if header_row is None else header_row - 1
    if header_row is None and _is_matrix_of_shares([rows[at] for at in filled]):
        numbers = [str(at + 1) for at in range(len(filled))]
        rows = [*rows, numbers]
        top = -1
    header = [_tidy(" ".join(cell.split())) for cell in rows[top]]
    body = [at for at in filled if at > top]
    if not body:
        raise InputError(f"{path} has column names in row {top + 1}, but no data below them.")
    is_square = len(body) == len(header) and header == [str(at + 1) for at in range(len(body))]
    if header_row is None and all(map(looks_numeric, header)) and not is_square:
        raise InputError(f"{path} starts with numbers. Add a row of column names above them.")
    notes = list(form.pop("notes", ()))
    body = data_rows(path, rows, top, body, notes)
    header = with_row_names(path, header, [rows[at] for at in body], form, notes)
    notes += check_shape(path, rows, header, body)
    if any(sum(map(looks_numeric, row)) for row in rows[: max(top, 0)]) and header_row is None:
        notes.append(f"{path.name}: the header is taken to be row {top + 1}; all above is skipped.")

    cells = [
        [cell.strip() for cell in column]
        for column in zip_longest(*(rows[at] for at in body), fillvalue="")
    ]
    del rows
    if finds_gaps:
        gaps = [_gaps_in(column, missing) for column in cells]
    else:
        gaps = []
    is_full = [all(column) for column in cells]
    cells = _blank_out(cells, {normalise_text(str(code)) for code in missing})
    columns = list(zip_longest(header, cells))
    places = [at for at, (name, column) in enumerate(columns) if name or (column and any(column))]
    named = [
        (columns[at][0] or f"column {at + 1}", columns[at][1] or [""] * len(body)) for at in places
    ]
    shown = [_marks_of(column) for _, column in named]
    marks = set().union(*shown)
    unproven = "?" if form.get("delimiter") == ";" or marks else ""
    usual = marks.pop() if len(marks) == 1 else unproven
    decimals = [decimal or (own.pop() if len(own) == 1 else "?" if own else usual) for own in shown]
    table = _without_summaries(path, named, decimals, body, notes)
    provenance = Provenance(
        source=str(path),
        warnings=tuple(notes),
        reshaping=form.get("reshaping", ()),
        rows_left_out=len(body) - len(table),
        decimal_marks=dict(zip(table.columns, decimals, strict=True)),
        not_draws=form.get("not_draws", ""),
    )
    set_record(table, provenance)
    never_blank = [
        name for at, (name, _) in zip(places, named, strict=True) if any(is_full[at : at + 1])
    ]
    guessed = form.get("encoding_guessed", False)
    set_record(table, Reading(top + 1, guessed, never_blank=never_blank))
    if not finds_gaps:
        return table, None
    gaps += [[""] * len(body)] * (len(header) - len(gaps))
    found = pd.DataFrame({at: gaps[at] for at in places}, np.add(body, 1), dtype=object)
    return table, found.loc[table.index]


def _is_matrix_of_shares(rows: Sequence[Sequence[str]]) -> bool:
    """A square of numbers from 0 to 1 needs no column names."""
    if len(rows) < 2 or any(len(row) != len(rows) for row in rows):
        return False
    values = to_numbers([cell.strip() for row in rows for cell in row], "")[0]
    return bool(((values >= 0) & (values <= 1)).all())


def _gaps_in(column: Sequence[str], missing: Collection[str]) -> list[str | None]:
    kinds = ("",) if "NA" in missing else ("", "NA")
    return [cell if cell in kinds else None for cell in column]


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip("\0\u200b\ufeff").replace("\xa0", " "))


def _blank_out(columns: list[list[str]], codes: set[str]) -> list[list[str]]:
    """Apply the user's own codes for missing, so that -999 also covers -999.0."""
    if not codes:
        return columns

    def bare(cell: str) -> str:
        return re.sub(r"(?<=[0-9])[.,]0*$", "", normalise_text(cell))

    codes = set(map(bare, codes))
    return [["" if bare(cell) in codes else cell for cell in column] for column in columns]


def _marks_of(column: Sequence[str]) -> set[str]:
    known = {
        cell
        for cell in column[:: len(column) // _EVIDENCE + 1]
        if normalise_text(cell) not in MISSING_TEXTS
    }
    if sum(map(looks_numeric, known)) > len(known) / 2:
        return decimal_marks_in(known)
    return set()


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
    table.index = pd.Index(np.array(body) + 1, name="row")
    table.columns = pd.Index([name for name, _ in named])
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
            f"{path.name}: what is in {format_rows(table.index[doubtful])} reads like a total or a "
            "mean, but counts as data. Delete it if it is not."
        )
    if not certain:
        return table
    if len(certain) == 1:
        verbs = "sums up other rows, and was"
    else:
        verbs = "sum up other rows, and were"
    notes.append(f"{path.name}: {format_rows(table.index[certain])} {verbs} left out.")
    # Without their labels, a column may be numbers after all.
    kept = np.delete(np.arange(len(body)), certain).tolist()
    named = [(name, [column[at] for at in kept]) for name, column in named]
    return _frame(named, marks, [body[at] for at in kept])
