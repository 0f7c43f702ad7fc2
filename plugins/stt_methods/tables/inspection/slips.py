"""Common slips in a spreadsheet: labels written once or spelled two ways, and codes for missing."""

from collections.abc import Iterable, Sequence

import numpy as np

from stt_core.toolkit.columns import Codes, normalise_text
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting

_LARGE_MISSING_CODES = (-99, -999, -9999)
_SMALL_MISSING_CODES = (-1, -9)


def is_written_once(codes: Codes) -> bool:
    """Say whether each label stands once, above the empty cells that it is meant for.

    Args:
        codes: Each row's label, which is negative for an empty cell.

    Returns:
        Whether the column looks as if it needs filling down.
    """
    is_labelled = codes >= 0
    label_count = is_labelled.sum()
    if is_labelled.all() or not is_labelled[0] or label_count < 2 or is_labelled.mean() > 0.7:
        return False
    is_repeated_below = is_labelled[:-1] & (codes[:-1] == codes[1:])
    has_blank_below = is_labelled[:-1] & ~is_labelled[1:]
    return not is_repeated_below.any() and has_blank_below.sum() >= label_count / 2


def fill_down_advice(name: str) -> str:
    """Tell the user to fill down a column whose labels are written only once."""
    return (
        f"In column {name!r}, each label is written once, above empty cells. To give it to those "
        f"rows too, use {format_setting('fill_down', name)}."
    )


def similar_label_warnings(
    name: str, labels: Sequence[str], among: Iterable[str] | None = None
) -> list[str]:
    """Warn if two labels differ only in case or in a full stop.

    Args:
        name: The column.
        labels: Its labels.
        among: The labels that matter. By default, all do.

    Returns:
        A warning about the first such label, or none.
    """
    spellings: dict[str, list[str]] = {}
    for label in labels:
        spellings.setdefault(_common_spelling(label), []).append(label)
    if among is None:
        among = labels
    for label in among:
        variants = spellings[_common_spelling(label)]
        if len(variants) > 1:
            quoted = " and ".join(map(repr, variants))
            return [
                f"In column {name!r}, {quoted} count as different. If they are one, spell them "
                "alike."
            ]
    return []


def _common_spelling(label: str) -> str:
    return normalise_text(label).rstrip(".")


def missing_value_code(values: Array) -> int:
    """Find a number such as -999 that stands apart below the rest.

    Args:
        values: A column's numbers.

    Returns:
        The number that seems to mean missing, or 0 if there is none.
    """
    lowest = np.nanmin(values, initial=0)
    if lowest in _LARGE_MISSING_CODES:
        has_neighbours = np.any((values > lowest) & (values < lowest / 2))
        return 0 if has_neighbours else int(lowest)
    if lowest not in _SMALL_MISSING_CODES:
        return 0
    # A small code could be a real value. So it must be the only negative one, and too common to be
    # the end of the distribution's tail.
    others = values[values > lowest]
    is_apart = others.min(initial=0) >= 0 and others.max(initial=0) > 3
    expected_in_tail = np.count_nonzero(others == 0) / 2 if lowest == -1 else 0
    if is_apart and np.count_nonzero(values == lowest) > max(expected_in_tail, 1):
        return int(lowest)
    return 0
