"""Dates and times, as people and loggers write them."""

import re

import numpy as np
import pandas as pd

from stt_core import InputError
from stt_core.toolkit import MISSING, labels_in, looks_numeric, plain, source_of, spell

# How each month's name starts, in English, French, German, Spanish, Portuguese and Italian.
_MONTHS = (
    *("jan|ene|gen", "feb|f[eé]v", "m[aä]r|mrz", "a[pvb]r", "ma[yig]", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[cktu]t", "nov", "d[eéi][cz]"),
)
_CLOCK = re.compile(r"(?:t|\b)(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)\s*([ap]m)?\s*(.*)$")
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_ZONE = re.compile(r"(?:gmt|utc)?\s*([-+])(\d\d?):?(\d\d)?")


def dates_in(table: pd.DataFrame, name: str) -> pd.DatetimeIndex | None:
    """Read a column of dates, with NaT for a gap. Gives ``None`` if it holds something else."""
    codes, labels = labels_in(table, name)
    texts = list(map(plain, labels))
    known = np.array([text not in MISSING for text in texts], bool)
    is_numeric = sum(map(looks_numeric, texts)) > known.sum() / 2
    # Numbers are dates only if their name says so, or if all are like 20240131.
    is_named = "date" in plain(name)
    if is_numeric and not is_named and not all(map(_COMPACT.fullmatch, texts)):
        return None
    in_iso_form, orders = _digits if is_numeric else _written, ["dmy", "mdy", "ymd"]
    orders = [table.attrs["date_order"]] if "date_order" in table.attrs else orders
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", text) for text in texts):
        texts = [f"{text}01" for text in texts]  # A year and a month.
    readings = [_times([in_iso_form(text, order) for text in texts]) for order in orders]
    counts = [int(times.notna().sum()) for times in readings]
    best = readings[int(np.argmax(counts))]
    if max(counts) <= known.sum() / 2:
        return None
    if (unread := known & best.isna()).any():
        at = np.flatnonzero(np.append(unread, False)[codes])[0]
        raise InputError(
            f"{source_of(table)}, row {table.index[at]}, column {name!r}: {labels[codes[at]]!r} is "
            "not a date like the others. Write it as they are, or as 2024-01-31."
        )
    # Only a date with no separators is likely to start with a short year.
    for rival in readings if is_numeric else readings[:2]:
        if rival.notna().sum() == known.sum() and not rival.equals(best):
            raise InputError(
                f"{source_of(table)}: the dates in {name!r}, such as "
                f"{labels[np.argmax(known & (rival != best))]}, could have the day or the month "
                f"first. Say which, with {spell('date_order', 'dmy')}, mdy or ymd."
            )
    return best.take(codes, allow_fill=True, fill_value=pd.NaT)


def _times(texts: list[str]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True))


def _digits(text: str, order: str) -> str:
    """Put a date that is written as one number, which may have lost a first 0, in ISO form."""
    if found := _COMPACT.fullmatch(text):
        year, month, day, *clock = found.groups()
        return f"{year}-{month}-{day} {':'.join(part or '00' for part in clock)}"
    if re.fullmatch(r"\d{6,8}", text):
        text = text.zfill(8 if len(text) > 6 else 6)
        return _written(f"{text[:2]}/{text[2:4]}/{text[4:]}", order)
    return ""


def _written(text: str, order: str) -> str:
    """Put a date in ISO form, or give "". ``order`` settles what the text itself does not."""
    text, clock = _without_clock(_WEEKDAY.sub("", text))
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    words = [part for part in parts if part.isalpha()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(words) == 1 and len(numbers) in (1, 2):
        month = next((str(at) for at, m in enumerate(_MONTHS, 1) if re.match(m, words[0])), "")
        is_year_first = len(numbers[0]) == 4
        year, day = numbers[0 if is_year_first else -1], numbers[-1 if is_year_first else 0]
        day = day if len(numbers) == 2 else "1" * (len(year) == 4)
    elif not words and len(numbers) in (2, 3) and len(numbers[0]) == 4:
        year, month, day = (*numbers, "1")[:3]
    elif not words and len(numbers) == 3:
        year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    else:
        return ""
    if not (day and month) or len(year) not in (2, 4) or max(len(day), len(month)) > 2:
        return ""
    century = "" if len(year) == 4 else "19" if int(year) > 68 else "20"  # As in POSIX.
    return f"{century}{year}-{month:0>2}-{day:0>2} {clock}"


def _without_clock(text: str) -> tuple[str, str]:
    """Split off the time of day, and put it in ISO form."""
    found = _CLOCK.search(text)
    if not found:
        return text, "00:00"
    (hour, rest), half, after = found[1].split(":", 1), found[2], found[3]
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    zone = _ZONE.fullmatch(after)
    offset = f"{zone[1]}{zone[2]:0>2}:{zone[3] or '00'}" if zone else ""
    year = "" if zone else " ".join(re.findall(r"\d{4}", after))
    return f"{text[: found.start()]} {year}", f"{hours:02}:{rest}{offset}"
