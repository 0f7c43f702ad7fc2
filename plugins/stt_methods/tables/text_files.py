"""A delimited text file's cells, whatever its line ends and its delimiter.

pandas splits and converts the body. It pads short rows without a word, so the ``csv`` module splits
the rows whose lengths matter: the first ones, and all of a file whose rows are uneven.
"""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from stt_core import InputError
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.cells import Body, Column, FileForm, NumberColumn, Rows, TextColumn
from stt_methods.tables.conversion import LONG_INTEGER, SAMPLED_CELLS, are_distinct_numbers
from stt_methods.tables.numerals import decimal_marks_in, looks_numeric
from stt_methods.tables.stan import not_draws, without_stan_extras
from stt_registry.toolkit.files import decode_text

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MOST_CATEGORIES = 1000  # Among the sampled cells. With more, categories are slow to read.
_BLOCK_BYTES = 2**16  # Arrays of this size stay in the processor's cache.
# Before pandas 3.1, the default parser could be wrong in the last digit.
_IS_PARSER_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_FLOATS = {} if _IS_PARSER_EXACT else {"float_precision": "round_trip"}


def open_text_file(
    path: Path, content: bytes, delimiter: str | None, encoding: str | None
) -> TextFile:
    """Decode a file, clear it of what is not rows, and settle its delimiter."""
    text, is_encoding_guessed = decode_text(path, content, encoding)
    if "\r" in text:
        text = text.replace("\r\n", "\n")
    uncleaned = text  # pandas can read the file itself, if nothing below changes this.
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    text = text.rstrip("\x1a")  # Old programs end a file with this.
    if "`" in text:  # A table that was pasted from Markdown has fences.
        text = re.sub(r"^```\w*$", "", text, flags=re.MULTILINE)
    other_content = not_draws(text)
    text, warm_up_rows = without_stan_extras(text)

    excel_hint = re.match(r'"?sep=(.)"?\n', text)
    if excel_hint:
        text = text[excel_hint.end() - 1 :]
        delimiter = delimiter or excel_hint[1]
    if delimiter:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    else:
        delimiter = _guess_delimiter(text[:100_000])
    if len(delimiter) != 1 or delimiter in '"\n':
        raise InputError(
            f"{format_setting('delimiter')} takes one character, or 'tab', not {delimiter!r}."
        )

    reshaping = []
    if warm_up_rows:
        reshaping.append(
            f"In {path.name}, {warm_up_rows} rows before the draws, such as warm-up, were left out."
        )
    first_lines = text[:5000].strip().split("\n")[:20]
    form = FileForm(
        delimiter=delimiter,
        are_rows_quoted=all(line.startswith('"') for line in first_lines),
        encoding_guessed=is_encoding_guessed,
        not_draws=other_content,
        reshaping=reshaping,
    )
    is_utf8 = not (encoding or is_encoding_guessed or 0 in content[:100])
    is_as_saved = is_utf8 and text == uncleaned and delimiter != " " and path.is_file()
    if not is_as_saved or len(text) != len(content):  # Otherwise the bytes are those of the text.
        content = _as_bytes(text, delimiter)
    return TextFile(path, content, form, is_as_saved)


def _as_bytes(text: str, delimiter: str) -> bytes:
    if delimiter == " ":
        text = re.sub(r"^ +| +$", "", text, flags=re.MULTILINE)
    return text.encode()


def _split(content: bytes, delimiter: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="\n")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class _NumberStyle(NamedTuple):
    """How a column's sampled numbers are written; see ``NumberColumn``."""

    decimal: str
    gap: str


