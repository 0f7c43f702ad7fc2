"""Where or when each row is: coordinates, or dates and times as days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stt_core.errors import InputError
from stt_core.quantities import Array
from stt_core.tables.columns import Columns, column_named, numbers_in

_DEGREES = {"lon": 0, "long": 0, "longitude": 0, "lng": 0, "lat": 1, "latitude": 1}
_KILOMETRES = 6371.0  # The Earth's radius.


def positions_in(table: pd.DataFrame, columns: Sequence[str], data: Columns) -> Array:
    """Positions (row, axis) for the rows of ``data``. Longitude and latitude become kilometres."""
    if len(columns) > 3:
        raise InputError(f"A position has at most three columns, not {len(columns)}.")
    axes = []
    for name in columns:
        axes.append(_axis(table, name)[data.positions])
        data.require(~np.isnan(axes[-1]), name, "each row needs its position")
    if not np.ptp(axes, axis=1).any():
        raise InputError(f"{data.source}: every row has the same {' and '.join(columns)}.")
    kinds = [_DEGREES.get(name.strip().casefold(), -1) for name in columns]
    if sorted(kinds) == [0, 1] and np.abs(axes[kinds.index(1)]).max() <= 90:
        east, north = (np.radians(axes[kinds.index(kind)]) for kind in (0, 1))
        axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return _KILOMETRES * np.column_stack(axes)
    return np.column_stack(axes)


def _axis(table: pd.DataFrame, name: str) -> Array:
    try:
        return numbers_in(table, name)
    except InputError:
        days = _days(table[column_named(table, name)], name)
        if days is None:
            raise
        return days


def _days(column: pd.Series, name: str) -> Array | None:
    """Days since the first date, or ``None`` if these are not dates."""
    readings = []
    for layout in _date_layouts(str(column.dropna().iloc[0])):
        try:
            times = pd.to_datetime(column, format=layout, utc=True)
        except (ValueError, TypeError):
            continue
        readings.append(((times - times.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float))
    if len(readings) > 1 and not np.allclose(readings[0], readings[1], equal_nan=True):
        raise InputError(
            f"The dates in {name!r} could have the day or the month first. Write them as "
            "2024-01-31, or give a column of numbers."
        )
    return readings[0] if readings else None


def _date_layouts(example: str) -> list[str]:
    if example[:4].isdigit():
        return ["ISO8601", "%Y/%m/%d", "%Y/%m/%d %H:%M", "%Y/%m/%d %H:%M:%S"]
    marks = [mark for mark in "/.-" if mark in example[:6]][:1]
    dates = [
        mark.join([*order, year])
        for mark in marks
        for order in (("%m", "%d"), ("%d", "%m"))
        for year in ("%Y", "%y")
    ]
    clocks = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
    return [date + clock for date in dates for clock in clocks]
