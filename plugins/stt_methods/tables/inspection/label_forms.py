"""What a column's labels look like: times, a numbering, codes or words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from stt_core.toolkit.distributions import Array

Form: TypeAlias = Literal["times", "numbering", "codes", "words"]

_DATE = re.compile(
    r"\d{4}-(\d\d|[wq]\d).*|\d\d?([-/.])\d\d?\2\d{2,4}\b.*|\d{4}([/.])\d\d?\3\d\d?\b.*"
    r"|\d\d?[-. ]*[^\W\d_]{3,9}[-., ]*\d{2,4}\b.*|[^\W\d_]{3,9}\.? \d\d?, \d{4}\b.*"
)
_NUMBERED = re.compile(r"(\D*?)(\d+(?:[-_.]\d+)*)[a-z]?")
_LETTERED = re.compile(r"((?:.*[-_. ])?)([a-z])")
_ROMAN = {"i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x"}


def form_of(labels: Sequence[Any]) -> Form:
    """Classify a column's distinct labels.

    A numbering is 1 to 4, Q1 to Q4 or a to d. Codes are numbers with wide gaps between them.
    """
    texts = [str(label).strip().casefold() for label in labels]
    if sum(bool(_DATE.fullmatch(text)) for text in texts) > 0.8 * len(texts):
        return "times"
    if all(text.isdecimal() for text in texts):
        return form_of_numbers(np.array(list(map(float, texts))))
    numbered = [_NUMBERED.fullmatch(text) for text in texts]
    if all(numbered):
        stems = {one[1] for one in numbered if one}
        if len(stems) == 1 or max(map(len, stems)) <= 2:
            return "numbering"
        return "words"
    lettered = [_LETTERED.fullmatch(text) for text in texts]
    if all(lettered):
        letters = {ord(one[2]) for one in lettered if one}
        has_one_stem = len({one[1] for one in lettered if one}) == 1
        if has_one_stem and max(letters) - ord("a") < 1.2 * len(letters):
            return "numbering"
    if set(texts) <= _ROMAN:
        return "numbering"
    return "words"


def form_of_numbers(numbers: Array) -> Form:
    """Classify a column's distinct numbers."""
    if (numbers % 1).any() or not numbers.size:
        return "codes"
    is_a_day = (numbers // 100 % 100 <= 12).all() and (numbers % 100 <= 31).all()
    if numbers.min() > 1e7 and is_a_day:
        years = numbers // 10_000
    else:
        years = numbers
    if years.min() >= 1850 and years.max() <= 2100:
        return "times"
    if np.ptp(numbers) < 1.5 * len(numbers):
        return "numbering"
    return "codes"
