"""Columns of dates and times, as people and loggers write them."""

import re
from collections.abc import Sequence
from typing import Literal, get_args

import attrs
import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    MISSING_TEXTS,
    Codes,
    label_codes,
    normalise_text,
    record_of,
    table_name,
)
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.date_spellings import COMPACT, Moment, read_digits, read_written
from stt_methods.tables.numerals import looks_numeric
from stt_methods.tables.records import Reading

DateOrder = Literal["dmy", "mdy", "ymd"]
DATE_ORDERS: tuple[str, ...] = get_args(DateOrder)
"""The orders in which a day, a month and a year may be written."""

_INTERVAL = re.compile(r"\d{4}-[\dw][^/]*/\d.*")  # In ISO 8601, as Darwin Core allows.
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
_TWO_YEARS = re.compile(r"\d\d(?P<first>\d\d)[-/](?P<second>\d\d)")


@attrs.frozen(eq=False)
class _Column:
    """A column that may hold dates. Each distinct label is read only once.

    Attributes:
        table: The table.
        name: The column's name.
        codes: Each row's index among the labels, or -1 for an empty cell.
        labels: The distinct labels, as they were written.
        is_filled: Which labels are not a word for missing, such as NA.
    """

    table: pd.DataFrame
    name: str
    codes: Codes
    labels: list[str]
    is_filled: np.ndarray

    def error(self, is_bad: Sequence[bool] | np.ndarray, problem: str) -> InputError:
        """Make the error for the first row whose label is bad. ``is_bad`` is for each label."""
        is_bad_row = np.append(is_bad, False)[self.codes]
        position = np.flatnonzero(is_bad_row)[0]
        row = self.table.index[position]
        label = self.labels[self.codes[position]]
        return InputError(
            f"{table_name(self.table)}, row {row}, column {self.name!r}: {label!r} {problem}."
        )


def dates_in(table: pd.DataFrame, name: str, *, in_utc: bool = False) -> pd.DatetimeIndex | None:
    """Read a column as dates, if most of its labels are dates.

    Args:
        table: The table.
        name: The column.
        in_utc: Convert the times to UTC, as is needed to find the time that passes between them. By
            default they are the local times, as written.

    Returns:
        Each row's date, with NaT for a gap; or ``None`` if the column holds something else.

    Raises:
        InputError: If some of the dates cannot be read, or could be read in two ways.
    """
    codes, labels = label_codes(table, name)
    texts = [normalise_text(label) for label in labels]
    is_filled = np.array([text not in MISSING_TEXTS for text in texts], bool)
    column = _Column(table, name, codes, labels, is_filled)

    is_numeric = sum(map(looks_numeric, texts)) > is_filled.sum() / 2
    if is_numeric and not _numbers_may_be_dates(name, texts):
        return None
    if _are_seasons(texts):
        return None
    is_interval = [bool(_INTERVAL.fullmatch(text)) for text in texts]
    if any(is_interval):
        raise column.error(is_interval, "is an interval. Give one day in it, as 2024-01-31")
    if all(_YEAR_AND_MONTH.fullmatch(text) for text in texts):
        texts = [f"{text}01" for text in texts]

    # The dates are read in each possible order, and the order that reads the most is taken.
    stated_order = record_of(table, Reading).date_order
    orders = [stated_order] if stated_order else list(DATE_ORDERS)
    read = read_digits if is_numeric else read_written
    moments = {}
    local_times = {}
    for order in orders:
        moments[order] = [read(text, order) for text in texts]
        local_times[order] = _local_times(moments[order])
    best_order = max(orders, key=lambda order: local_times[order].notna().sum())
    dates = local_times[best_order]
    if dates.notna().sum() <= is_filled.sum() / 2:
        return None

    is_unread = is_filled & dates.isna()
    if is_unread.any():
        raise column.error(
            is_unread, "is not a date like the others. Write it as they are, or as 2024-01-31"
        )
    for order in orders:
        # Only a date with no separators is likely to start with a short year.
        if is_numeric or order != "ymd":
            _require_same_dates(column, dates, local_times[order])
    if in_utc:
        dates -= _offsets_from_utc(column, texts, moments[best_order])
    return dates.take(codes, allow_fill=True, fill_value=pd.NaT)


def _numbers_may_be_dates(name: str, texts: Sequence[str]) -> bool:
    """Say whether a column of numbers is named as dates, or all its numbers are like 20240131."""
    return "date" in normalise_text(name) or all(COMPACT.fullmatch(text) for text in texts)


def _are_seasons(texts: Sequence[str]) -> bool:
    """Say whether these are seasons such as 2009-10 and 2010-11, which only look like months."""
    if len(texts) < 2:
        return False
    for text in texts:
        match = _TWO_YEARS.fullmatch(text)
        if not match:
            return False
        next_year = (int(match["first"]) + 1) % 100
        if int(match["second"]) != next_year:
            return False
    return True


def _local_times(moments: Sequence[Moment]) -> pd.DatetimeIndex:
    """Convert the moments to pandas's times, with NaT for any that was not read."""
    texts = [moment.local for moment in moments]
    return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce"))


def _require_same_dates(column: _Column, dates: pd.DatetimeIndex, rival: pd.DatetimeIndex) -> None:
    """Raise InputError if a ``rival`` order also reads every label, and gives other dates."""
    reads_all = rival.notna().sum() == column.is_filled.sum()
    if reads_all and not rival.equals(dates):
        example = column.labels[np.argmax(column.is_filled & (rival != dates))]
        raise InputError(
            f"{table_name(column.table)}: the dates in {column.name!r}, such as {example}, could "
            "have the day or the month first. Say which, with "
            f"{format_setting('date_order', 'dmy')}, mdy or ymd."
        )


def _offsets_from_utc(
    column: _Column, texts: Sequence[str], moments: Sequence[Moment]
) -> pd.TimedeltaIndex:
    """Return how far each label's time is ahead of UTC, which is 0 if it does not say.

    Raises:
        InputError: If the times are in different zones, and the offset of one is unknown.
    """
    # A day with no time of day is near enough in any zone.
    has_time = column.is_filled & np.array([":" in text for text in texts])
    lacks_offset = np.array([moment.offset is None for moment in moments])
    # Times with a known offset can all be compared, and so count as one zone.
    zones: set[str | None] = set()
    for moment, is_timed in zip(moments, has_time, strict=True):
        if is_timed:
            zones.add(moment.zone if moment.offset is None else None)
    if len(zones) > 1:
        raise column.error(
            has_time & lacks_offset, "has no offset, and the zones differ. Add one, as in +10:00"
        )
    return pd.to_timedelta([moment.offset or 0 for moment in moments], "min")
