"""Warnings about parameters, in a form that lets a fit with an index merge them.

Such a fit gives one warning for all the elements that have the same trouble: "Each of b[low],
b[high] is on its lower bound". So that it need not take a message apart, a check holds in its
``about`` the text that stands before and after the names. A stored result leaves those two out.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from stt_core import Check


class Wording(NamedTuple):
    """The text of a warning on either side of the names of its subjects."""

    before: str
    after: str


def parameter_check(names: Iterable[str], *, before: str = "", after: str) -> Check:
    """Return a failed check, whose message has the parameters' names between two texts."""
    listed = ", ".join(names)
    message = f"{before}{listed}{after}"
    return Check.failed("Parameters", message, parameters=listed, before=before, after=after)


def wording_of(check: Check) -> Wording:
    """Return a check's wording. If it states none, the names go after its whole message."""
    if "before" in check.about:
        return Wording(check.about["before"], check.about["after"])
    return Wording(check.message, "")


def without_wording(warning: str) -> Check:
    """Return a warning as a result stores it."""
    check = Check.of(warning)
    about = {key: text for key, text in check.about.items() if key not in Wording._fields}
    return Check(check.topic, check.outcome, check.message, **about)