@attrs.frozen(eq=False)
class TextFile:
    """A ``Sheet`` of delimited text.

    Attributes:
        path: The file.
        content: Its text as UTF-8, with lines that end in a line feed.
        form: What was found out about its format.
        is_as_saved: Whether the file needed no cleaning. pandas then reads it in parallel.
    """

    path: Path
    content: bytes
    form: FileForm
    is_as_saved: bool

    def first_rows(self, count: int | None) -> Rows:
        """Return this many rows, or else all of them. Blank rows count."""
        rows: Rows = []
        try:
            rows.extend(islice(_split(self.content, self.form.delimiter), count))
        except csv.Error as error:
            raise InputError(
                f"{self.path}, row {len(rows) + 1}: {error}. Look for a stray quote."
            ) from None
        if b'"' in self.content:
            self._check_quotes(rows)
        return rows

    def _check_quotes(self, rows: Rows) -> None:
        """Refuse an unclosed quote. The rows that it swallows would pass for one long note."""
        for number, row in enumerate(rows, start=1):
            later_lines = [line for cell in row if "\n" in cell for line in cell.split("\n")[1:]]
            for line in later_lines:
                cells = line.split(self.form.delimiter)
                if len(cells) >= len(row) and any(map(looks_numeric, cells)):
                    raise InputError(
                        f"{self.path}, row {number}: a quote opens a cell that runs on over the "
                        "rows below. Close or remove the quote."
                    )

    def body(self, skipped: int, *, keep_text: bool) -> Body:
        """Return all but the first rows. Unless ``keep_text``, some columns may be numbers."""
        sample = self.first_rows(skipped + SAMPLED_CELLS)[skipped:]
        columns = self._even_columns(skipped, sample, keep_text)
        if columns is None:
            return Body.of(self.first_rows(None)[skipped:], skipped + 1)
        row_count = len(columns[0].is_blank())
        return Body(columns, skipped + 1 + np.arange(row_count), np.full(row_count, len(columns)))

    def _even_columns(self, skipped: int, sample: Rows, keep_text: bool) -> list[Column] | None:
        """Have pandas read the body, if each row is one line and all have the same length."""
        widths = {len(row) for row in sample if row}
        if len(widths) != 1 or not self.form.delimiter.isascii() or b"\0" in self.content:
            return None
        # pandas does not look for quotes as closely in the rows that it skips.
        if any("\n" in cell for row in self.first_rows(skipped) for cell in row):
            return None
        (width,) = widths
        styles: dict[int, _NumberStyle] = {}
        factors: set[int] = set()
        if len(sample) == SAMPLED_CELLS:  # The file is long, so its speed matters.
            styles, factors = self._plan_columns(sample, keep_text)
        try:
            columns = self._read_columns(skipped, width, styles, factors)
        except (pd.errors.ParserError, pd.errors.EmptyDataError):  # A long row, or an open quote.
            return None
        return columns if self._is_even(skipped, columns) else None

    def _plan_columns(
        self, sample: Rows, keep_text: bool
    ) -> tuple[dict[int, _NumberStyle], set[int]]:
        """Choose the columns that pandas is to read as numbers, and as categories."""
        styles = {}
        factors = set()
        for position, cells in enumerate(zip(*filter(None, sample), strict=True)):
            distinct = set(cells)
            style = None if keep_text else _number_style(distinct)
            if style:
                styles[position] = style
            elif len(distinct) < _MOST_CATEGORIES and not all(map(looks_numeric, distinct)):
                factors.add(position)
        has_integers = any(not style.decimal for style in styles.values())
        if has_integers and self._has_leading_zero():  # Plot 007 must not become plot 7.
            styles = {position: style for position, style in styles.items() if style.decimal}
        return styles, factors

    def _has_leading_zero(self) -> bool:
        """Say whether any cell starts with a 0 that another digit follows."""
        content = np.frombuffer(self.content, np.uint8)
        for start in range(0, len(content), _BLOCK_BYTES):
            block = content[start : start + _BLOCK_BYTES + 2]
            before = block[:-2]
            after = block[2:]
            # Line feeds, tabs, spaces and quotes all come this early in ASCII.
            starts_cell = (before <= ord('"')) | (before == ord(self.form.delimiter))
            precedes_digit = (after >= ord("0")) & (after <= ord("9"))
            if np.any(starts_cell & precedes_digit & (block[1:-1] == ord("0"))):
                return True
        return False

    def _read_columns(
        self, skipped: int, width: int, styles: Mapping[int, _NumberStyle], factors: set[int]
    ) -> list[Column]:
        """Read the columns that have a style as numbers, and the others as text.

        The ``factors`` are columns of text with few distinct cells.
        """
        dtypes = {
            position: "category" if position in factors else "object"
            for position in range(width)
            if position not in styles
        }
        decimal = "," if any(style.decimal == "," for style in styles.values()) else "."
        # A column of mixed types is read again below, so pandas need not warn of it.
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                self.path if self.is_as_saved else io.BytesIO(self.content),
                compression=None,
                sep=self.form.delimiter,
                skiprows=skipped,
                header=None,
                names=range(width),
                dtype=dtypes,
                decimal=decimal,
                na_values={position: [style.gap] for position, style in styles.items()},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT_FLOATS,
            )
        confirmed = {
            position: style
            for position, style in styles.items()
            if _has_style(frame[position], style, decimal)
        }
        # pandas may turn categories into numbers, and so lose how they were written.
        text_factors = {
            position for position in factors if is_string_dtype(frame[position].cat.categories)
        }
        if confirmed != styles or text_factors != factors:
            return self._read_columns(skipped, width, confirmed, text_factors)
        columns: list[Column] = []
        for position, cells in frame.items():
            if position in styles:
                columns.append(NumberColumn(cells.to_numpy(float), *styles[position]))
            else:
                columns.append(TextColumn.of(cells))
        return columns

    def _is_even(self, skipped: int, columns: Sequence[Column]) -> bool:
        """Say whether no cell has several lines, and no row was padded unless it is blank."""
        delimiter = self.form.delimiter
        delimiters_in_cells = 0
        for column in columns:
            if isinstance(column, NumberColumn):
                continue
            all_text = "".join(column.texts)
            if "\n" in all_text:
                return False
            if delimiter in all_text:
                counts = np.array([text.count(delimiter) for text in column.texts])
                delimiters_in_cells += counts[column.codes].sum()
        is_padded = columns[-1].is_blank()
        if not is_padded.any():
            return True
        start = sum(map(len, islice(io.BytesIO(self.content), skipped)))
        body = np.frombuffer(self.content, np.uint8, offset=start)
        is_line_end = body == ord("\n")
        empty_lines = np.count_nonzero(is_line_end[1:] & is_line_end[:-1]) + is_line_end[0]
        expected = (len(is_padded) - empty_lines) * (len(columns) - 1) + delimiters_in_cells
        # A run of spaces is one delimiter, so counting them proves nothing.
        return delimiter != " " and np.count_nonzero(body == ord(delimiter)) == expected


