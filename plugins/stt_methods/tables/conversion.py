"""Deciding whether each column holds numbers or labels, and with which decimal mark."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from stt_core.toolkit.columns import MISSING_TEXTS, normalise_text, parse_numbers
from stt_methods.tables.cells import Column, NumberColumn, TextColumn
from stt_methods.tables.numerals import decimal_marks_in, looks_numeric

SAMPLED_CELLS = 5000
"""How many cells of a column are examined for the way that its numbers are written."""

LONG_INTEGER = 1e15
"""From here up, an integer such as a tag's number has more digits than a float's label keeps."""


def tidy_label(text: str) -> str:
    """Remove invisible padding, and write each accent and space in one way."""
    return unicodedata.normalize("NFC", text.strip("\0\u200b\ufeff").replace("\xa0", " "))


def without_missing_codes(column: TextColumn, missing: Collection[str]) -> TextColumn:
    """Blank out the user's own codes for missing, so that -999 also covers -999.0."""

    def without_zero_decimals(text: str) -> str:
        return re.sub(r"(?<=[0-9])[.,]0*$", "", normalise_text(text))

    codes = {without_zero_decimals(str(code)) for code in missing}
    return column.map(lambda text: "" if without_zero_decimals(text) in codes else text)


def choose_decimal_marks(columns: Sequence[Column], delimiter: str) -> list[str]:
    """Give each column the mark that it proves, or else the one that the others do.

    The marks are as ``parse_numbers`` takes them.
    """
    proven_marks = list(map(_proven_marks, columns))
    marks_in_file = set().union(*proven_marks)
    if len(marks_in_file) == 1:
        (default,) = marks_in_file
    elif marks_in_file or delimiter == ";":  # Semicolons suggest that commas are decimal marks.
        default = "?"
    else:
        default = ""
    return ["?" if len(marks) > 1 else "".join(marks) or default for marks in proven_marks]


def _proven_marks(column: Column) -> set[str]:
    if isinstance(column, NumberColumn):
        return set(column.decimal)
    stride = len(column.codes) // SAMPLED_CELLS + 1
    sample = set(column.cells(slice(None, None, stride)))
    filled = {cell for cell in sample if normalise_text(cell) not in MISSING_TEXTS}
    is_mostly_numbers = sum(map(looks_numeric, filled)) > len(filled) / 2
    return decimal_marks_in(filled) if is_mostly_numbers else set()


def are_distinct_numbers(texts: Collection[str], decimal: str) -> bool:
    """Say whether these distinct texts are numbers that stay distinct.

    Plots 1.1 and 1.10, or 1 and 01, do not, and so they are labels. Nor do long tag numbers that
    differ only in their last digits. 1 and 1.0 are one number.
    """
    spellings = [text for text in texts if not text.rstrip("0").endswith((".", ","))]
    values, unreadable = parse_numbers(spellings, decimal)
    values = values[~np.isnan(values)]
    is_long = np.abs(values) >= LONG_INTEGER
    values[is_long] = [float(f"{value:.15g}") for value in values[is_long]]
    return not unreadable and len(np.unique(values)) == len(values)


def convert(column: Column, decimal: str) -> NDArray[np.float64] | NDArray[np.object_]:
    """Return a column as floats if every cell is a number or missing, and otherwise as labels."""
    if isinstance(column, NumberColumn):
        return column.values
    if not _holds_labels(column, decimal):
        values, unreadable = parse_numbers(column.texts, decimal)
        is_all_na = np.isnan(values).all() and any(column.texts)  # NA may then be a site's name.
        if not unreadable and not is_all_na:
            return values.take(column.codes)
    labels = np.array([tidy_label(text) or None for text in column.texts], dtype=object)
    return labels.take(column.codes)


def _holds_labels(column: TextColumn, decimal: str) -> bool:
    """Say whether the first cells hold a word, or any two cells would merge as numbers."""
    if not are_distinct_numbers(set(column.cells(slice(SAMPLED_CELLS))), decimal):
        return True
    if len(column.codes) <= SAMPLED_CELLS:
        return False
    # After so many numbers, a lone "1 000" beside "1000" is a slip, and only digits are compared.
    mark = "," if decimal == "," else "."
    digits = [text for text in column.texts if text.replace(mark, "", 1).isdecimal()]
    return not are_distinct_numbers(digits, decimal)
