"""Common slips in a spreadsheet: labels written once or spelled two ways, and codes for missing."""

from collections.abc import Iterable, Sequence

import numpy as np

from stt_core.toolkit.columns import Codes, normalise_text
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting


def is_written_once(codes: Codes) -> bool:
    """Say whether each label stands once, above the empty cells that it is meant for.

    Args:
        codes: Each row's label, which is negative for an empty cell.

    Returns:
        Whether the column looks as if it needs filling down.
    """
    is_labelled = codes >= 0
    count = is_labelled.sum()
    if is_labelled.all() or not is_labelled[0] or count < 2 or is_labelled.mean() > 0.7:
        return False
    is_repeated_below = is_labelled[:-1] & (codes[:-1] == codes[1:])
    has_blank_below = is_labelled[:-1] & ~is_labelled[1:]
    return not is_repeated_below.any() and has_blank_below.sum() >= count / 2


def fill_down_advice(name: str) -> str:
    """Word the mend for labels that are written once."""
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
        spellings.setdefault(normalise_text(label).rstrip("."), []).append(label)
    if among is None:
        among = labels
    for label in among:
        variants = spellings[normalise_text(label).rstrip(".")]
        if len(variants) > 1:
            return [
                f"In column {name!r}, {' and '.join(map(repr, variants))} count as different. If "
                "they are one, spell them alike."
            ]
    return []


def missing_value_code(values: Array) -> int:
    """Find a number such as -999 that stands apart below the rest.

    Args:
        values: A column's numbers.

    Returns:
        The number that seems to mean missing, or 0 if there is none.
    """
    lowest = np.nanmin(values, initial=0)
    if lowest in (-99, -999, -9999):
        has_neighbours = np.any((values > lowest) & (values < lowest / 2))
        return 0 if has_neighbours else int(lowest)
    if lowest not in (-1, -9):
        return 0
    # A smaller code shows only as the one negative value, and too common to be the tail's end.
    others = values[values > lowest]
    is_apart = others.min(initial=0) >= 0 and others.max(initial=0) > 3
    expected_in_tail = np.count_nonzero(others == 0) / 2 if lowest == -1 else 0
    if is_apart and np.count_nonzero(values == lowest) > max(expected_in_tail, 1):
        return int(lowest)
    return 0
