"""Columns of dates and times, as people and loggers write them."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit.columns import (
    MISSING_TEXTS,
    label_codes,
    normalise_text,
    record_of,
    table_name,
)
from stt_core.toolkit.formatting import format_setting
from stt_methods.tables.date_spellings import COMPACT, Moment, read_digits, read_written
from stt_methods.tables.numerals import looks_numeric
from stt_methods.tables.records import Reading

_INTERVAL = re.compile(r"\d{4}-[\dw][^/]*/\d.*")  # In ISO 8601, as Darwin Core allows.


def dates_in(table: pd.DataFrame, name: str, *, in_utc: bool = False) -> pd.DatetimeIndex | None:
    """Read a column of dates, with NaT for a gap. Gives ``None`` if it holds something else.

    They are the local times, as written. The time that passes between them needs them ``in_utc``.
    """
    codes, labels = label_codes(table, name)
    texts = list(map(normalise_text, labels))
    known = np.array([text not in MISSING_TEXTS for text in texts], bool)
    is_numeric = sum(map(looks_numeric, texts)) > known.sum() / 2
    # Numbers are dates only if their name says so, or if all are like 20240131.
    is_named = "date" in normalise_text(name)
    if (is_numeric and not is_named and not all(map(COMPACT.fullmatch, texts))) or _winters(texts):
        return None

    def refusal(bad: Sequence[bool] | np.ndarray, problem: str) -> InputError:
        at = np.flatnonzero(np.append(bad, False)[codes])[0]
        place = f"{table_name(table)}, row {table.index[at]}, column {name!r}"
        return InputError(f"{place}: {labels[codes[at]]!r} {problem}.")

    intervals = [bool(_INTERVAL.fullmatch(text)) for text in texts]
    if any(intervals):
        raise refusal(intervals, "is an interval. Give one day in it, as 2024-01-31")
    read = read_digits if is_numeric else read_written
    orders = ["dmy", "mdy", "ymd"]
    stated_order = record_of(table, Reading).date_order
    if stated_order:
        orders = [stated_order]
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", text) for text in texts):
        texts = [f"{text}01" for text in texts]  # A year and a month.
    moments = [[read(text, order) for text in texts] for order in orders]
    readings = list(map(_local_times, moments))
    chosen = int(np.argmax([times.notna().sum() for times in readings]))
    best = readings[chosen]
    if best.notna().sum() <= known.sum() / 2:
        return None
    unread = known & best.isna()
    if unread.any():
        raise refusal(
            unread, "is not a date like the others. Write it as they are, or as 2024-01-31"
        )
    # Only a date with no separators is likely to start with a short year.
    for rival in readings if is_numeric else readings[:2]:
        if rival.notna().sum() == known.sum() and not rival.equals(best):
            raise InputError(
                f"{table_name(table)}: the dates in {name!r}, such as "
                f"{labels[np.argmax(known & (rival != best))]}, could have the day or the month "
                f"first. Say which, with {format_setting('date_order', 'dmy')}, mdy or ymd."
            )
    if in_utc:
        zones = [one.zone if one.offset is None else None for one in moments[chosen]]
        # A day with no time of day is near enough in any zone.
        timed = known & np.array([":" in text for text in texts])
        if len({zone for zone, has in zip(zones, timed, strict=True) if has}) > 1:
            unplaced = timed & np.array([zone is not None for zone in zones])
            raise refusal(unplaced, "has no offset, and the zones differ. Add one, as in +10:00")
        best -= pd.to_timedelta([one.offset or 0 for one in moments[chosen]], "min")
    return best.take(codes, allow_fill=True, fill_value=pd.NaT)


def _local_times(moments: Sequence[Moment]) -> pd.DatetimeIndex:
    texts = [one.local for one in moments]
    return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce"))


def _winters(texts: Sequence[str]) -> bool:
    """Say whether these are seasons such as 2009-10 and 2010-11, which only look like months."""
    found = [re.fullmatch(r"\d\d(\d\d)[-/](\d\d)", text) for text in texts]
    return len(texts) > 1 and all(one and (int(one[1]) + 1) % 100 == int(one[2]) for one in found)
