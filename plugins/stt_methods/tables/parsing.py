"""From a file of cells to a table of numbers and labels."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import Codes, Provenance, set_record
from stt_core.toolkit.formatting import format_rows, format_setting
from stt_methods.tables.cells import Body, Column, Mask, Sheet, TextColumn
from stt_methods.tables.conversion import choose_decimal_marks, convert, without_missing_codes
from stt_methods.tables.header import read_header
from stt_methods.tables.layout import check_shape, data_rows, with_row_names
from stt_methods.tables.records import Reading
from stt_methods.tables.summary_rows import summary_rows
from stt_methods.tables.text_files import open_text_file
from stt_methods.tables.workbooks import is_workbook, open_workbook
from stt_registry.toolkit.files import read_bytes


class FileOptions(NamedTuple):
    """The arguments of ``read_table`` that say how a file is written."""

    sheet: str | None
    header_row: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    missing: Collection[str]


class Gaps(NamedTuple):
    """Which of a table's cells (row, column) were empty in its file, and which said NA."""

    is_empty: Mask
    is_na: Mask


@attrs.frozen(eq=False)
class _NamedColumn:
    """A column's ``cells``; and those ``as_written``, before any codes for missing were blanked."""

    name: str
    cells: Column
    as_written: Column


def parse_table(
    path: Path, options: FileOptions, *, find_gaps: bool
) -> tuple[pd.DataFrame, Gaps | None]:
    """Read a file. If asked to, also say how its gaps were written."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"{format_setting('decimal')} takes . or , and not {options.decimal!r}.")
    sheet = _open(path, options)
    header = read_header(path, sheet, options.header_row)
    keep_text = find_gaps or bool(options.missing) or options.decimal is not None
    body = sheet.body(header.row_number, keep_text=keep_text)

    warnings = list(sheet.form.warnings)
    body = data_rows(path, header, body, warnings)
    names = with_row_names(path, header.names, body, sheet.form, warnings)
    warnings += check_shape(path, names, body)
    warnings += header.warnings

    columns = _named_columns(names, body, options.missing)
    cells = [column.cells for column in columns]
    if options.decimal:
        marks = [options.decimal] * len(columns)
    else:
        marks = choose_decimal_marks(cells, sheet.form.delimiter)
    table, kept = _without_summaries(path, cells, marks, body.row_numbers, warnings)
    table.columns = pd.Index([column.name for column in columns])

    provenance = Provenance(
        source=str(path),
        warnings=tuple(warnings),
        reshaping=tuple(sheet.form.reshaping),
        rows_left_out=len(body) - len(table),
        decimal_marks=dict(zip(table.columns, marks, strict=True)),
        not_draws=sheet.form.not_draws,
    )
    set_record(table, provenance)
    never_blank = [column.name for column in columns if not column.as_written.is_blank().any()]
    set_record(
        table, Reading(header.row_number, sheet.form.encoding_guessed, never_blank=never_blank)
    )
    return table, _gaps(columns, kept, options.missing) if find_gaps else None


def _open(path: Path, options: FileOptions) -> Sheet:
    content = read_bytes(path)
    if is_workbook(content):
        return open_workbook(path, content, options.sheet)
    if options.sheet is not None:
        raise InputError(
            f"{path} is not a workbook, so it has no sheets. Leave out {format_setting('sheet')}."
        )
    return open_text_file(path, content, options.delimiter, options.encoding)


def _named_columns(
    names: Sequence[str], body: Body, missing: Collection[str]
) -> list[_NamedColumn]:
    """Pair the names with the cells. A column that has neither is left out."""
    columns = []
    for position in range(max(len(names), len(body.columns))):
        name = names[position] if position < len(names) else ""
        if position < len(body.columns):
            as_written = body.columns[position]
        else:
            as_written = TextColumn.blank(len(body))
        cells = as_written
        if isinstance(cells, TextColumn):
            cells = cells.map(str.strip)
            if missing:
                cells = without_missing_codes(cells, missing)
        if name or not cells.is_blank().all():
            columns.append(_NamedColumn(name or f"column {position + 1}", cells, as_written))
    return columns


def _gaps(columns: Sequence[_NamedColumn], kept: Mask, missing: Collection[str]) -> Gaps:
    is_empty = np.column_stack([column.as_written.is_blank() for column in columns])
    is_na = np.zeros_like(is_empty)
    if "NA" not in missing:
        for position, column in enumerate(columns):
            assert isinstance(column.as_written, TextColumn)
            is_na[:, position] = column.as_written.where(lambda text: text.strip() == "NA")
    return Gaps(is_empty[kept], is_na[kept])


def _as_frame(columns: Sequence[Column], marks: Sequence[str], row_numbers: Codes) -> pd.DataFrame:
    index = pd.Index(row_numbers, name="row")
    converted = {}
    for position, (column, mark) in enumerate(zip(columns, marks, strict=True)):
        values = convert(column, mark)
        converted[position] = pd.Series(values, index, dtype=values.dtype, copy=False)
    return pd.DataFrame(converted, copy=False)


def _without_summaries(
    path: Path,
    columns: Sequence[Column],
    marks: Sequence[str],
    row_numbers: Codes,
    warnings: list[str],
) -> tuple[pd.DataFrame, Mask]:
    """Make the table, less any totals and means. Also flag the rows that were kept."""
    table = _as_frame(columns, marks, row_numbers)
    certain, doubtful = summary_rows(table, columns, marks)
    kept = np.ones(len(table), bool)
    if doubtful:
        warnings.append(
            f"{path.name}: what is in {format_rows(table.index[doubtful])} reads like a total or a "
            "mean, but counts as data. Delete it if it is not."
        )
    if not certain:
        return table, kept
    if len(certain) == 1:
        verbs = "sums up other rows, and was"
    else:
        verbs = "sum up other rows, and were"
    warnings.append(f"{path.name}: {format_rows(table.index[certain])} {verbs} left out.")
    kept[certain] = False
    # Without the labels of those rows, a column may be numbers after all.
    data_columns = [column.take(kept) for column in columns]
    return _as_frame(data_columns, marks, row_numbers[kept]), kept
