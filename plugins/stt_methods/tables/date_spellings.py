"""The spellings of a date that are known to be right. Any other is not read at all."""

import contextlib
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
_CLOCK = re.compile(
    r"(?P<date>.*?)(?:t|,?\s+(?:at\s+)?)(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:\.\d+)?)?)"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,5})?"
    r"\s*(?:(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?(?P<year>\s+\d{4})?"
)
_GAP = r"(?:[-/.,\s]*|\s+(?:de|del|of)\s+)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_MONTH = r"(?P<month>[^\W\d_]{3,})"
_WITH_A_YEAR = (
    r"(?P<year>\d{4})(?P<gap>[-/.\s])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/](?P<month>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    rf"(?P<year>\d{{4}}){_GAP}{_MONTH}(?:{_GAP}{_DAY})?",
    rf"{_MONTH}{_GAP}(?P<year>\d{{4}})",
    rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
    rf"{_MONTH}{_GAP}{_DAY}[-/.,\s]+{_YEAR}",
)
_THREE_NUMBERS = re.compile(r"(\d\d?)(?P<gap>[-/.\s]|\. )(\d\d?)(?P=gap)(\d{4}|\d\d?)")
_WEEK = re.compile(r"(\d{4})-?w(\d\d)(?:-?([1-7]))?")
_QUARTER = re.compile(r"(\d{4})[-\s]?q([1-4])")
_DAY_OF_YEAR = re.compile(r"(\d{4})-(\d{3})")

COMPACT = re.compile(r"((?:18|19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:(\d\d)(\d\d)(\d\d)?)?")
"""A date as one number, such as 20240131, with any time of day."""


class Moment(NamedTuple):
    """A local time in ISO form, or ``""``; and its zone's name and minutes ahead of UTC."""

    local: str = ""
    zone: str = ""
    offset: int | None = None


def read_digits(text: str, order: str) -> Moment:
    """Read a date that is written as one number, which may have lost a first 0."""
    found = COMPACT.fullmatch(text)
    if found:
        day, *clock = found.groups("00")
        return read_written(f"{day} {':'.join(clock)}", order)
    if re.fullmatch(r"\d{6,8}", text):
        text = text.zfill(8 if len(text) > 6 else 6)
        return read_written(f"{text[:2]}/{text[2:4]}/{text[4:]}", order)
    return Moment()


def read_written(text: str, order: str) -> Moment:
    """Read a date in lower case. ``order`` settles what the text itself does not."""
    text = _WEEKDAY.sub("", text)
    clock = _CLOCK.fullmatch(text)
    if not clock:
        day = _day(text, order)
        return Moment(f"{day} 00:00") if day else Moment()
    day = _day(clock["date"] + (clock["year"] or ""), order)
    if not day:
        return Moment()
    hour = int(clock["hour"])
    zone = clock["zone"] or ""
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    offset = 0 if zone in ("z", "utc", "gmt") else None
    if clock["sign"]:
        offset = int(clock["sign"] + "1") * (60 * int(clock["hours"]) + int(clock["minutes"] or 0))
    return Moment(f"{day} {hour:02}:{clock['rest']}", zone, offset)


def _day(text: str, order: str) -> datetime.date | None:
    """A month, a week or a quarter stands for its first day."""
    with contextlib.suppress(ValueError):  # Such as 31 February.
        found = _WEEK.fullmatch(text)
        if found:
            return datetime.date.fromisocalendar(*map(int, found.groups("1")))
        found = _QUARTER.fullmatch(text)
        if found:
            return _date(found[1], str(3 * int(found[2]) - 2), "1")
        found = _DAY_OF_YEAR.fullmatch(text)
        if found:
            day = _date(found[1], "1", "1") + datetime.timedelta(int(found[2]) - 1)
            return day if day.year == int(found[1]) else None
        found = _THREE_NUMBERS.fullmatch(text)
        if found:
            numbers = found.group(1, 3, 4)
            return _date(*(numbers[order.index(letter)] for letter in "ymd"))
        for pattern in _WITH_A_YEAR:
            found = re.fullmatch(pattern, text)
            if found:
                return _date(found["year"], found["month"], found.groupdict().get("day") or "1")
    return None


def _date(year: str, month: str, day: str) -> datetime.date:
    if month.isalpha():
        named = enumerate(_MONTHS, start=1)
        (month,) = (str(at) for at, names in named if f" {month}" in f" {names}")
    if len(year) == 2:
        year = ("19" if int(year) > 68 else "20") + year  # As in POSIX.
    if not 1678 <= int(year) <= 2261:  # The range of pandas's dates.
        raise ValueError(year)
    return datetime.date(int(year), int(month), int(day))
