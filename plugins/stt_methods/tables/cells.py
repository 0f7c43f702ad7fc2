"""A file's cells as text, whatever its format, encoding, line ends and delimiter."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from stt_core import InputError
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.numerals import looks_numeric
from stt_methods.tables.stan import not_draws, without_stan_extras
from stt_methods.tables.workbooks import XLS, XLSX, Rows, read_workbook
from stt_registry.toolkit.files import decode_text, read_bytes

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_cells(
    path: Path, sheet: str | None, delimiter: str | None, encoding: str | None
) -> tuple[Rows, dict[str, Any]]:
    """Return every row, blank ones included, and what was found out about the format."""
    content = read_bytes(path)
    if content.startswith((XLSX, XLS)):
        return read_workbook(path, content, sheet)
    if sheet is not None:
        raise InputError(
            f"{path} is not a workbook, so it has no sheets. Leave out {format_setting('sheet')}."
        )
    text, guessed = decode_text(path, content, encoding)
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")
    if "```" in text:
        text = re.sub(r"^```\w*$", "", text, flags=re.MULTILINE)
    rows_are = not_draws(text)
    text, warm_up = without_stan_extras(text)
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    if delimiter:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    else:
        delimiter = _sniff(text)
    if len(delimiter) != 1 or delimiter in '"\n':
        raise InputError(
            f"{format_setting('delimiter')} takes one character, or 'tab', not {delimiter!r}."
        )
    rows: Rows = []
    try:
        rows.extend(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{path}, row {len(rows) + 1}: {error}. Look for a stray quote.") from None
    if '"' in text:
        for number, row in enumerate(rows, start=1):
            # An unclosed quote swallows the rows after it, which would pass for one long note.
            if any(_holds_rows(cell, delimiter, len(row)) for cell in row if "\n" in cell):
                raise InputError(
                    f"{path}, row {number}: a quote opens a cell that runs on over the rows "
                    "below. Close or remove the quote."
                )
    quoted = all(line.startswith('"') for line in text[:5000].strip().split("\n")[:20])
    form = {"delimiter": delimiter, "encoding_guessed": guessed, "quoted_rows": quoted}
    form |= {"not_draws": rows_are} if rows_are else {}
    done = f"In {path.name}, {warm_up} rows before the draws, such as warm-up, were left out."
    return rows, form | ({"reshaping": (done,)} if warm_up else {})


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    parts = (line.split(delimiter) for line in cell.split("\n")[1:])
    return any(len(line) >= width and any(map(looks_numeric, line)) for line in parts)


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text, flags=re.MULTILINE)
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """Choose the delimiter that gives steady rows, a header to match, and the most numbers."""
    # With no delimiter at all, the file is one column.
    best = "\t"
    most = (-1, 0)
    for delimiter in "\t;|, ":
        try:
            rows = [row for row in islice(_split(text[:100_000], delimiter), 300) if any(row)]
        except csv.Error:
            continue
        body = rows[len(rows) // 2 :]
        if not body or (delimiter == " " and most[0] >= 0):
            continue
        ((width, count),) = Counter(map(len, body)).most_common(1)
        if max(map(len, rows)) < 2 or (width < 2 and len(rows[0]) < 2) or count < len(body) / 3:
            continue
        if delimiter in ", " and _one_column(rows, delimiter):
            continue
        numbers = sum(looks_numeric(cell.strip()) for row in body for cell in row)
        steady = sum(len(row) == width > 1 for row in rows)
        if (numbers, steady) > most:
            best = delimiter
            most = (numbers, steady)
    return best


def _one_column(rows: Rows, delimiter: str) -> bool:
    """Say whether the would-be delimiter is a decimal comma, or just part of a one-column title."""
    body = rows[len(rows) // 2 :]
    if delimiter == " " and any(len(row) < 2 for row in body):
        return True
    if not all(len(row) < 2 or looks_numeric(delimiter.join(row)) for row in body):
        return False
    words = [row for row in rows if any(len(c) > 0 and c[0].isalpha() for c in row)]
    headers = [row for row in words if not any(map(looks_numeric, row))]
    return bool(headers) and all(len(row) == 1 for row in headers)
