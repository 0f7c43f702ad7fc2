"""Reading one date from text. Only the spellings listed here are read, so none is guessed at."""

import datetime
import re
from typing import NamedTuple

# In English, French, German, Spanish, Portuguese and Italian. Three letters of a name will do.
_MONTHS = (
    "january janvier januar jänner enero janeiro gennaio",
    "february février fevrier februar febrero fevereiro febbraio",
    "march mars märz maerz marz mrz marzo março",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august août aout agosto",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december décembre decembre dezember diciembre dezembro dicembre",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+")
_DATE_AND_TIME = re.compile(
    r"(?P<date>.*?)(?:t|,?\s+(?:at\s+)?)"
    r"(?P<hour>\d\d?):(?P<minutes_and_seconds>\d\d(?::\d\d(?:\.\d+)?)?)"
    r"\s*(?:(?P<am_or_pm>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,5})?"
    r"\s*(?:(?P<sign>[-+])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>\d\d))?)?"
    r"(?P<year>\s+\d{4})?"
)
_GAP = r"(?:[-/.,\s]*|\s+(?:de|del|of)\s+)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>[^\W\d_]{3,})"
# Spellings that leave no doubt about which part is the day, the month and the year.
_UNAMBIGUOUS = (
    r"(?P<year>\d{4})(?P<gap>[-/.\s])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",  # 2024-01-31
    r"(?P<year>\d{4})[-/](?P<month>\d\d?)",  # 2024-01
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",  # 20240131
    rf"(?P<year>\d{{4}}){_GAP}{_MONTH}(?:{_GAP}{_DAY})?",  # 2024 jan 31
    rf"{_MONTH}{_GAP}(?P<year>\d{{4}})",  # jan 2024
    rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",  # 31st of january 2024
    rf"{_MONTH}{_GAP}{_DAY}[-/.,\s]+{_YEAR}",  # jan 31, 2024
)
_THREE_NUMBERS = re.compile(r"(\d\d?)(?P<gap>[-/.\s]|\. )(\d\d?)(?P=gap)(\d{4}|\d\d?)")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")
_QUARTER = re.compile(r"(\d{4})[-\s]?q([1-4])")
_DAY_OF_YEAR = re.compile(r"(\d{4})-(\d{3})")
_NAMES_OF_UTC = ("z", "utc", "gmt")
# The range of pandas's dates.
_EARLIEST_YEAR = 1678
_LATEST_YEAR = 2261

COMPACT = re.compile(r"((?:18|19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
"""A date as one number, such as 20240131, with any time of day."""


class Moment(NamedTuple):
    """A date and a time of day, as they were written.

    Attributes:
        local: The local time in ISO form, or "" if the text could not be read.
        zone: The name of its time zone, if one was written.
        offset: The minutes by which it is ahead of UTC, if that is known.
    """

    local: str = ""
    zone: str = ""
    offset: int | None = None


def read_digits(text: str, order: str) -> Moment:
    """Read a date that is written as one number, such as 20240131 or 310124.

    Args:
        text: The digits. A spreadsheet may have dropped a first 0.
        order: "dmy", "mdy" or "ymd", for a number that does not start with a full year.
    """
    match = COMPACT.fullmatch(text)
    if match:
        day, hour, minute, second = match.groups(default="00")
        return read_written(f"{day} {hour}:{minute}:{second}", order)
    if re.fullmatch(r"\d{6,8}", text):
        if len(text) == 7:
            text = f"0{text}"
        return read_written(f"{text[:2]}/{text[2:4]}/{text[4:]}", order)
    return Moment()


def read_written(text: str, order: str) -> Moment:
    """Read a date, with any weekday, time of day and time zone.

    Args:
        text: The date, in lower case.
        order: "dmy", "mdy" or "ymd", for a date such as 03/04/21.
    """
    text = _WEEKDAY.sub("", text)
    match = _DATE_AND_TIME.fullmatch(text)
    if match and match["year"]:
        date_text = match["date"] + match["year"]  # As in "jan 31 14:00:00 utc 2024".
    elif match:
        date_text = match["date"]
    else:
        date_text = text
    try:
        day = _read_day(date_text, order)
    except ValueError:
        return Moment()
    if not match:
        return Moment(f"{day} 00:00")

    hour = int(match["hour"])
    if match["am_or_pm"] == "a":
        hour = hour % 12
    elif match["am_or_pm"] == "p":
        hour = hour % 12 + 12
    local = f"{day} {hour:02}:{match['minutes_and_seconds']}"
    return Moment(local, match["zone"] or "", _offset_from_utc(match))


def _offset_from_utc(match: re.Match[str]) -> int | None:
    """Return the minutes by which a time is ahead of UTC, or ``None`` if it does not say."""
    if match["sign"]:
        minutes = 60 * int(match["offset_hours"]) + int(match["offset_minutes"] or 0)
        return -minutes if match["sign"] == "-" else minutes
    if match["zone"] in _NAMES_OF_UTC:
        return 0
    return None


def _read_day(text: str, order: str) -> datetime.date:
    """Read a date with no time of day. A month, a week or a quarter stands for its first day.

    Raises:
        ValueError: If the spelling is unknown, or there is no such day, as with 31 February.
    """
    match = _WEEK.fullmatch(text)
    if match:
        year, week, weekday = match.groups(default="1")
        return datetime.date.fromisocalendar(int(year), int(week), int(weekday))

    match = _QUARTER.fullmatch(text)
    if match:
        year, quarter = match.groups()
        first_month = 3 * int(quarter) - 2
        return _make_date(year, str(first_month), "1")

    match = _DAY_OF_YEAR.fullmatch(text)
    if match:
        year, day_of_year = match.groups()
        date = _make_date(year, "1", "1") + datetime.timedelta(days=int(day_of_year) - 1)
        if date.year != int(year):
            raise ValueError(text)
        return date

    match = _THREE_NUMBERS.fullmatch(text)
    if match:
        first, _gap, second, third = match.groups()
        parts = dict(zip(order, (first, second, third), strict=True))
        return _make_date(parts["y"], parts["m"], parts["d"])

    for pattern in _UNAMBIGUOUS:
        match = re.fullmatch(pattern, text)
        if match:
            day = match.groupdict().get("day") or "1"
            return _make_date(match["year"], match["month"], day)
    raise ValueError(text)


def _make_date(year: str, month: str, day: str) -> datetime.date:
    """Make a date from its parts, or raise ValueError. The month may be a number or a name."""
    month_number = _month_from_name(month) if month.isalpha() else int(month)
    if len(year) == 2:
        century = "19" if int(year) > 68 else "20"  # As in POSIX.
        year = century + year
    if not _EARLIEST_YEAR <= int(year) <= _LATEST_YEAR:
        raise ValueError(year)
    return datetime.date(int(year), month_number, int(day))


def _month_from_name(start: str) -> int:
    """Return the number of the only month with a name that starts so, or raise ValueError."""
    months = []
    for number, names in enumerate(_MONTHS, start=1):
        if f" {start}" in f" {names}":  # The space ties it to the start of a name.
            months.append(number)
    if len(months) != 1:
        raise ValueError(start)
    return months[0]
