"""Patterns that a fit's residuals should not have."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stt_core import Check
from stt_core.toolkit.columns import Codes, is_nested_in, label_codes
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_setting

_FALSE_ALARM = 0.05  # The chance of a false warning, over all of a table's columns together.
_MANY_LEVELS = 10
_FEW_RUNS_SCORE = -3.1  # Independent residuals have a lower normal score once in 1,000 fits.


class _Anova(NamedTuple):
    """A one-way analysis of the residuals' variance, among the labels of one column."""

    column: Any
    clusters: Codes
    f_ratio: float
    p_value: float


def clustering_warnings(
    table: pd.DataFrame, rows: Codes, residuals: Array, fit_columns: Sequence[Array], units: Codes
) -> Iterator[str]:
    """Warn of the column whose labels best explain the residuals, if that is beyond chance.

    Args:
        table: The whole table. Each of its columns is tried.
        rows: The positions in it of the rows that were fitted.
        residuals: The residual of each of those rows.
        fit_columns: The values on those rows of each column that the fit used.
        units: The independent unit of each of those rows.
    """
    tests = []
    has_unique_name = ~table.columns.duplicated(keep=False)
    for column in table.columns[has_unique_name]:
        clusters = _cluster_codes(table, str(column), rows)
        if clusters is None or is_nested_in(clusters, units):
            continue
        if clusters.max() < _MANY_LEVELS and _repeats_a_column(clusters, fit_columns):
            continue
        tests.append(_one_way_anova(column, clusters, residuals))
    if not tests:
        return
    strongest = min(tests, key=lambda test: (test.p_value, test.f_ratio))
    is_significant = strongest.p_value < _FALSE_ALARM / len(tests)  # Bonferroni's correction.
    if not is_significant:
        return
    if _repeats_a_column(strongest.clusters, fit_columns):
        yield _lack_of_fit_warning(strongest)
    else:
        yield _dependence_warning(strongest, units)


def _one_way_anova(column: Any, clusters: Codes, residuals: Array) -> _Anova:
    """Test whether the mean residual differs among clusters."""
    from scipy.special import fdtrc

    centred = residuals - residuals.mean()
    cluster_sizes = np.bincount(clusters)
    df_among = len(cluster_sizes) - 1
    df_within = len(clusters) - len(cluster_sizes)
    squares_among = np.sum(np.bincount(clusters, centred) ** 2 / cluster_sizes)
    squares_within = max(centred @ centred - squares_among, 1e-300)
    f_ratio = (squares_among / df_among) / (squares_within / df_within)
    return _Anova(column, clusters, f_ratio, fdtrc(df_among, df_within, f_ratio))


def _lack_of_fit_warning(test: _Anova) -> Check:
    """Return the warning for residuals that differ among the values of a predictor."""
    return Check.failed(
        "Model choice",
        f"The curve misses the mean response at some values of {test.column} (F = "
        f"{test.f_ratio:.1f} for lack of fit). Offer other forms as candidates. Or, if the rows at "
        f"one value share a site or a tank, give the table {format_setting('units', test.column)}.",
    )


def _dependence_warning(test: _Anova, units: Codes) -> Check:
    """Return the warning for residuals that cluster by a column which the fit does not use."""
    units_setting = format_setting("units", test.column)
    if is_nested_in(units, test.clusters):
        advice = f"Give the table {units_setting}"
    else:
        advice = f"It crosses the present units. Try {units_setting}, and report the wider"
    return Check.failed(
        "Units",
        f"The fit's residuals cluster by {test.column} (F = {test.f_ratio:.1f}), so its rows are "
        f"not independent and the intervals are too narrow. {advice}; or, if that is a "
        f"treatment, use {format_setting('by', test.column)}.",
    )


def _cluster_codes(table: pd.DataFrame, column: str, rows: Codes) -> Codes | None:
    """Number a column's labels from 0, or return ``None`` unless they could mark clusters.

    That takes three or more labels, with two or more rows to a label on average.
    """
    if column not in table:
        return None
    all_codes, _ = label_codes(table, column)
    codes = all_codes[rows]
    has_blanks = codes.min() < 0
    if has_blanks:
        return None
    _, codes, cluster_sizes = np.unique(codes, return_inverse=True, return_counts=True)
    if not 3 <= len(cluster_sizes) <= len(rows) / 2:
        return None
    values = table[column].to_numpy()[rows]
    is_numeric = values.dtype.kind in "fiu"
    if is_numeric:
        has_fractions = np.any(values % 1)
        # Whole numbers may be another count of the outcome. Labels are spread far more evenly.
        is_uneven = cluster_sizes.max() > 3 * cluster_sizes.min()
        if has_fractions or is_uneven:
            return None
    return codes


def _repeats_a_column(clusters: Codes, fit_columns: Sequence[Array]) -> bool:
    """Say whether the clusters only name the values of one of the fit's columns."""
    for values in fit_columns:
        _, value_codes = np.unique(values, return_inverse=True)
        if is_nested_in(clusters, value_codes) and is_nested_in(value_codes, clusters):
            return True
    return False


def has_long_runs(residuals: Array, predictor: Array) -> bool:
    """Say whether residuals keep their sign for long stretches (Wald & Wolfowitz's runs test).

    Residuals at the same value of the predictor are first added together.
    """
    _, ranks = np.unique(predictor, return_inverse=True)
    is_positive = np.bincount(ranks, residuals) > 0
    count = len(is_positive)
    unlike_pairs = 2 * is_positive.sum() * (~is_positive).sum()
    sign_changes = np.count_nonzero(np.diff(is_positive))
    expected_changes = unlike_pairs / count
    variance = unlike_pairs * (unlike_pairs - count) / (count**2 * max(count - 1, 1))
    if variance <= 0:
        return False
    return bool(sign_changes - expected_changes < _FEW_RUNS_SCORE * np.sqrt(variance))
