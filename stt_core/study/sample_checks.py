"""What must be said about a table whose rows are taken to be the patches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from stt_core.checks import Check
from stt_core.interfaces.estimator import Declaration
from stt_core.quantities import Array
from stt_core.routes import format_setting

MANY_UNITS = 30
"""With fewer units than this, a sample is warned of as too small to show its own tail."""


def sample_declaration(rows: int, tests_units: bool = True) -> Declaration:
    """Declare a table whose rows are taken to be the patches."""
    return Declaration(
        includes_sampling_error=True,
        tests_units=tests_units,
        planning_warnings=few_units_warnings(rows),
    )


def few_units_warnings(units: int) -> list[str]:
    """Warn that a plan which resamples a few units is too kind."""
    warning = (
        f"The pilot's {units} units stand for the whole population, which then has no tail beyond "
        "them, so coverage looks better than it is. Name a distribution."
    )
    return [warning] if units < MANY_UNITS else []


def serial_correlation(values: Array) -> float:
    """Give the rank correlation of each value with the next, if strong and beyond chance."""
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[which] - len(values) / 2
    if not ranks.any():
        return 0.0
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    if correlation > max(0.3, 2.6 / np.sqrt(len(values))):
        return correlation
    return 0.0


def serial_correlation_warning(name: str, unit: str, correlation: float) -> str:
    """The warning for values that follow one another down a table."""
    return Check.failed(
        "Units",
        f"In the table's order, each {unit}'s {name} is like the next one's (correlation "
        f"{correlation:.2f}). If they lie along a transect or in time, the uncertainty is "
        f"understated: give {format_setting('position', 'COLUMN')}. If they come in clusters, name "
        "those as units. If the table is just sorted, all is well.",
    )


def heavy_tail_warnings(name: str, values: Array) -> Iterator[str]:
    """Resampling cannot show the far values that a sample happened to miss."""
    squares = (values - values.mean()) ** 2
    if squares.any():
        kurtosis = np.mean(squares**2) / squares.mean() ** 2
        if kurtosis > 8:
            yield (
                Check.failed(
                    "Distribution",
                    f"{name} has a heavy tail (kurtosis {kurtosis:.0f}), so resampling understates "
                    "the uncertainty in its variance, and the intervals on quadratic terms are too "
                    "narrow. Report the exact terms.",
                )
            )
