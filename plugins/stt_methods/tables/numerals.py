"""Recognising numbers and decimal marks in a file's cells, and saying why a cell is no number."""

from collections.abc import Iterable, Sequence

from stt_core.toolkit.columns import (
    decimal_marks_fitting,
    number_readings,
    parse_numbers,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting


def looks_numeric(cell: str) -> bool:
    """Say whether a cell is a number.

    Args:
        cell: Any text.

    Returns:
        Whether it is a number under either decimal mark.
    """
    return bool(decimal_marks_fitting(cell))


def decimal_marks_in(cells: Iterable[str]) -> set[str]:
    """Find the decimal marks that some cells prove. 1,5 and 0.250 prove one, and 1,250 does not.

    Args:
        cells: Any text.

    Returns:
        None, one or both of "." and ",".
    """
    marks: set[str] = set()
    for fitting in map(decimal_marks_fitting, cells):
        if len(fitting) == 1:
            marks.update(fitting)
    return marks


def to_numbers(cells: Sequence[str], decimal: str) -> tuple[Array, dict[int, str]]:
    """Convert cells to numbers as ``parse_numbers`` does, with a reason for each failure.

    Args:
        cells: The cells.
        decimal: The decimal mark, as ``parse_numbers`` takes it.

    Returns:
        The values, and what is wrong with each cell that cannot be read, by its position.
    """
    values, unreadable = parse_numbers(cells, decimal)
    return values, {position: why_unreadable(cells[position], decimal) for position in unreadable}


def why_unreadable(cell: str, decimal: str) -> str:
    """Say what is wrong with a cell that cannot be read as a number, and how to mend it."""
    readings = number_readings(cell)
    if decimal in (".", ","):
        if readings and decimal not in readings:
            return (
                f"does not use the decimal mark {decimal!r} of the other numbers. Correct it, or "
                f"set {format_setting('decimal')}"
            )
    elif len(set(readings.values())) == 2:
        return (
            f"could be {min(readings.values()):g} or {max(readings.values()):g}. Say which "
            f"mark is the decimal one, with {format_setting('decimal', '.')} or "
            f"{format_setting('decimal', ',')}"
        )
    return (
        "is not a finite number. Correct it, or have it left out with "
        f"{format_setting('missing', cell)}"
    )
