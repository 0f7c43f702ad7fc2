"""Where or when each row is: in a plane, on the globe, or in time."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    Columns,
    find_column,
    label_codes,
    numeric_column,
    require_column,
    table_name,
)
from stt_core.toolkit.distributions import Array
from stt_core.toolkit.formatting import format_rows
from stt_methods.tables.dates import dates_in
from stt_methods.tables.inspection.column_names import kind_from_name

EARTH_RADIUS = 6371.0
"""In km."""

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_DEGREES = re.compile(
    rf"([nsew-]?)\s*{_NUMBER}[°º:\s]*(?:{_NUMBER}['′’:\s]*)?(?:{_NUMBER}[\"″”'\s]*)?([nsew]?)"
)


class Positions(NamedTuple):
    """Coordinates (row, axis), and the unit of distance.

    On the globe, the first two axes are longitude and latitude, in degrees.
    """

    coordinates: Array
    unit: str
    is_on_globe: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Sequence[str]) -> Positions:
        """Read these columns, with NaN for a gap. Dates become days."""
        if len(columns) > 3:
            raise InputError(f"A position has at most three columns, not {len(columns)}.")
        pair = longitude_and_latitude(columns)
        columns = [*pair, *(name for name in columns if name not in pair)]
        axes, units = map(list, zip(*(_axis(table, name) for name in columns), strict=True))
        is_on_globe = bool(pair) and _are_degrees(table, pair, *axes[:2])
        if is_on_globe:
            units[:2] = ["km"]
        return cls(np.column_stack(axes), " and ".join(dict.fromkeys(units)), is_on_globe)

    @property
    def cartesian(self) -> Array:
        """Coordinates whose distances are in the unit. On the globe, those are chords."""
        if not self.is_on_globe:
            return self.coordinates
        east, north = np.radians(self.coordinates[:, :2].T)
        axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        return np.column_stack([EARTH_RADIUS * np.transpose(axes), self.coordinates[:, 2:]])

    def along_surface(self, chords: Array) -> Array:
        """Turn distances between ``cartesian`` points into those that must be travelled."""
        if not self.is_on_globe:
            return chords
        return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / EARTH_RADIUS / 2, 1)))


def longitude_and_latitude(names: Iterable[str]) -> list[str]:
    """Find one name for each, in that order; or else none."""
    kinds = {kind_from_name(name): name for name in reversed(list(names))}
    if {"longitude", "latitude"} <= {*kinds}:
        return [kinds["longitude"], kinds["latitude"]]
    return []


def positions_in(table: pd.DataFrame, columns: Sequence[str], data: Columns) -> Array:
    """Give the cartesian positions (row, axis) of the rows of ``data``."""
    positions = Positions.of(table, columns).cartesian[data.positions]
    data.require(
        ~np.isnan(positions.sum(axis=1)), ", ".join(columns), "each row needs its position"
    )
    if not np.ptp(positions, axis=0).any():
        raise InputError(f"{data.source}: every row has the same {' and '.join(columns)}.")
    return positions


def _axis(table: pd.DataFrame, name: str) -> tuple[Array, str]:
    """Read one coordinate, and name its unit."""
    is_column = find_column(table, name) is not None
    if is_column:
        dates = dates_in(table, name, in_utc=True)
        if dates is not None:
            return ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float), "days"
    try:
        return numeric_column(table, name), f"units of {name}"
    except InputError:
        if kind_from_name(name) not in ("longitude", "latitude"):
            raise
        codes, labels = label_codes(table, require_column(table, name))
        angles = [_angle(label) for label in labels]
        if None in angles:
            raise
        return np.array([*angles, np.nan])[codes], f"degrees of {name}"


def _angle(text: str) -> float | None:
    """Read degrees with minutes, seconds or a hemisphere, such as 17°08'22"S."""
    found = _DEGREES.fullmatch(text.casefold())
    if not found:
        return None
    before, *parts, after = found.groups()
    size: float = sum(
        float((part or "0").replace(",", ".")) / 60**at for at, part in enumerate(parts)
    )
    if {before, after} & {"s", "w", "-"}:
        return -size
    return size


def _are_degrees(table: pd.DataFrame, names: Sequence[str], east: Array, north: Array) -> bool:
    """Far larger numbers are projected coordinates. A few that are out of range are mistakes."""
    beyond = (np.abs(east) > 360) | (np.abs(north) > 90)
    if np.mean((np.abs(east) > 360) | (np.abs(north) > 360)) > 0.5:
        return False
    if beyond.any():
        raise InputError(
            f"{table_name(table)}, {format_rows(table.index[beyond])}: {names[0]} and {names[1]} "
            "are no place on the globe. Correct them, or see if they are swapped. If they are not "
            "degrees, call them x and y."
        )
    return True
