"""Numbers as people write them, and the ways they write that one is missing."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from stt_core.quantities import Array
from stt_core.routes import format_setting

MISSING_TEXTS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", ".", "-", "--", "?"]
)
TRUTHS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero", "yes", "y"], 1.0),
    **dict.fromkeys(["false", "falsch", "faux", "falso", "no", "n"], 0.0),
}


def _written_with(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?")


_STYLES = {".": _written_with(".", ","), ",": _written_with(",", ".")}
_DASHES = str.maketrans("−–—", "---")


def normalise_text(cell: str) -> str:
    """Lower case, with typographic and full-width characters made ordinary."""
    if not cell.isascii() and not any(unicodedata.category(c) == "No" for c in cell):
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.strip().casefold()


def looks_numeric(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    cell = normalise_text(cell)
    return any(style.fullmatch(cell) for style in _STYLES.values())


def decimal_marks_in(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that these cells prove. 1,5 and 0.250 prove one; 1,250 does not."""
    shown = set()
    for cell in map(normalise_text, cells):
        fits = [mark for mark, style in _STYLES.items() if style.fullmatch(cell)]
        if len(fits) == 1:
            shown.add(fits[0])
    return shown


def to_numbers(cells: Sequence[str], decimal: str) -> tuple[Array, dict[int, str]]:
    """Convert cells, giving NaN for the missing, and the reason for each that cannot be read.

    ``decimal`` is the file's decimal mark, ``""`` if it shows none and a point is natural, or
    ``"?"`` if a point could as well mark thousands.
    """
    if decimal in ("", "."):
        try:
            values = np.array(cells, dtype=float)
            if "_" not in "".join(cells) and not np.isinf(values).any():
                return values, {}
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    problems = {}
    for at, cell in enumerate(map(normalise_text, cells)):
        if cell in MISSING_TEXTS:
            continue
        readings = {mark: _read(cell, mark) for mark in _STYLES if _STYLES[mark].fullmatch(cell)}
        if decimal in _STYLES and readings and decimal not in readings:
            problems[at] = (
                f"does not use the decimal mark {decimal!r} of the other numbers. Correct it, or "
                f"set {format_setting('decimal')}"
            )
        elif decimal in _STYLES and readings:
            values[at] = readings[decimal]
        elif len(set(readings.values())) == 2 and (decimal == "?" or "," in cell):
            problems[at] = (
                f"could be {min(readings.values()):g} or {max(readings.values()):g}. Say which "
                f"mark is the decimal one, with {format_setting('decimal', '.')} or "
                f"{format_setting('decimal', ',')}"
            )
        elif readings:
            values[at] = next(iter(readings.values()))
        if not np.isfinite(values[at]) and at not in problems:
            problems[at] = (
                "is not a finite number. Correct it, or have it left out with "
                f"{format_setting('missing', cells[at])}"
            )
    return values, problems


def _read(cell: str, mark: str) -> float:
    return float(re.sub(rf"[^-+0-9e{mark}]", "", cell).replace(mark, "."))
