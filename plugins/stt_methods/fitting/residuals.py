"""Patterns that a fit's residuals should not have."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import Codes, is_nested_in, label_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting

_CLUSTERED = 0.05  # The chance of a false warning, over all of a table's columns together.
_MANY_LEVELS = 10


def clustering(
    table: pd.DataFrame, rows: Codes, residuals: Array, used: Sequence[Array], units: Codes
) -> Iterator[str]:
    """Warn of the column whose labels best explain the residuals, by one-way ANOVA.

    ``used`` are the fit's own columns, and ``units`` its independent units, on these ``rows``.
    """
    from scipy.special import fdtrc

    tests = {}
    centred = residuals - residuals.mean()
    for column in table.columns[~table.columns.duplicated(keep=False)]:
        codes = _labels(table, str(column), rows)
        if codes is None or is_nested_in(codes, units):
            continue
        if codes.max() < _MANY_LEVELS and _repeats_a_variable(codes, used):
            continue
        sizes = np.bincount(codes)
        among = np.sum(np.bincount(codes, centred) ** 2 / sizes)
        within = max(centred @ centred - among, 1e-300) / (len(codes) - len(sizes))
        ratio = among / (len(sizes) - 1) / within
        tests[column] = fdtrc(len(sizes) - 1, len(codes) - len(sizes), ratio), ratio, codes
    if not tests:
        return
    column, (chance, ratio, crossing) = min(tests.items(), key=lambda item: item[1][:2])
    if chance < _CLUSTERED / len(tests) and _repeats_a_variable(crossing, used):
        yield Check.failed(
            "Model choice",
            f"The curve misses the mean response at some values of {column} (F = {ratio:.1f} for "
            "lack of fit). Offer other forms as candidates. Or, if the rows at one value share a "
            f"site or a tank, give the table {format_setting('units', column)}.",
        )
    elif chance < _CLUSTERED / len(tests):
        mend = f"Give the table {format_setting('units', column)}"
        if not is_nested_in(units, crossing):
            mend = (
                f"It crosses the present units. Try {format_setting('units', column)}, and report "
                "the wider"
            )
        yield (
            Check.failed(
                "Units",
                f"The fit's residuals cluster by {column} (F = {ratio:.1f}), so its rows are not "
                f"independent and the intervals are too narrow. {mend}; or, if that is a "
                f"treatment, use {format_setting('by', column)}.",
            )
        )


def _labels(table: pd.DataFrame, column: str, rows: Codes) -> Codes | None:
    """Number a column's labels, if they could mark three or more clusters."""
    if column not in table:
        return None
    codes = label_codes(table, column)[0][rows]
    if codes.min() < 0:
        return None
    _, codes, sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if not 3 <= len(sizes) <= len(rows) / 2:
        return None
    # Whole numbers may be another count of the outcome. Labels are spread far more evenly.
    values = table[column].to_numpy()[rows]
    is_measured = values.dtype.kind in "fiu" and (
        np.any(values % 1) or sizes.max() > 3 * sizes.min()
    )
    return None if is_measured else codes


def _repeats_a_variable(codes: Codes, used: Sequence[Array]) -> bool:
    """Say whether labels only name the values of one of the fit's own columns."""
    others = (np.unique(values, return_inverse=True)[1] for values in used)
    return any(is_nested_in(codes, other) and is_nested_in(other, codes) for other in others)


def runs_along(residuals: Array, predictor: Array) -> bool:
    """Say whether residuals keep their sign for long stretches (Wald & Wolfowitz's runs test)."""
    _, places = np.unique(predictor, return_inverse=True)
    signs = np.bincount(places, residuals) > 0
    count = len(signs)
    pairs = 2 * signs.sum() * (~signs).sum()
    variance = pairs * (pairs - count) / (count**2 * max(count - 1, 1))
    runs = 1 + np.count_nonzero(np.diff(signs))
    return bool(variance > 0 and runs - 1 - pairs / count < -3.1 * np.sqrt(variance))