def _number_style(cells: set[str]) -> _NumberStyle | None:
    """Find how some sampled cells are written, if they are numbers with one mark and one gap."""
    gap = "NA" if "NA" in cells else ""
    numbers = sorted(cells - {gap})
    marks = decimal_marks_in(numbers)
    decimal = "".join(marks)
    if gap in cells and not marks:
        return None  # pandas would give floats, which do not show that all were integers.
    if marks and not any(re.search(r"[.,]\d\d", number) for number in numbers):
        return None  # These may be plots 1.1 to 1.9, which 1.10 will follow.
    if len(marks) < 2 and are_distinct_numbers(numbers, decimal):
        return _NumberStyle(decimal, gap)
    return None


def _has_style(column: pd.Series, style: _NumberStyle, decimal: str) -> bool:
    """Say whether pandas found only such numbers. With no proven mark, 1.250 could be 1250."""
    if not style.decimal:
        return bool(column.dtype.kind == "i" and column.max() < LONG_INTEGER)
    return style.decimal == decimal and column.dtype.kind == "f" and not np.isinf(column).any()


def _guess_delimiter(text: str) -> str:
    """Choose the delimiter that gives steady rows, a header to match, and the most numbers."""
    best_delimiter = "\t"  # With no delimiter at all, the file is one column.
    best_score = None
    for delimiter in "\t;|, ":
        if delimiter == " " and best_score is not None:
            break  # Spaces are the last resort.
        score = _score_delimiter(text, delimiter)
        if score is not None and (best_score is None or score > best_score):
            best_delimiter = delimiter
            best_score = score
    return best_delimiter


def _score_delimiter(text: str, delimiter: str) -> tuple[int, int] | None:
    """Count the numbers, and the rows of the usual length; or give None if it makes no table."""
    try:
        first_rows = list(islice(_split(_as_bytes(text, delimiter), delimiter), 300))
    except csv.Error:
        return None
    rows = [row for row in first_rows if any(row)]
    lower_half = rows[len(rows) // 2 :]
    if not lower_half:
        return None
    ((usual_width, count),) = Counter(map(len, lower_half)).most_common(1)
    splits_rows = usual_width > 1 or len(rows[0]) > 1
    if not splits_rows or count < len(lower_half) / 3:
        return None
    if delimiter in ", " and _is_one_column(rows, delimiter):
        return None
    numbers = sum(looks_numeric(cell) for row in lower_half for cell in row)
    steady_rows = sum(len(row) == usual_width for row in rows) if usual_width > 1 else 0
    return numbers, steady_rows


def _is_one_column(rows: Rows, delimiter: str) -> bool:
    """Say whether the would-be delimiter is a decimal comma, or just part of a one-column title."""
    lower_half = rows[len(rows) // 2 :]
    if delimiter == " " and any(len(row) < 2 for row in lower_half):
        return True
    if not all(len(row) < 2 or looks_numeric(delimiter.join(row)) for row in lower_half):
        return False
    rows_with_words = [row for row in rows if any(cell[:1].isalpha() for cell in row)]
    headers = [row for row in rows_with_words if not any(map(looks_numeric, row))]
    return bool(headers) and all(len(row) == 1 for row in headers)
