"""What a column's labels look like: times, a numbering, codes or words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from stt_core.toolkit.distributions import Array

Form: TypeAlias = Literal["times", "numbering", "codes", "words"]

_DATE = re.compile(
    r"\d{4}-(\d\d|[wq]\d).*"  # 2024-01-31, 2024-w05 or 2024-q1
    r"|\d\d?([-/.])\d\d?\2\d{2,4}\b.*"  # 31/01/2024
    r"|\d{4}([/.])\d\d?\3\d\d?\b.*"  # 2024/01/31
    r"|\d\d?[-. ]*[^\W\d_]{3,9}[-., ]*\d{2,4}\b.*"  # 31 jan 2024
    r"|[^\W\d_]{3,9}\.? \d\d?, \d{4}\b.*"  # jan 31, 2024
)
_NUMBERED = re.compile(r"(?P<stem>\D*?)\d+(?:[-_.]\d+)*[a-z]?")  # q1, plot 2.3 or t4b
_LETTERED = re.compile(r"(?P<stem>(?:.*[-_. ])?)(?P<letter>[a-z])")  # b or plot b
_ROMAN_NUMERALS = {"i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x"}
_EARLIEST_YEAR = 1850
_LATEST_YEAR = 2100


def form_of_labels(labels: Sequence[Any]) -> Form:
    """Classify a column's distinct labels.

    A numbering is 1 to 4, Q1 to Q4 or a to d. Codes are numbers with wide gaps between them.
    """
    texts = [str(label).strip().casefold() for label in labels]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if len(dates) > 0.8 * len(texts):
        return "times"
    if all(text.isdecimal() for text in texts):
        return form_of_numbers(np.array([float(text) for text in texts]))
    if _are_numbered(texts) or _are_lettered(texts) or set(texts) <= _ROMAN_NUMERALS:
        return "numbering"
    return "words"


def _are_numbered(texts: Sequence[str]) -> bool:
    """Say whether each label is a number after a stem, and the stems are alike or very short."""
    stems = set()
    for text in texts:
        match = _NUMBERED.fullmatch(text)
        if not match:
            return False
        stems.add(match["stem"])
    return len(stems) == 1 or all(len(stem) <= 2 for stem in stems)


def _are_lettered(texts: Sequence[str]) -> bool:
    """Say whether the labels are one stem and then a letter, from a onwards with few gaps."""
    stems = set()
    letters = set()
    for text in texts:
        match = _LETTERED.fullmatch(text)
        if not match:
            return False
        stems.add(match["stem"])
        letters.add(match["letter"])
    span = ord(max(letters)) - ord("a")
    return len(stems) == 1 and span < 1.2 * len(letters)


def form_of_numbers(numbers: Array) -> Form:
    """Classify a column's distinct numbers. Times are years, or dates such as 20240131."""
    if (numbers % 1).any() or not numbers.size:
        return "codes"
    months = numbers // 100 % 100
    days = numbers % 100
    are_dates = numbers.min() > 1e7 and (months <= 12).all() and (days <= 31).all()
    years = numbers // 10_000 if are_dates else numbers
    if years.min() >= _EARLIEST_YEAR and years.max() <= _LATEST_YEAR:
        return "times"
    if np.ptp(numbers) < 1.5 * len(numbers):
        return "numbering"
    return "codes"
