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
from stt_methods.tables.inspection.column_names import kind_from_name, without

EARTH_RADIUS = 6371.0
"""The Earth's mean radius, in km."""

_NUMBER = r"(\d+(?:[.,]\d+)?)"
# A sign or a hemisphere, then degrees, minutes and seconds, then a hemisphere.
_ANGLE = re.compile(
    rf"([nsew-]?)\s*{_NUMBER}[°º:\s]*(?:{_NUMBER}['′’:\s]*)?(?:{_NUMBER}[\"″”'\s]*)?([nsew]?)"
)


class Positions(NamedTuple):
    """The position of each row of a table.

    Attributes:
        coordinates: An array of shape (row, axis), with NaN for a gap.
        unit: The unit of distance, in words, such as "km" or "days".
        is_on_globe: Whether the first two axes are longitude and latitude, in degrees.
    """

    coordinates: Array
    unit: str
    is_on_globe: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, columns: Sequence[str]) -> Positions:
        """Read up to three columns as coordinates. Dates become days since the earliest."""
        if len(columns) > 3:
            raise InputError(f"A position has at most three columns, not {len(columns)}.")
        globe_columns = longitude_and_latitude(columns)
        axes = []
        units = []
        for name in [*globe_columns, *without(columns, *globe_columns)]:
            axis, unit = _read_axis(table, name)
            axes.append(axis)
            units.append(unit)
        is_on_globe = bool(globe_columns) and _are_degrees(table, globe_columns, axes[0], axes[1])
        if is_on_globe:
            units = ["km", *units[2:]]
        distinct_units = dict.fromkeys(units)
        return cls(np.column_stack(axes), " and ".join(distinct_units), is_on_globe)

    @property
    def cartesian(self) -> Array:
        """Coordinates whose distances are in ``unit``. On the globe, those are chords."""
        if not self.is_on_globe:
            return self.coordinates
        longitude, latitude = np.radians(self.coordinates[:, :2].T)
        x = np.cos(latitude) * np.cos(longitude)
        y = np.cos(latitude) * np.sin(longitude)
        z = np.sin(latitude)
        points = EARTH_RADIUS * np.transpose([x, y, z])
        return np.column_stack([points, self.coordinates[:, 2:]])

    def along_surface(self, chords: Array) -> Array:
        """Turn distances between ``cartesian`` points into great-circle ones, if on the globe."""
        if not self.is_on_globe:
            return chords
        half_angles = np.arcsin(np.minimum(chords / EARTH_RADIUS / 2, 1))
        return np.asarray(2 * EARTH_RADIUS * half_angles)


def longitude_and_latitude(names: Iterable[str]) -> list[str]:
    """Return the first names that suggest a longitude and a latitude, or none unless both do."""
    first_of_kind: dict[str, str] = {}
    for name in names:
        first_of_kind.setdefault(kind_from_name(name), name)
    if "longitude" in first_of_kind and "latitude" in first_of_kind:
        return [first_of_kind["longitude"], first_of_kind["latitude"]]
    return []


def positions_in(table: pd.DataFrame, columns: Sequence[str], data: Columns) -> Array:
    """Return the cartesian positions of the rows of ``data``, with shape (row, axis).

    Raises:
        InputError: If a row has no position, or if all have the same one.
    """
    positions = Positions.of(table, columns).cartesian[data.positions]
    has_position = ~np.isnan(positions.sum(axis=1))
    data.require(has_position, ", ".join(columns), "each row needs its position")
    if not np.ptp(positions, axis=0).any():
        raise InputError(f"{data.source}: every row has the same {' and '.join(columns)}.")
    return positions


def _read_axis(table: pd.DataFrame, name: str) -> tuple[Array, str]:
    """Read a column of dates, numbers or angles, or a formula of columns; and name its unit."""
    if find_column(table, name) is not None:
        dates = dates_in(table, name, in_utc=True)
        if dates is not None:
            days = (dates - dates.min()) / pd.Timedelta(days=1)
            return days.to_numpy(float), "days"
    try:
        return numeric_column(table, name), f"units of {name}"
    except InputError:
        if kind_from_name(name) not in ("longitude", "latitude"):
            raise
        codes, labels = label_codes(table, require_column(table, name))
        angles = [_read_angle(label) for label in labels]
        if None in angles:
            raise
        angles.append(np.nan)  # An empty cell's code, -1, picks this last entry.
        return np.array(angles)[codes], f"degrees of {name}"


def _read_angle(text: str) -> float | None:
    """Turn text such as 17°08'22"S into signed decimal degrees, or ``None`` if it is no angle."""
    match = _ANGLE.fullmatch(text.casefold())
    if not match:
        return None
    prefix, degrees, minutes, seconds, suffix = match.groups()
    angle = sum([_as_number(degrees), _as_number(minutes) / 60, _as_number(seconds) / 3600])
    if prefix in ("s", "w", "-") or suffix in ("s", "w"):
        return -angle
    return angle


def _as_number(text: str | None) -> float:
    """Read one part of an angle, with either decimal mark. A part that is left out is 0."""
    if not text:
        return 0.0
    return float(text.replace(",", "."))


def _are_degrees(
    table: pd.DataFrame, names: Sequence[str], longitude: Array, latitude: Array
) -> bool:
    """Say whether a longitude and a latitude are in degrees, and not projected coordinates.

    They are taken as projected if most are beyond 360. If they are not, any that is out of range is
    a mistake, and raises InputError.
    """
    is_far_too_large = (np.abs(longitude) > 360) | (np.abs(latitude) > 360)
    if np.mean(is_far_too_large) > 0.5:
        return False
    is_off_globe = (np.abs(longitude) > 360) | (np.abs(latitude) > 90)
    if is_off_globe.any():
        raise InputError(
            f"{table_name(table)}, {format_rows(table.index[is_off_globe])}: "
            f"{' and '.join(names)} are no place on the globe. Correct them, or see if they are "
            "swapped. If they are not degrees, call them x and y."
        )
    return True
