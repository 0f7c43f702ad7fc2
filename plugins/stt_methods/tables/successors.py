"""Pairing each row with the one a step later."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, key
from stt_core.toolkit.columns import (
    Codes,
    numeric_column,
    provenance_of,
    record_of,
    require_column,
    set_record,
    split_column_list,
    table_name,
    unit_codes,
    with_notes,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows
from stt_core.toolkit.questions import Section
from stt_methods.tables.matching import file_name_of
from stt_methods.tables.positions import Positions
from stt_methods.tables.records import Tallying


@attrs.frozen(kw_only=True, eq=False)
class NextKeys(Section):
    """Each numeric column X gains ``next X``, its value one step later."""

    heading = "next"

    along: str = key(attrs.NOTHING, "The column of years, other numbers or dates.", "COLUMN")
    within: Sequence[str] = key((), "The columns that mark a unit through time.", "COLUMN")
    step: float | None = key(None, "A step's length. By default, the shortest.", "T")


class _Pairs(NamedTuple):
    """The pairs of rows that follow each other in time, within a unit.

    Attributes:
        earlier: The position of each pair's first row.
        later: The position of its second.
        intervals: The time between them.
    """

    earlier: Codes
    later: Codes
    intervals: Array


def with_next(table: pd.DataFrame, keys: NextKeys) -> pd.DataFrame:
    """Add a column ``next X`` for each numeric column X, with its value one step later.

    An interval counts as one step if it is nearer to that than to 0 or 2 steps. A row with none
    after it at that interval gets NaN.
    """
    within = [require_column(table, name) for name in split_column_list(table, keys.within)]
    tallied_species = record_of(table, Tallying).species
    if tallied_species:
        within.append(tallied_species)
    times = Positions.of(table, [keys.along])
    pairs = _consecutive_rows(table, within, times.coordinates[:, 0])
    _require_distinct_times(table, pairs, [*within, keys.along])
    step = _step_length(pairs.intervals, keys)
    is_one_step = np.abs(pairs.intervals / step - 1) < 0.5
    paired = _with_later_values(table, within, pairs.earlier[is_one_step], pairs.later[is_one_step])

    step_text = f"{step:g}"
    if times.unit == "days":
        step_text += " days"
    summary = (
        f"In {file_name_of(table)}, {is_one_step.sum()} rows were paired with the next "
        f"{keys.along}, a step of {step_text} later; {np.sum(~is_one_step)} more come before a gap."
    )
    warnings = []
    if not keys.step and is_one_step.mean() < 0.5:
        warnings.append(
            f"Most intervals in {keys.along} are not the shortest, {step_text}. Give a step."
        )
    steps = pairs.intervals[is_one_step]
    if steps.size and np.ptp(steps) > step / 4:
        warnings.append(
            f"The steps in {keys.along} run from {steps.min():g} to {steps.max():g}, and all "
            "count as one. If that matters, fit a rate of change with a duration."
        )
    return with_notes(paired, warnings, [summary])


def _consecutive_rows(table: pd.DataFrame, within: Sequence[str], times: Array) -> _Pairs:
    """Pair each row with its unit's next. Rows that lack a label or a time are passed over."""
    if within:
        units = unit_codes(table, within)
    else:
        units = np.zeros(len(table), np.intp)
    order = np.lexsort((times, units))
    is_usable = (units[order] >= 0) & ~np.isnan(times[order])
    order = order[is_usable]
    is_same_unit = units[order[:-1]] == units[order[1:]]
    earlier = order[:-1][is_same_unit]
    later = order[1:][is_same_unit]
    return _Pairs(earlier, later, times[later] - times[earlier])


def _require_distinct_times(table: pd.DataFrame, pairs: _Pairs, columns: Sequence[str]) -> None:
    """Raise InputError if a unit has two rows at the same time."""
    is_tie = pairs.intervals == 0
    if is_tie.any():
        first_tie = is_tie.argmax()
        rows = table.index[[pairs.earlier[first_tie], pairs.later[first_tie]]]
        raise InputError(
            f"{table_name(table)}: {format_rows(rows)} have the same {' and '.join(columns)}, so "
            "neither has one next row. Add the column that tells them apart to within, or tally "
            "them."
        )


def _step_length(intervals: Array, keys: NextKeys) -> float:
    """Return the step that was given, or else the median of the intervals near the shortest."""
    if not intervals.size or (keys.step is not None and keys.step <= 0):
        raise InputError(
            f"next needs a step above 0, and a unit with rows at two values of {keys.along}. "
            "Check along and within."
        )
    if keys.step:
        return keys.step
    shortest_intervals = intervals[intervals < 1.5 * intervals.min()]
    return float(np.median(shortest_intervals))


def _with_later_values(
    table: pd.DataFrame, within: Sequence[str], earlier: Codes, later: Codes
) -> pd.DataFrame:
    """Add the ``next`` columns, in which the ``earlier`` rows hold the ``later`` rows' numbers."""
    numbers = _numeric_columns(table.loc[:, ~table.columns.isin(within)])
    next_values = np.full(numbers.shape, np.nan)
    next_values[earlier] = numbers.to_numpy(float, na_value=np.nan)[later]
    next_names = [f"next {name}" for name in numbers]
    clashes = [name for name in next_names if name in table]
    if clashes:
        raise InputError(f"{table_name(table)} already has a column {clashes[0]!r}. Rename it.")
    paired = pd.concat([table, pd.DataFrame(next_values, table.index, next_names)], axis=1)
    paired.attrs = table.attrs
    set_record(paired, provenance_of(table)._replace(next_columns=next_names))
    return paired


def _numeric_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that can be read as numbers, as numbers."""
    numbers = {}
    for name in map(str, table.columns.drop_duplicates(keep=False)):
        with contextlib.suppress(InputError):
            numeric_column(table.head(50), name)  # This soon rules out a long column of labels.
            numbers[name] = numeric_column(table, name)
    return pd.DataFrame(numbers, table.index)
