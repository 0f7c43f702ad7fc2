"""Numbers as people write them, and the ways they write that one is missing."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from stt_core.quantities import Array

MISSING_TEXTS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", ".", "-", "--", "?"]
)
"""What a cell may hold in place of a number, after ``normalise_text``."""

TRUTH_VALUES = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero", "yes", "y"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso", "no", "n"], 0.0),
}


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    digits = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    mantissa = rf"(?:{digits}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    return re.compile(rf"[-+]?{mantissa}(?:e[-+]?[0-9]+)?")


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_DASHES = str.maketrans("−–—", "---")


def normalise_text(cell: str) -> str:
    """Make text comparable, whatever its case, padding and typography.

    Args:
        cell: A cell or a column's name.

    Returns:
        The text in lower case, with typographic and full-width characters made ordinary.
        Text with a superscript or a fraction keeps its characters, so that 10² is never 102.
    """
    if not cell.isascii() and not any(unicodedata.category(letter) == "No" for letter in cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.strip().casefold()


def decimal_marks_fitting(cell: str) -> list[str]:
    """Find the decimal marks with which a cell is a number.

    Args:
        cell: Any text.

    Returns:
        None, one or both of "." and ",". Both fit "12" and "1,250".
    """
    cell = normalise_text(cell)
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]


def number_readings(cell: str) -> dict[str, float]:
    """Read a cell with a decimal point and with a decimal comma.

    Args:
        cell: Any text.

    Returns:
        Its value under each decimal mark that fits it. "1,250" has two, and a word has none.
    """
    readings = {}
    for mark in decimal_marks_fitting(cell):
        ungrouped = re.sub(rf"[^-+0-9e{mark}]", "", normalise_text(cell))
        readings[mark] = float(ungrouped.replace(mark, "."))
    return readings


def parse_numbers(cells: Sequence[str], decimal: str) -> tuple[Array, list[int]]:
    """Convert cells of text to numbers.

    Args:
        cells: The cells.
        decimal: The file's decimal mark. It is ``""`` if the file shows none and a point is
            natural, and ``"?"`` if a point could as well mark thousands.

    Returns:
        The values, with NaN for the missing, and the positions of the cells that cannot be read.
    """
    if decimal in ("", "."):
        try:
            values = np.array(cells, dtype=float)
        except ValueError:
            pass
        else:
            # Python takes "1_0" and "inf" as numbers, and a table does not.
            if "_" not in "".join(cells) and not np.isinf(values).any():
                return values, []
    values = np.full(len(cells), np.nan)
    unreadable = []
    for position, cell in enumerate(cells):
        if normalise_text(cell) not in MISSING_TEXTS:
            values[position] = _parse_number(cell, decimal)
            if not np.isfinite(values[position]):
                unreadable.append(position)
    return values, unreadable


def _parse_number(cell: str, decimal: str) -> float:
    """Return a cell's value, or NaN if it has none or is ambiguous."""
    readings = number_readings(cell)
    if decimal in _PATTERNS:
        return readings.get(decimal, np.nan)
    has_two_values = len(set(readings.values())) == 2
    if has_two_values and (decimal == "?" or "," in normalise_text(cell)):
        return np.nan
    return next(iter(readings.values()), np.nan)
