"""Pairing each row with the one a step later."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError, key
from stt_core.toolkit.columns import (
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
from stt_core.toolkit.formatting import format_rows
from stt_core.toolkit.questions import Section
from stt_methods.tables.matching import file_of
from stt_methods.tables.positions import Positions
from stt_methods.tables.records import Tallying


@attrs.frozen(kw_only=True, eq=False)
class NextKeys(Section):
    """Each numeric column X gains ``next X``, its value one step later."""

    heading = "next"

    along: str = key(attrs.NOTHING, "The column of years, other numbers or dates.", "COLUMN")
    within: Sequence[str] = key((), "The columns that mark a unit through time.", "COLUMN")
    step: float | None = key(None, "A step's length. By default, the shortest.", "T")


def _numbers_of(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the columns that can be read as numbers."""
    found = {}
    for name in map(str, table.columns.drop_duplicates(keep=False)):
        with contextlib.suppress(InputError):
            numeric_column(table.head(50), name)  # This soon rules out a long column of labels.
            found[name] = numeric_column(table, name)
    return pd.DataFrame(found, table.index)


def with_next(table: pd.DataFrame, keys: NextKeys) -> pd.DataFrame:
    """Add the columns. An interval counts as one step if it is nearer to that than to 0 or 2."""
    within = [require_column(table, name) for name in split_column_list(table, keys.within)]
    within += filter(None, [record_of(table, Tallying).species])
    times = Positions.of(table, [keys.along])
    units = unit_codes(table, within or ())
    when = times.coordinates[:, 0]
    units = units if within else np.zeros_like(units)
    order = np.lexsort((when, units))
    order = order[(units[order] >= 0) & ~np.isnan(when[order])]
    is_same = units[order[:-1]] == units[order[1:]]
    earlier = order[:-1][is_same]
    later = order[1:][is_same]
    intervals = when[later] - when[earlier]
    twins = intervals == 0
    if twins.any():
        rows = table.index[[earlier[twins][0], later[twins][0]]]
        raise InputError(
            f"{table_name(table)}: {format_rows(rows)} have the same "
            f"{' and '.join([*within, keys.along])}, so neither has one next row. Add the column "
            "that tells them apart to within, or tally them."
        )
    if not intervals.size or (keys.step is not None and keys.step <= 0):
        raise InputError(
            f"next needs a step above 0, and a unit with rows at two values of {keys.along}. "
            "Check along and within."
        )
    step = keys.step or float(np.median(intervals[intervals < 1.5 * intervals.min()]))
    is_next = np.abs(intervals / step - 1) < 0.5
    numeric = _numbers_of(table.loc[:, ~table.columns.isin(within)])
    values = np.full(numeric.shape, np.nan)
    values[earlier[is_next]] = numeric.to_numpy(float, na_value=np.nan)[later[is_next]]
    names = [f"next {name}" for name in numeric]
    taken = [name for name in names if name in table]
    if taken:
        raise InputError(f"{table_name(table)} already has a column {taken[0]!r}. Rename it.")
    paired = pd.concat([table, pd.DataFrame(values, table.index, names)], axis=1)
    paired.attrs = table.attrs
    set_record(paired, provenance_of(table)._replace(next_columns=names))
    length = f"{step:g}{' days' * (times.unit == 'days')}"
    done = (
        f"In {file_of(table)}, {is_next.sum()} rows were paired with the next {keys.along}, a step "
        f"of {length} later; {np.sum(~is_next)} more come before a gap."
    )
    notes = []
    if not keys.step and is_next.mean() < 0.5:
        notes.append(f"Most intervals in {keys.along} are not the shortest, {length}. Give a step.")
    if is_next.any():
        used = intervals[is_next]
        if np.ptp(used) > step / 4:
            notes.append(
                f"The steps in {keys.along} run from {used.min():g} to {used.max():g}, and all "
                "count as one. If that matters, fit a rate of change with a duration."
            )
    return with_notes(paired, notes, [done])
